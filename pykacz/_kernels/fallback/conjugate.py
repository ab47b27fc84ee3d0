"""Preconditioned conjugate gradients on the normal equations."""

import math
from collections.abc import Callable

import numpy as np

from ..._support import Array
from ..group import Group
from ..interface.control import Exit, Monitor
from ..interface.least_squares import Products, Thresholds
from .vectors import inner, norm2


class ConjugateGradients:
    """Minimises ‖b − Ax‖² + damp²‖x‖², moving x in place. `precondition(s, r, z)` sets z = M⁻¹s.

    p is the direction, q = Ap, t = Aᴴq, s = Aᴴr − damp²x is the gradient, and `_gamma2` is sᴴz.

    The textbook method computes s in a second pass. If `fused`, one pass gives both q and t, and s
    is updated from t. That lets s drift, so s is computed afresh whenever its rounding errors could
    have reached half of its digits.

    Under MPI each process has its own copy of x, s and p, and may round differently. So the scalars
    that come from those vectors are taken from the leader, in the same collective that adds up the
    sums over the rows.

    `restart` and `advance` take their own passes over A. A caller that serves several right-hand
    sides from one pass takes the passes itself, and calls `begin`, `move` and `turn` between them.
    """

    def __init__(
        self,
        A: Products,
        x: Array,
        b: Array,
        damp: float,
        precondition: Callable[[Array, Array, Array], None] | None,
        fused: bool,
        group: Group,
    ) -> None:
        self._A, self._x, self._b, self._group = A, x, b, group
        self._damp2, self._precondition, self._fused = damp * damp, precondition, fused
        self._epsilon, self._is_leader = float(np.finfo(x.dtype).eps), group.rank == 0
        self.r, self._q = np.empty_like(b), np.empty_like(b)
        self._s, self._t = np.empty_like(x), np.empty_like(x)
        self._z = np.empty_like(x) if precondition else self._s
        self._p, self.needs_gradient = np.empty_like(x), False
        self.matrix_norm = 0.0  # the largest ‖Ap‖/‖p‖ seen, with p measured by M
        self.relative_gradient = math.inf
        # The sum of these two is the decrease of the objective over about the last quarter of the
        # steps.
        self._earlier_decrease = self._decrease = 0.0
        self._steps = self._next_mark = 0

    def vectors(self) -> tuple[Array, Array, Array | None, Array]:
        """The direction p, and the places for q = Ap, for t = Aᴴq if fused, and for s = Aᴴr."""
        return self._p, self._q, self._t if self._fused else None, self._s

    def restart(self, from_zero: bool) -> None:
        """Start from the true residual."""
        if from_zero:
            self.r[:] = self._b
        else:
            self._A.residual(self._x, self._b, self.r)
        self._A.adjoint(self.r, self._s)
        self.begin()

    def begin(self) -> None:
        """Start from the r and the s = Aᴴr that the caller has filled in."""
        self._finish_gradient()
        self._p[:], self._length2 = self._z, self._gamma2

    def _finish_gradient(self) -> None:
        self._group.add(self._s)
        self._s -= self._damp2 * self._x
        self._drift = 0.0
        self._measure()

    def _measure(self) -> None:
        if self._precondition:
            self._precondition(self._s, self.r, self._z)
        own = (norm2(self._s), inner(self._s, self._z)) if self._is_leader else (0.0, 0.0)
        self.residual2, self.gradient2, self._gamma2 = self._group.add(None, norm2(self.r), *own)

    def move(self, curvature: float) -> bool:
        """Step along p, given `curvature` = ‖Ap‖², and with q and t filled in.

        Returns False, with x unchanged, if the direction is lost in rounding.
        """
        p, q, t, previous = self._p, self._q, self._t, self._gamma2
        own = (norm2(p), inner(p, self._s)) if self._is_leader else (0.0, 0.0)
        curvature, p2, descent = self._group.add(t if self._fused else None, curvature, *own)
        curvature += self._damp2 * p2
        length2 = self._length2 if self._precondition else p2
        least = (self._epsilon * self.matrix_norm) ** 2 * length2
        # In exact arithmetic pᴴs equals sᴴz. They part once the gradient is mere rounding.
        is_conjugate = self._fused or abs(descent - previous) < 0.5 * previous
        if not (least < curvature < math.inf and length2 > 0 and previous > 0 and is_conjugate):
            return False
        self.matrix_norm = max(self.matrix_norm, math.sqrt(curvature / length2))
        alpha = descent / curvature
        if self._steps == self._next_mark:
            self._earlier_decrease, self._decrease = self._decrease, 0.0
            self._next_mark += 1 + self._steps // 5
        self._steps += 1
        self._decrease += alpha * alpha * curvature
        self._x += alpha * p
        self.r -= alpha * q
        if self._fused:
            self._s -= alpha * (t + self._damp2 * p)
            self._drift += abs(alpha) * self.matrix_norm * self.matrix_norm * math.sqrt(length2)
            self._measure()
        self.needs_gradient = (
            not self._fused or self._epsilon * self._drift * self._drift > self._gamma2
        )
        self._previous_gamma2, self._length2 = previous, length2
        return True

    def turn(self, thresholds: Thresholds) -> int:
        """Find the next direction, and return the `Exit`.

        If `needs_gradient`, the caller must first fill in s = Aᴴr.
        """
        if self.needs_gradient:
            self._finish_gradient()
        beta = self._gamma2 / self._previous_gamma2
        np.add(self._z, beta * self._p, out=self._p)
        self._length2 = self._gamma2 + beta * beta * self._length2
        residual2 = max(self.residual2, 1e-300)
        self.relative_gradient = math.sqrt(max(self._gamma2, 0) / residual2) / self.matrix_norm
        decrease = (self._earlier_decrease + self._decrease) / residual2
        return thresholds.reached(
            math.sqrt(self.residual2), math.sqrt(self.gradient2), self.relative_gradient, decrease
        )

    def advance(self, count: int, monitor: Monitor, thresholds: Thresholds) -> tuple[int, int]:
        """Up to `count` iterations. Returns how many were done, and the `Exit`."""
        A, (p, q, t, s) = self._A, self.vectors()
        for done in range(1, count + 1):
            if not self.move(A.residual(p, None, q) if t is None else A.normal(p, None, q, t)):
                return done, Exit.EXHAUSTED
            if self.needs_gradient:
                A.adjoint(self.r, s)
            if (reason := self.turn(thresholds)) or monitor.late():
                return done, reason
        return count, Exit.RUNNING
