"""Solves with a factor, and refines x until it has all the digits that the factor can give."""

import math
from typing import Any, NamedTuple

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.factors.base import Factor
from ..._problem.system import System
from ..._support import Array
from ..._support.masks import choose, smaller, some, unless
from ..base import Engine, Evidence, Goal
from .conjugate import ConjugateEngine

# The next four trade digits against passes over A.
# tests/engines/least_squares/test_real_problems.py checks the digits, and the `overhead` benchmark
# shows the time.
# A step of refinement is taken only if it is below this ratio to the step before. A larger ratio
# takes steps that are mere rounding, and a smaller one gives up on slow but real progress.
_MOST_STEP_RATIO = 0.5
_MOST_REFINEMENTS = 8
# Refinement is done when the next step is predicted to be below this many times ε‖x‖.
_NEGLIGIBLE_STEP_EPSILONS = 50
# If refinement ends in another way, x has all its digits only if the last step was below this
# fraction of ‖x‖. A larger value trusts a poor factor, and a smaller one tries stronger factors.
_REFINED_STEP_FRACTION = 1e-7
# If an iteration with the factor costs less than these seconds, CGLS goes on to this relative
# gradient, whatever the tolerance. More seconds buy extra digits on larger problems, and slow them
# down. No benchmark is aimed at the two.
_NEGLIGIBLE_STEP_SECONDS = 1e-4
_TINY_RELATIVE_GRADIENT = 1e-13
# CGLS with a factor counts as exhausted after this many iterations that lead to no check. A sketch
# needs about three for each digit, and an exact factor far fewer. More iterations are wasted on
# rounding errors, and fewer abandon a factor that works. No benchmark is aimed at them.
_PATIENCE_ITERATIONS_IF_EXACT = 15
_PATIENCE_ITERATIONS = 80


class Refined(NamedTuple):
    x: Array
    has_all_digits: Any  # for a block, an array with an entry for each right-hand side


def refine(system: System, factor: Factor, x: Array) -> Refined:
    """Iterative refinement from `x`: each step solves with an exact factor for the new residual.

    The system may be a block. Each right-hand side then takes the steps that it would take alone.
    """
    if (known := factor.known_solution(system, x)) is not None:
        return Refined(known, True)
    problem, rounding = system.problem, _NEGLIGIBLE_STEP_EPSILONS * system.problem.epsilon
    # The fraction of the error that one step may leave. In single precision it is unknown, because
    # the gradient itself has errors that the factor magnifies.
    known_error = factor.step_error if problem.is_double else 1.0
    previous, is_going, has_all_digits = math.inf, True, False
    for step in range(_MOST_REFINEMENTS):
        system.deadline.check()
        r, gradient = system.linearised(x, factor.needs_gradient)
        move = factor.precondition(system, x, r, gradient).astype(x.dtype, copy=False)
        size = problem.norm(system.agreed(move))
        helps = is_going & (size < _MOST_STEP_RATIO * previous)
        x = x + choose(helps, move, 0)
        length = problem.norm(x)
        # The predicted size of the next step.
        left = size * (smaller(size / (previous + 1e-300), known_error) if step else known_error)
        is_done = helps & (left <= rounding * length)
        has_all_digits |= is_done | (is_going & (size <= _REFINED_STEP_FRACTION * length))
        previous, is_going = size, unless(helps, is_done)
        if not some(is_going):
            break
    return Refined(x, has_all_digits)


def evidence_of(
    factor: Factor, system: System, has_all_digits: bool, norm: float = 0.0
) -> Evidence:
    """The evidence for an x from this factor. `norm` is a known lower bound for ‖A‖₂."""
    norm = max(norm, factor.longest_column, system.problem.norm_lower_bound)
    return Evidence(norm, None, factor, has_all_digits, may_factor=False)


class DirectEngine(Engine):
    """The engine of a direct route without bounds.

    With an exact factor, the refined solution counts as one iteration. If it fails its check, CGLS
    goes on from it with the factor as preconditioner. With any other factor, CGLS starts at once.
    """

    restarts_at_checks = True
    factor: Factor

    def __init__(self, system: System, goal: Goal, factor: Factor, matrix_norm: float) -> None:
        self._system, self._goal, self.factor, self.name = system, goal, factor, factor.name
        self.matrix_norm = max(matrix_norm, factor.longest_column)
        # It starts from x0, so that the answer does not depend on what ran before.
        self._x = factor.start(system, system.start())
        self._conjugate: ConjugateEngine | None = None
        self._is_solved, self._since_check = False, 0
        self._patience = math.inf
        if factor.is_exact or factor.unprojected():
            self._patience = (
                _PATIENCE_ITERATIONS_IF_EXACT if factor.is_exact else _PATIENCE_ITERATIONS
            )
        self.target = goal.thresholds.gradient if system.problem.is_damped else goal.residual
        self.step_seconds = 3 * system.problem.pass_seconds + factor.apply_seconds

    def next_batch(self, count: int) -> tuple[Engine, int]:
        if self.factor.is_exact and not self._is_solved:
            return self, 1
        if self._conjugate is None:
            self._conjugate = ConjugateEngine(
                self._system, self._tighter_goal(), self._x, self.factor, self.matrix_norm
            )
        return self._conjugate.next_batch(int(min(count, self._patience - self._since_check)))

    def end_batch(self, done: int, reason: Exit) -> Exit:
        """Ends a long run of CGLS as EXHAUSTED. With a good factor it converges in a few steps."""
        self._since_check += done
        if not reason and self._since_check >= self._patience:
            reason = Exit.EXHAUSTED
        if reason:
            self._since_check = 0
        return reason

    def _tighter_goal(self) -> Goal:
        """The goal for CGLS, which asks for extra digits where iterations are cheap."""
        thresholds = self._goal.thresholds
        if self.factor.is_exact:
            thresholds = thresholds._replace(decrease=math.inf)
        if self.step_seconds < _NEGLIGIBLE_STEP_SECONDS:
            thresholds = thresholds._replace(relative_gradient=_TINY_RELATIVE_GRADIENT)
        return self._goal._replace(thresholds=thresholds)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        self._x, has_all_digits = refine(self._system, self.factor, self._x)
        self._is_solved, self.has_all_digits = True, bool(has_all_digits)
        return 1, Exit.EXHAUSTED

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._conjugate.estimate if self._conjugate else math.inf

    @property
    def relative_gradient(self) -> float:  # type: ignore[override]
        return self._conjugate.relative_gradient if self._conjugate else math.inf

    def evidence(self) -> Evidence | None:
        if self._conjugate:
            return self._conjugate.evidence()
        return evidence_of(self.factor, self._system, self.has_all_digits, self.matrix_norm)

    def retarget(self, goal: Goal) -> None:
        self._goal = goal
        if self._conjugate:
            self._conjugate.retarget(self._tighter_goal())

    def resume(self, reason: Exit, ratio: float) -> None:
        if self._conjugate:
            self._conjugate.resume(reason, ratio)

    def tighten(self, reason: Exit, ratio: float) -> None:
        if self._conjugate:
            self._conjugate.tighten(reason, ratio)
