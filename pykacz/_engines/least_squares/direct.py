"""The solution from a factor, with all the digits that the factor can give."""

import math
from typing import Any, NamedTuple

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.factors.base import Factor
from ..._problem.system import System
from ..._support import Array
from ..._support.masks import choose, smaller, some, unless
from ..base import Engine, Evidence, Goal
from .conjugate import ConjugateEngine

# Each step of refinement has to be at most this share of the one before, or it is mere rounding.
_CONTRACTION, _MOST_STEPS = 0.5, 8
# Refinement ends when the next step would change x by less than this many times its precision.
_ROUNDING = 50
# If it ends otherwise, x counts as refined only if the last step was below this share of it.
_REFINED = 1e-7
# A factor that is not exact goes on to rounding where a step is as cheap as this.
_NEGLIGIBLE_STEP_SECONDS, _TINY_SLOPE = 1e-4, 1e-13
# Steps without a call for a check, after which a factor counts as exhausted. A sketch needs about
# three for each digit, and an exact factor far fewer.
_PATIENCE_IF_EXACT, _PATIENCE = 15, 80


class Refined(NamedTuple):
    x: Array
    has_all_digits: Any  # for a block, an array with an entry for each column


def refine(system: System, factor: Factor, x: Array) -> Refined:
    """Steps of an exact factor from `x`, each on the residual that the one before has left.

    The system may be a block. Each of its columns then takes the steps that it would take alone.
    """
    if (known := factor.known_solution(system, x)) is not None:
        return Refined(known, True)
    problem, rounding = system.problem, _ROUNDING * system.problem.epsilon
    # In single precision the gradient itself has errors that the factor magnifies.
    known_error = factor.step_error if problem.epsilon < 1e-10 else 1.0
    previous, is_going, has_all_digits = math.inf, True, False
    for step in range(_MOST_STEPS):
        system.deadline.check()
        r, gradient = system.linearised(x, factor.needs_gradient)
        move = factor.precondition(system, x, r, gradient).astype(x.dtype, copy=False)
        size = problem.norm(system.agreed(move))
        helps = is_going & (size < _CONTRACTION * previous)
        x = x + choose(helps, move, 0)
        length = problem.norm(x)
        left = size * (smaller(size / (previous + 1e-300), known_error) if step else known_error)
        is_done = helps & (left <= rounding * length)
        has_all_digits |= is_done | (is_going & (size <= _REFINED * length))
        previous, is_going = size, unless(helps, is_done)
        if not some(is_going):
            break
    return Refined(x, has_all_digits)


def evidence_of(
    factor: Factor, system: System, has_all_digits: bool, norm: float = 0.0
) -> Evidence:
    norm = max(norm, factor.longest_column, system.problem.norm_lower_bound)
    return Evidence(norm, None, factor, has_all_digits, may_factor=False)


class DirectEngine(Engine):
    """An exact factor's answer is one iteration. Conjugate gradients go on if it fails its check.

    A factor that is not exact only preconditions them.
    """

    restarts_at_checks = True
    factor: Factor

    def __init__(self, system: System, goal: Goal, factor: Factor, matrix_norm: float) -> None:
        self._system, self._goal, self.factor, self.name = system, goal, factor, factor.name
        self.matrix_norm = max(matrix_norm, factor.longest_column)
        # It starts from x0, so that the answer does not depend on what ran before.
        self._x = factor.start(system, system.start())
        self._steps: ConjugateEngine | None = None
        self._is_solved, self._since_check = False, 0
        self._patience = math.inf
        if factor.is_exact or factor.unprojected():
            self._patience = _PATIENCE_IF_EXACT if factor.is_exact else _PATIENCE
        self.target = goal.thresholds.gradient if system.problem.is_damped else goal.residual
        self.step_seconds = 3 * system.problem.pass_seconds + factor.apply_seconds

    def next_leg(self, count: int) -> tuple[Engine, int]:
        if self.factor.is_exact and not self._is_solved:
            return self, 1
        if self._steps is None:
            self._steps = ConjugateEngine(
                self._system, self._tighter_goal(), self._x, self.factor, self.matrix_norm
            )
        return self._steps.next_leg(int(min(count, self._patience - self._since_check)))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        """A good factor arrives in a few steps. Steps that go on and on are lost in rounding."""
        self._since_check += done
        if not reason and self._since_check >= self._patience:
            reason = Exit.EXHAUSTED
        if reason:
            self._since_check = 0
        return reason

    def _tighter_goal(self) -> Goal:
        thresholds = self._goal.thresholds
        if self.factor.is_exact:
            thresholds = thresholds._replace(decrease=math.inf)
        if self.step_seconds < _NEGLIGIBLE_STEP_SECONDS:
            thresholds = thresholds._replace(slope=_TINY_SLOPE)
        return self._goal._replace(thresholds=thresholds)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        self._x, has_all_digits = refine(self._system, self.factor, self._x)
        self._is_solved, self.has_all_digits = True, bool(has_all_digits)
        return 1, Exit.EXHAUSTED

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._steps.estimate if self._steps else math.inf

    @property
    def slope(self) -> float:  # type: ignore[override]
        return self._steps.slope if self._steps else math.inf

    def evidence(self) -> Evidence | None:
        if self._steps:
            return self._steps.evidence()
        return evidence_of(self.factor, self._system, self.has_all_digits, self.matrix_norm)

    def retarget(self, goal: Goal) -> None:
        self._goal = goal
        if self._steps:
            self._steps.retarget(self._tighter_goal())

    def resume(self, reason: Exit, ratio: float) -> None:
        if self._steps:
            self._steps.resume(reason, ratio)

    def tighten(self, reason: Exit, ratio: float) -> None:
        if self._steps:
            self._steps.tighten(reason, ratio)
