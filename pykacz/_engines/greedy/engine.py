"""The engine of the greedy methods.

An iteration has three parts. A *rule* chooses rows from r = b − Ax, a *step* moves x with those
rows, and a *strategy* brings r up to date. The kernel `Greedy` loops over the three. This engine
builds the kernel, and does three more things around it:

- *Reviews.* The cheapest strategy depends on the length of the run, which is only a guess at first.
  So at certain step counts the engine forecasts the length from the progress so far, and may change
  the strategy.
- *Refreshes.* An r that is updated step by step drifts away from b − Ax. So now and then the engine
  recomputes r from x.
- *Deferred steps.* With the whole Gram matrix, the kernel can keep r current without x. It then
  only adds up the coefficient of each row in a vector `deferred`. The true iterate is
  x + Aᴴ·deferred.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.greedy import CosineUpdate, Rule, Selection, Step
from ..._problem.deadline import Deadline, OutOfTime
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Goal, RowActionEngine
from ..damping import row_method_start
from .custom_rule import CustomChoice, Select
from .hard_blocks import project_onto_block
from .kept import build_strategy
from .nonempty_rows import NonemptyRows
from .shown import ShownSolution
from .strategies import CosineStrategy, Strategy, Workload, choose_strategy

# r is recomputed from x whenever ‖r‖ has shrunk by the factor ε**_REFRESH_POWER, where ε is the
# machine precision. That is about 1e-7 in double precision. The drift of r is about ε times its
# earlier size, so a larger power would let the drift steer the rule. A smaller power would cost
# more passes. tests/engines/greedy/test_strategies.py covers it.
_REFRESH_POWER = 0.45
# Steps are deferred only if A has more entries than this. Deferring saves adding a row to x at each
# step, but costs a pass whenever x is needed. A smaller value would pay those passes on matrices
# whose rows are cheap to add, and a larger one would forgo the saving. The `greedy` and `reuse`
# benchmarks show it, on Gaussian 1000×5000.
_LEAST_ENTRIES_TO_DEFER = 2**18
# The first review of a block method comes after this many steps. The length of such a run is hard
# to guess, but a few steps show it. An earlier review would have less to go on, and a later one
# would stay longer with a poor strategy. The `blocks` benchmark shows it.
_BLOCK_STEPS_BEFORE_REVIEW = 6
# The next two constants limit how far a review trusts its forecast. With larger values, a run that
# is nearly over may pay for a table. With smaller ones, a long run gets its table later. The
# `greedy` and `blocks` benchmarks show both.
# A review expects at most this many further steps for each step taken so far.
_MOST_STEPS_LEFT_PER_STEP_TAKEN = 50
# A run that has paid for one set-up pays for another only if the new one costs less than this many
# times the estimated seconds of its steps so far.
_MOST_SETUP_PER_SECOND_SPENT = 2
# The estimated seconds for one call of a rule that is written in Python. It enters only
# `step_seconds`, so a larger value lowers the default limits of a run, and a smaller one raises
# them. No benchmark shows it.
PYTHON_CALL_SECONDS = 3e-5
# The `epoch` of a greedy block method, from which the driver spaces its checks for a stall. A
# smaller value would spend more passes on those checks, and a larger one would notice a stall
# later. The `blocks` benchmark shows the cost of the checks.
BLOCK_STEPS_IN_AN_EPOCH = 8


class Update(NamedTuple):
    """The kind of step that a method takes with the rows that its rule has chosen."""

    is_block: bool = False  # the step uses several rows
    averages: bool = False  # it averages the projections onto the rows, and does not solve for all
    weights: Any = None  # of the average: None, "uniform", or a tuple with a number for each row
    by_norms: bool = False  # the average weights each row by its squared norm, as in FDBK


class GreedyEngine(RowActionEngine):
    """One run of a greedy method on one right-hand side.

    `_choice` is the strategy that `choose_strategy` picked from the sizes alone. `_strategy` is the
    one in use, which may be a table that an earlier solve has left. The times of the reviews and
    the deferring of steps follow `_choice`, so that a kept table does not change the bits of x.
    """

    def __init__(
        self, name: str, rule: Rule | Select, update: Update, system: System, goal: Goal
    ) -> None:
        problem, is_custom = system.problem, not isinstance(rule, Rule)
        self._update, self._system, self._goal = update, system, goal
        self._rows = rows = problem.shared(NonemptyRows)
        self._x, b = row_method_start(system)
        self._b, self._empty_rows_norm = rows.split(b)
        self._r = self._b.copy()
        self._rule = self._selection(rule)
        # A custom rule reads all of r. It is taken to choose single rows, until a review shows that
        # it chooses blocks.
        workload = Workload.expected(problem, goal, update.is_block and not is_custom, is_custom)
        choice = choose_strategy(problem, workload)
        self._assemble(choice, workload, may_defer=True)
        self._first_estimate, self._assembled_at = self.estimate, 0
        expected = math.ceil(min(workload.steps + 1, choice.first_review))
        self._review_at = _BLOCK_STEPS_BEFORE_REVIEW if update.is_block else expected
        self.name, self.target = name, goal.residual
        # The factor 2 lets a usual run end before the first check for a stall, which costs passes.
        self.epoch = (
            BLOCK_STEPS_IN_AN_EPOCH if update.is_block else 2 * min(problem.total_rows, problem.n)
        )
        overhead = workload.overhead(
            PYTHON_CALL_SECONDS if is_custom else problem.backend.STEP_OVERHEAD
        )
        (self.step_seconds,) = problem.group.add(None, choice.step_seconds(workload) + overhead)

    def _selection(self, rule: Rule | Select) -> Selection:
        """The backend's object for a built-in `Rule`, or for the caller's function."""
        system, r, weights = self._system, self._r, self._rows.weights
        backend = system.problem.backend
        if isinstance(rule, Rule):
            total_weight = system.problem.rows.total_weight
            return backend.GreedyRule(r, weights, total_weight, rule, system.rng)
        return backend.CalledRule(r, weights, CustomChoice(rule, system, self._rows, r))

    def _assemble(self, choice: Strategy, workload: Workload, may_defer: bool) -> None:
        """Build the chosen strategy, and a new kernel that goes on from the current x."""
        rows, problem = self._rows, self._system.problem
        self._choice = choice
        self._strategy = strategy = build_strategy(
            problem, choice, workload, self._system.deadline, self._goal.columns
        )
        self.keeps_residual = not (problem.damp or strategy.estimates_norm)
        self._may_review = not choice.has_all_rows and problem.holds_all_rows
        # Deferring steps and reading blocks from the Gram matrix both change the rounding of x. So
        # they depend on `choice`, and not on whether an earlier solve has left a table.
        gram = strategy.gram if choice.has_all_rows else None
        # Deferring pays if the rows are long compared with r, since adding a row to x is then most
        # of a step. The run must also use enough rows to repay the pass that forms x.
        defers = (
            may_defer
            and gram is not None
            and self._system.x_true is None  # with x_true, the kernel may need x at each step
            and not self._update.averages
            and rows.stored.data.size > max(rows.m**2 / 4, _LEAST_ENTRIES_TO_DEFER)
            and workload.rows > rows.m / 4
        )
        self._deferred = np.zeros_like(self._r) if defers else None
        self._shown: ShownSolution | None = None
        self.notes_x = not defers
        self._residual_update = strategy.residual_update()
        self._kernel = problem.backend.Greedy(
            rows.kernel,
            self._x,
            self._b,
            self._r,
            rows.weights,
            problem.damp,
            self._empty_rows_norm,
            self._rule,
            self._step(),
            self._residual_update,
            self._deferred,
            # A Gram matrix in single precision is too coarse for an ill-conditioned block.
            gram if problem.is_double else None,
            problem.group,
        )
        self._kernel.keeps_all_of_r = workload.reads_all_of_r
        self._refresh(recompute=not is_zero(self._x))

    def _review(self) -> None:
        """Choose the strategy again, from the rate of convergence and the block sizes so far."""
        problem = self._system.problem
        steps, rows_used = self._kernel.steps, self._kernel.rows_used
        self._review_at = self._choice.next_review(steps)
        if not 0 < self.estimate < math.inf:
            return
        # `gained` is the logarithm of the factor by which ‖r‖ has fallen, and `wanted` of the
        # factor by which it has yet to fall.
        gained = math.log(self._first_estimate / self.estimate)
        wanted = -math.log(max(self._goal.reduction, problem.epsilon)) - gained
        is_on_cosines = isinstance(self._choice, CosineStrategy)
        # A run with a fixed count goes on after r is down to rounding errors. There the table of
        # cosines is too coarse to decide any step, so those further steps must be counted.
        ends_at_target = gained > 0 and not (is_on_cosines and self._goal.is_fixed_count)
        steps_left = (
            min(wanted / gained if ends_at_target else math.inf, _MOST_STEPS_LEFT_PER_STEP_TAKEN)
            * steps
        )
        steps_left = max(1, min(steps_left, self._goal.maxiter - steps))
        workload = Workload(steps_left, rows_used / steps, self._kernel.keeps_all_of_r)
        if is_on_cosines and isinstance(self._strategy, CosineStrategy):
            screens = cast(CosineUpdate, self._residual_update).screens
            workload = workload._replace(undecided=1 - screens / (steps - self._assembled_at))
        choice = choose_strategy(problem, workload)
        spent = self._choice.seconds_to_go_on(workload._replace(steps=steps))
        # The first steps often raise ‖r‖, which makes the forecast far too long. So a run that has
        # paid for one set-up must earn a second one by the time that it has spent.
        is_earned = (
            not self._choice.memory
            or choice.setup_seconds(workload) < _MOST_SETUP_PER_SECOND_SPENT * spent
        )
        is_quicker = choice.seconds(workload) < self._choice.seconds_to_go_on(workload)
        if type(choice) is not type(self._choice) and is_quicker and is_earned:
            del self._kernel, self._residual_update, self._strategy  # frees the old table
            # A run that chose the cosines may in fact be using a Gram matrix that a `Solver` has
            # kept. It then sees no undecided steps, and may change its choice at another step than
            # a first solve would. If it began to defer there, x would get other bits.
            self._assemble(choice, workload, may_defer=not is_on_cosines)
            self._assembled_at = steps
            self._kernel.steps, self._kernel.rows_used = steps, rows_used

    def _step(self) -> Step:
        """The backend's object for the step: a single row, an average or a block projection."""
        problem, rows = self._system.problem, self._rows
        if not self._update.is_block:
            return problem.backend.Step()
        if self._update.averages:
            return average_step(self._update, rows, problem)
        memory = max(0.0, problem.settings.max_memory - self._strategy.memory)
        deadline = self._system.deadline
        # A bound method would make a reference cycle, which would keep the vectors alive until the
        # next garbage collection.
        hard_block = functools.partial(
            _hard_block, rows, self._x, self._b, self._deferred, memory, deadline
        )
        return problem.backend.BlockStep(rows.kernel, memory, hard_block, deadline.check)

    def _refresh(self, recompute: bool = True) -> None:
        """Bring x up to date, recompute r from x if asked, and set the ‖r‖ of the next refresh."""
        _add_deferred(self._rows, self._x, self._deferred)
        self._kernel.refresh(recompute)
        self._refresh_at = self.estimate * self._system.problem.epsilon**_REFRESH_POWER

    def next_batch(self, count: int) -> tuple[Engine, int]:
        """Review the strategy if that is due, and end the batch at the next review."""
        if self._may_review and self._kernel.steps == self._review_at:
            self._review()
        return self, min(count, self._review_at - self._kernel.steps) if self._may_review else count

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        before = self._kernel.steps
        monitor.target = max(self.target, self._refresh_at)
        try:
            with self._strategy.lock:
                reason = self._iterate(count, monitor) if self._strategy.prepare() else Exit.RUNNING
        except OutOfTime:
            # The steps before the abandoned block still count, and the driver will see the time.
            reason = Exit.RUNNING
        done = self._kernel.steps - before
        # The kernel may have come back only because a refresh is due.
        if reason == Exit.TARGET and self.target < self.estimate <= self._refresh_at:
            self._refresh()
            if self._system.x_true is None and self.estimate > self.target:
                return done, Exit.RUNNING
        return done, Exit(reason)

    def _iterate(self, count: int, monitor: Monitor) -> int:
        """Run the kernel for `count` steps, and compute the Gram rows that it asks for."""
        kernel, last = self._kernel, self._kernel.steps + count
        reason = kernel.advance(count, monitor)
        while reason == Exit.NEEDS_ROWS:
            # The step is half taken, so it is finished even if the monitor is late.
            self._strategy.fetch(kernel.current_rows(), self._r, self._goal.maxiter)
            reason = kernel.advance(1 if monitor.late() else last - kernel.steps, monitor)
        return reason

    def solution(self) -> Array:
        if self._deferred is None or is_zero(self._deferred):
            return self._x
        x = self._x.copy()
        _add_deferred(self._rows, x, self._deferred.copy())
        return x

    def shown_solution(self) -> Array:
        if self._deferred is None or is_zero(self._deferred):
            return self._x
        self._shown = self._shown or ShownSolution(self._rows, self._x)
        return self._shown.of(self._x, self._deferred)

    def caller_rows(self, rows: Array) -> Array:
        return self._rows.caller_rows(rows)

    @property
    def estimate(self) -> float:
        return self._kernel.estimate

    def resume(self, reason: Exit, ratio: float) -> None:
        """Recompute r after a failed check. Lower the target only if drift was not the cause."""
        self._refresh()
        if not math.isclose(self.estimate, ratio * self.target, rel_tol=1e-3):
            super().resume(reason, ratio)


def average_step(update: Update, rows: NonemptyRows, problem: Problem) -> Step:
    """The backend's step that averages the projections onto a block's rows."""
    given = update.weights
    weights = rows.split(np.array(given))[0] if isinstance(given, tuple) else None
    if update.by_norms:  # with mean 1, so that the direction has the size of a projection
        weights = rows.weights * (problem.total_rows / problem.rows.total_weight)
    return problem.backend.AverageStep(rows.kernel, weights, given is None, problem.group)


def _add_deferred(rows: NonemptyRows, x: Array, deferred: Array | None) -> None:
    """x += Aᴴ·deferred, and then deferred = 0."""
    if deferred is not None and not is_zero(deferred):
        change = np.empty_like(x)
        rows.kernel.adjoint(deferred, change)
        x += change
        deferred[:] = 0


def _hard_block(
    rows: NonemptyRows,
    x: Array,
    b: Array,
    deferred: Array | None,
    memory: float,
    deadline: Deadline,
    block: Array,
) -> None:
    """Project x onto a block that the kernel does not solve itself."""
    _add_deferred(rows, x, deferred)
    project_onto_block(rows, block, x, b, memory, deadline)
