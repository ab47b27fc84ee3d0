"""Conjugate gradients on the normal equations, with one pass over A an iteration."""

import math

import numpy as np

from ..._support import Array
from ..group import Group
from ..interface.control import Exit
from .matrix import Matrix
from .monitor import Monitor
from .vectors import inner, norm2


class ConjugateGradients:
    """Minimises ‖b − Ax‖² + damp²‖x‖², moving x in place.

    The textbook method computes s = Aᴴr in a second pass. Here s follows a recurrence, which is
    refreshed when its rounding errors could have reached half of its digits.
    """

    def __init__(
        self, A: Matrix, x: Array, b: Array, damp: float, frobenius: float, group: Group
    ) -> None:
        self._A, self._x, self._b, self._group = A, x, b, group
        self._damp2, self._frobenius = damp * damp, frobenius
        self._r, self._q = np.empty_like(b), np.empty_like(b)
        self._s, self._t = np.empty_like(x), np.empty_like(x)
        self.least_squares_tolerance = 0.0
        self.matrix_norm = 0.0  # the largest ‖Ap‖/‖p‖ seen, so at most ‖A‖₂
        self.stationary = False
        # Together, the decrease of the objective over about the last quarter of the steps.
        self._earlier_decrease = self._decrease = 0.0
        self._steps = self._next_mark = 0

    def restart(self, from_zero: bool, floor: float) -> None:
        """Start from the true residual. `floor` is where rounding hides any further gain."""
        if from_zero:
            self._r[:] = self._b
        else:
            self._A.residual(self._x, self._b, self._r)
        (self.residual2,) = self._refresh_gradient(norm2(self._r))
        self._p = self._s.copy()
        self._floor = min(floor, 0.1 * math.sqrt(self.residual2))
        self.stationary = self.gradient2 == 0

    def _refresh_gradient(self, scalar: float) -> tuple[float, ...]:
        self._A.adjoint(self._r, self._s)
        summed = self._group.add(self._s, scalar)
        self._s -= self._damp2 * self._x
        self.gradient2, self._drift = norm2(self._s), 0.0
        return summed

    def _step(self) -> bool:
        """Returns False, with x unchanged, if the direction is lost in rounding."""
        p, q, t, epsilon = self._p, self._q, self._t, self._A.epsilon
        previous, length2 = self.gradient2, norm2(p)
        (curvature,) = self._group.add(t, self._A.normal(p, None, q, t))
        curvature += self._damp2 * length2
        least = (epsilon * self.matrix_norm) ** 2 * length2
        if not (least < curvature < math.inf and length2 > 0 and previous > 0):
            return False
        self.matrix_norm = max(self.matrix_norm, math.sqrt(curvature / length2))
        # Equal to ‖s‖²/curvature, but still a descent once rounding has spoilt the directions.
        alpha = inner(p, self._s) / curvature
        if self._steps == self._next_mark:
            self._earlier_decrease, self._decrease = self._decrease, 0.0
            self._next_mark += 1 + self._steps // 5
        self._steps += 1
        self._decrease += alpha * alpha * curvature
        self._x += alpha * p
        self._r -= alpha * q
        self._s -= alpha * (t + self._damp2 * p)
        (self.residual2,) = self._group.add(None, norm2(self._r))
        self.gradient2 = norm2(self._s)
        self._drift += abs(alpha) * self.matrix_norm**2 * math.sqrt(length2)
        if epsilon * self._drift * self._drift > self.gradient2:
            self._refresh_gradient(0.0)
        self._p = self._s + self.gradient2 / previous * p
        return True

    def _exit_reason(self, target: float) -> Exit:
        residual, gradient = math.sqrt(self.residual2), math.sqrt(self.gradient2)
        tolerance = self.least_squares_tolerance
        if (gradient if self._damp2 else residual) <= target:
            return Exit.TARGET
        if residual <= self._floor:
            return Exit.EXHAUSTED
        if not gradient > self._A.epsilon * max(self._frobenius, 4 * self.matrix_norm) * residual:
            self.stationary = True
            return Exit.EXHAUSTED
        # LSQR's test alone also passes on ill-conditioned systems whose residual is still falling.
        self.stationary = (
            gradient <= tolerance * self.matrix_norm * residual
            and self._earlier_decrease + self._decrease <= 0.01 * tolerance * self.residual2
        )
        return Exit.TARGET if self.stationary else Exit.RUNNING

    def advance(self, count: int, monitor: Monitor) -> tuple[int, int]:
        """Up to `count` iterations. Returns how many were done, and the `Exit`."""
        for done in range(1, count + 1):
            if not self._step():
                self.stationary = True
                return done, Exit.EXHAUSTED
            if (reason := self._exit_reason(monitor.target)) or monitor.late():
                return done, reason
        return count, Exit.RUNNING
