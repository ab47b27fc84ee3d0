"""The engine of the greedy methods: a rule, a step and a way to keep r, put together."""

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
from .strategies import CosineStrategy, Strategy, Workload, plan_strategy

# A kept r drifts by the rounding errors of its largest values, so it is recomputed whenever it has
# shrunk by this power of the precision.
_REFRESH_POWER = 0.45
_LEAST_ENTRIES_TO_DEFER = 2**18
# The length of a block run is hard to foresee, but a few steps show it.
_FIRST_BLOCK_REVIEW = 6
_MOST_FORESIGHT = 50  # times the steps so far
_MOST_OUTLAY = 2  # for a second set-up, times the cost of the steps so far
_CALL_SECONDS = 3e-5  # nominal, for a rule in Python


class Update(NamedTuple):
    """What a step does with the rows that the rule has chosen."""

    is_block: bool = False
    averages: bool = False  # or else it projects
    weights: Any = None  # of the average, as the block methods take them
    by_norms: bool = False  # the average weights each row by its squared norm


class GreedyEngine(RowActionEngine):
    def __init__(
        self, name: str, rule: Rule | Select, update: Update, system: System, goal: Goal
    ) -> None:
        problem, is_custom = system.problem, not isinstance(rule, Rule)
        self._update, self._system, self._goal = update, system, goal
        self._rows = rows = problem.shared(NonemptyRows)
        self._x, b = row_method_start(system)
        self._b, self._outside = rows.split(b)
        self._r = self._b.copy()
        self._rule = self._selection(rule)
        # A custom rule reads all of r, and counts as one of single rows until a review sees blocks.
        workload = Workload.expected(problem, goal, update.is_block and not is_custom, is_custom)
        plan = plan_strategy(problem, workload)
        self._assemble(plan, workload, may_defer=True)
        self._first_estimate, self._assembled_at = self.estimate, 0
        expected = math.ceil(min(workload.steps + 1, plan.first_review))
        self._review_at = _FIRST_BLOCK_REVIEW if update.is_block else expected
        self.name, self.target = name, goal.residual
        # Doubled, so that a usual run ends before it pays the passes of a first stall check.
        self.epoch = 8 if update.is_block else 2 * min(problem.total_rows, problem.n)
        overhead = workload.overhead(_CALL_SECONDS if is_custom else problem.backend.STEP_OVERHEAD)
        (self.step_seconds,) = problem.group.add(None, plan.step_seconds(workload) + overhead)

    def _selection(self, rule: Rule | Select) -> Selection:
        system, r, weights = self._system, self._r, self._rows.weights
        backend = system.problem.backend
        if isinstance(rule, Rule):
            total_weight = system.problem.rows.total_weight
            return backend.GreedyRule(r, weights, total_weight, rule, system.rng)
        return backend.CalledRule(r, weights, CustomChoice(rule, system, self._rows, r))

    def _assemble(self, plan: Strategy, workload: Workload, may_defer: bool) -> None:
        rows, problem = self._rows, self._system.problem
        self._plan = plan
        self._strategy = strategy = build_strategy(
            problem, plan, workload, self._system.deadline, self._goal.columns
        )
        self.keeps_residual = not (problem.damp or strategy.estimates_norm)
        self._may_review = not plan.has_all_rows and problem.holds_all_rows
        # Whatever changes the bits of x follows the plan, and not what earlier solves have left.
        gram = strategy.gram if plan.has_all_rows else None
        # Rows that are longer than r cost more to add to x than the rest of a step does.
        defers = (
            may_defer
            and gram is not None
            and self._system.x_true is None  # or else the kernel may have to measure the error of x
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
            self._outside,
            self._rule,
            self._step(),
            self._residual_update,
            self._deferred,
            # A table in single precision would spoil a block that is at all ill-conditioned.
            gram if problem.epsilon < 1e-10 else None,
            problem.group,
        )
        self._kernel.keeps_all_of_r = workload.reads_all_of_r
        self._refresh(recompute=not is_zero(self._x))

    def _review(self) -> None:
        """Choose the strategy again, now from the rate and the blocks that the run has seen."""
        problem = self._system.problem
        steps, rows_used = self._kernel.steps, self._kernel.rows_used
        self._review_at = self._plan.next_review(steps)
        if not 0 < self.estimate < math.inf:
            return
        gained = math.log(self._first_estimate / self.estimate)
        wanted = -math.log(max(self._goal.reduction, problem.epsilon)) - gained
        is_on_cosines = isinstance(self._plan, CosineStrategy)
        # A fixed count goes on after r is down to rounding, where the cosines decide no step.
        ends_at_target = gained > 0 and not (is_on_cosines and self._goal.is_fixed_count)
        left = min(wanted / gained if ends_at_target else math.inf, _MOST_FORESIGHT) * steps
        left = max(1, min(left, self._goal.maxiter - steps))
        workload = Workload(left, rows_used / steps, self._kernel.keeps_all_of_r)
        if is_on_cosines and isinstance(self._strategy, CosineStrategy):
            screens = cast(CosineUpdate, self._residual_update).screens
            workload = workload._replace(undecided=1 - screens / (steps - self._assembled_at))
        plan = plan_strategy(problem, workload)
        spent = self._plan.seconds_to_go_on(workload._replace(steps=steps))
        # The first steps often raise ‖r‖, so a forecast alone does not justify a second set-up.
        is_earned = not self._plan.memory or plan.setup_seconds(workload) < _MOST_OUTLAY * spent
        is_quicker = plan.seconds(workload) < self._plan.seconds_to_go_on(workload)
        if type(plan) is not type(self._plan) and is_quicker and is_earned:
            del self._kernel, self._residual_update, self._strategy  # to make room
            # A `Solver` with a kept Gram matrix sees no undecided steps, and so may decide
            # otherwise here. Deferring would then give its x other bits.
            self._assemble(plan, workload, may_defer=not is_on_cosines)
            self._assembled_at = steps
            self._kernel.steps, self._kernel.rows_used = steps, rows_used

    def _step(self) -> Step:
        problem, rows = self._system.problem, self._rows
        if not self._update.is_block:
            return problem.backend.Step()
        if self._update.averages:
            return average_step(self._update, rows, problem)
        memory = max(0.0, problem.settings.max_memory - self._strategy.memory)
        deadline = self._system.deadline
        # Not a bound method: a reference cycle would keep the vectors until the next collection.
        hard_block = functools.partial(
            _hard_block, rows, self._x, self._b, self._deferred, memory, deadline
        )
        return problem.backend.BlockStep(rows.kernel, memory, hard_block, deadline.check)

    def _refresh(self, recompute: bool = True) -> None:
        _add_deferred(self._rows, self._x, self._deferred)
        self._kernel.refresh(recompute)
        self._refresh_at = self.estimate * self._system.problem.epsilon**_REFRESH_POWER

    def next_leg(self, count: int) -> tuple[Engine, int]:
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
        if reason == Exit.TARGET and self.target < self.estimate <= self._refresh_at:
            self._refresh()
            if self._system.x_true is None and self.estimate > self.target:
                return done, Exit.RUNNING
        return done, Exit(reason)

    def _iterate(self, count: int, monitor: Monitor) -> int:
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
        self._refresh()
        if not math.isclose(self.estimate, ratio * self.target, rel_tol=1e-3):
            super().resume(reason, ratio)


def average_step(update: Update, rows: NonemptyRows, problem: Problem) -> Step:
    given = update.weights
    weights = rows.split(np.array(given))[0] if isinstance(given, tuple) else None
    if update.by_norms:  # scaled so that the step's direction is of the size of a projection
        weights = rows.weights * (problem.total_rows / problem.rows.total_weight)
    return problem.backend.AverageStep(rows.kernel, weights, given is None, problem.group)


def _add_deferred(rows: NonemptyRows, x: Array, deferred: Array | None) -> None:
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
    _add_deferred(rows, x, deferred)
    project_onto_block(rows, block, x, b, memory, deadline)
