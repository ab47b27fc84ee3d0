"""Han's Newton method for the inequalities lower ≤ Ax ≤ upper.

The residual r holds the amount by which each row is violated. An iteration solves the least-squares
problem on the violated rows with `auto`. An exact line search on ‖r‖ then sets the step's length.
"""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.interval_system import IntervalSystem, nearest_zero
from ..._support import Array
from ..base import DEFAULT_TOLERANCE, Engine, Evidence, Goal

# The cost of an iteration: these passes over A, plus the Python of the inner solve. It affects the
# driver's limits, and not the steps.
_PASSES_PER_STEP = 30
_PYTHON_SECONDS_PER_STEP = 1e-3
# tests/engines/family/test_inequalities.py covers the rest, and the `inequalities` benchmark times
# them. If a step lowers ‖r‖ by less than this fraction, the engine offers x as the minimiser. A
# larger value asks for proofs that fail, and a smaller value takes more steps on an infeasible
# system.
_SETTLED_FALL_FRACTION = 1e-4
# After a failed check, the tolerance of the inner solves falls by this ratio. A larger ratio makes
# them longer than they need be, and a smaller one needs more checks. No case in that test file
# fails such a check.
_TOLERANCE_RATIO_AFTER_FAILED_CHECK = 100
# The line search ends when its next correction is below this fraction of the length, which is near
# rounding. The limit on its steps is only a safeguard.
_LINE_SEARCH_TOLERANCE = 1e-14
_MOST_LINE_SEARCH_STEPS = 100


class InequalityNewtonEngine(Engine):
    """The engine of `auto` when b is an `Interval`."""

    name = "newton"
    restarts_at_checks = True

    def __init__(self, system: IntervalSystem, goal: Goal) -> None:
        self._system, self._x, self.target = system, system.start(), goal.residual
        self._tolerance = min(goal.tolerance, DEFAULT_TOLERANCE) or DEFAULT_TOLERANCE
        self.step_seconds = _PASSES_PER_STEP * system.problem.pass_seconds
        self.step_seconds += _PYTHON_SECONDS_PER_STEP
        self._norm, self._is_settled = math.inf, False
        self._linearise()

    def _linearise(self) -> None:
        """Finds the residual and the violated rows at the current x."""
        self._below, self._above = self._system.gaps_to_sides(self._x)
        self._r = nearest_zero(self._below, self._above)
        self._norm = self._system.problem.norm(self._r)
        # As in Han's method, a row that is met with equality counts as violated.
        self._rows = (self._below >= 0) | (self._above <= 0)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        system, before, rows = self._system, self._norm, self._rows
        if not before > 0:
            return 0, Exit.EXHAUSTED
        move = system.fit_rows(system, rows, self._r, self._x, self._tolerance).move
        # Only the move itself is known to keep x within its bounds, and no longer step.
        longest = math.inf if system.lower is None else 1.0
        length = _best_length(self._below, self._above, system.products(move), longest)
        self._x += length * move
        if system.lower is not None:
            np.clip(self._x, system.lower, system.upper, out=self._x)
        self._linearise()
        self._is_settled = not self._norm < (1 - _SETTLED_FALL_FRACTION) * before
        if not self.target < self._norm < math.inf:
            return 1, Exit.TARGET
        # While the set of violated rows changes, a slow step does not mean that progress is over.
        is_last = np.array_equal(rows, self._rows) or not self._norm < before
        return 1, Exit.EXHAUSTED if self._is_settled and is_last else Exit.RUNNING

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._norm

    def evidence(self) -> Evidence | None:
        return Evidence(self._system.problem.norm_lower_bound) if self._is_settled else None

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason:
            self._tolerance = max(
                self._tolerance / _TOLERANCE_RATIO_AFTER_FAILED_CHECK,
                10 * self._system.problem.epsilon,
            )


def _best_length(below: Array, above: Array, rates: Array, longest: float) -> float:
    """The t in [0, longest] with the least ‖r‖, when Ax changes by t·rates.

    `below` is lower − Ax and `above` is upper − Ax. Each finite side is violated by
    max(0, c + t·s). The derivative of ‖r‖² is piecewise linear and rises with t. Newton's method
    finds its zero, and bisection takes over if a step leaves the bracket [low, high].
    """
    c, s = (
        np.concatenate([below, -above], dtype=float),
        np.concatenate([-rates, rates], dtype=float),
    )
    matters = (c > -np.inf) & ((c > 0) | (s > 0))
    c, s = c[matters], s[matters]
    low, high, t = 0.0, longest, 1.0
    for _ in range(_MOST_LINE_SEARCH_STEPS):
        gaps = c + t * s
        active = np.where(gaps > 0, s, 0)
        directional_derivative = float(np.einsum("i,i", active, gaps))
        curvature = float(np.einsum("i,i", active, s))
        is_at_zero = not abs(directional_derivative) > _LINE_SEARCH_TOLERANCE * t * curvature
        if is_at_zero or (directional_derivative < 0 and t == longest):
            break
        low, high = (t, high) if directional_derivative < 0 else (low, t)
        t -= directional_derivative / curvature
        if not low < t < high:
            t = (low + high) / 2 if high < math.inf else 2 * low
    return t
