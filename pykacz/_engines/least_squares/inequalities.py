"""Han's Newton method for inequalities: least squares on the violated rows, and a line search."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.interval_system import IntervalSystem, nearest_zero
from ..._support import Array
from ..base import DEFAULT_TOLERANCE, Engine, Evidence, Goal

# A step takes about as long as this many passes over A.
_PASSES_PER_STEP = 30
# A step that takes less than this share off ‖r‖ makes it worth asking whether x is the best.
_SETTLED = 1e-4
_MOST_TRIALS = 100


class NewtonEngine(Engine):
    name = "newton"
    restarts_at_checks = True

    def __init__(self, system: IntervalSystem, goal: Goal) -> None:
        self._system, self._x, self.target = system, system.start(), goal.residual
        self._tolerance = min(goal.tolerance, DEFAULT_TOLERANCE) or DEFAULT_TOLERANCE
        self.step_seconds = _PASSES_PER_STEP * system.problem.pass_seconds + 1e-3
        self._norm, self._is_settled = math.inf, False
        self._linearise()

    def _linearise(self) -> None:
        self._below, self._above = self._system.room(self._x)
        self._r = nearest_zero(self._below, self._above)
        self._norm = self._system.problem.norm(self._r)
        # As in Han's method, a row that is met with equality counts as violated.
        self._rows = (self._below >= 0) | (self._above <= 0)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        system, before, rows = self._system, self._norm, self._rows
        if not before > 0:
            return 0, Exit.EXHAUSTED
        move = system.fit_rows(system, rows, self._r, self._x, self._tolerance).move
        longest = math.inf if system.lower is None else 1.0
        length = _best_length(self._below, self._above, system.products(move), longest)
        self._x += length * move
        if system.lower is not None:
            np.clip(self._x, system.lower, system.upper, out=self._x)
        self._linearise()
        self._is_settled = not self._norm < (1 - _SETTLED) * before
        if not self.target < self._norm < math.inf:
            return 1, Exit.TARGET
        # While the rows still change, slow steps are no sign that rounding has ended the progress.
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
            self._tolerance = max(self._tolerance / 100, 10 * self._system.problem.epsilon)


def _best_length(below: Array, above: Array, rates: Array, longest: float) -> float:
    """The t in [0, longest] with the least ‖r‖, when Ax changes by t·rates.

    Each finite side is violated by max(0, c + t·s). The slope of ‖r‖² is piecewise linear and
    rises with t, so Newton's method finds its zero, and bisection keeps that within a bracket.
    """
    c, s = (
        np.concatenate([below, -above], dtype=float),
        np.concatenate([-rates, rates], dtype=float),
    )
    matters = (c > -np.inf) & ((c > 0) | (s > 0))
    c, s = c[matters], s[matters]
    low, high, t = 0.0, longest, 1.0
    for _ in range(_MOST_TRIALS):
        gaps = c + t * s
        active = np.where(gaps > 0, s, 0)
        slope, curvature = float(np.einsum("i,i", active, gaps)), float(np.einsum("i,i", active, s))
        if not abs(slope) > 1e-14 * t * curvature or (slope < 0 and t == longest):
            break
        low, high = (t, high) if slope < 0 else (low, t)
        t -= slope / curvature
        if not low < t < high:
            t = (low + high) / 2 if high < math.inf else 2 * low
    return t
