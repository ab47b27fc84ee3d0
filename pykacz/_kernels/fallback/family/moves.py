"""What follows a step: relaxation, momentum, shrinkage and bounds."""

import dataclasses
from typing import Any

import numpy as np

from ...._support import Array
from ...interface.family import Motion
from ..matrix import Matrix
from ..vectors import norm2


@dataclasses.dataclass
class Move:
    """A plain step g = Σ alphas·aᵢᴴ over `rows`, and the move Δ ← share·g + carry·Δ made of it."""

    rows: Array
    alphas: Array | None  # None if only g is known
    g: Array
    gain: float  # ηᴴr, with the alphas as η
    share: float = 1.0
    carry: Any = 0.0


class Image:
    """A vector that depends linearly on the moves of x, such as x itself or r.

    Under momentum, `last` holds the vector's own last change, which is the image of Δ.
    """

    def __init__(self, value: Array, remembers: bool) -> None:
        self.value, self.last = value, np.zeros_like(value) if remembers else None

    def follow(self, move: Move, step: Array) -> None:
        """Apply the move, given the change `step` that the plain step g would make here."""
        if self.last is None:
            self.value += move.share * step
        else:
            self.last[:] = move.share * step + move.carry * self.last
            self.value += self.last


def _vdot(left: Array, right: Array) -> Any:
    return np.vdot(left, right).item()


def soft(z: Array, shrink: float) -> Array:
    """Soft thresholding: take `shrink` off the size of each entry, down to 0."""
    size = np.abs(z)
    return z * (np.maximum(size - shrink, 0) / np.where(size > 0, size, 1))


class Mover:
    """Turns steps into moves of x.

    The moves add up in z. Without shrinkage z is x itself, and otherwise x = soft(z).

    If y is given, the coefficients of the rows add up there, so that z moves by Aᴴ times y's move.
    With damping the rows are those of [A, damp·I], and damp·y are the extra unknowns.
    """

    def __init__(
        self,
        A: Matrix,
        x: Array,
        z: Array,
        y: Array | None,
        damp: float,
        motion: Motion,
        lower: Array | None,
        upper: Array | None,
    ) -> None:
        self.x, self.motion, self._damp2, self._epsilon = x, motion, damp * damp, A.epsilon
        self.z = Image(z, motion.remembers)
        self.y = None if y is None else Image(y, motion.remembers)
        self._lower, self._upper = lower, upper

    def take(self, move: Move, moves_x: bool) -> None:
        eta = np.zeros(0) if self.y is None else np.zeros_like(self.y.value)
        if self.y is not None:
            eta[move.rows] = move.alphas
        move.share, move.carry = self.motion.relaxation, self.motion.momentum
        if self.motion.is_adaptive:
            self._adapt(move, eta)
        if self.y is not None:
            self.y.follow(move, eta)
        if moves_x:
            self._move_x(move)

    def _move_x(self, move: Move) -> None:
        x, shrink, before = self.x, self.motion.shrink, self.x.copy()
        self.z.follow(move, move.g)
        if shrink:
            x[:] = soft(self.z.value, shrink)
        if self._lower is not None:
            np.clip(x, self._lower, self._upper, out=x)
            if self.z.last is not None and not shrink:
                self.z.last[:] = x - before

    def _adapt(self, move: Move, eta: Array) -> None:
        """Set the move's `share` and `carry` for adaptive momentum.

        With u = g − (Δᴴg/‖Δ‖²)Δ, the move is Δ ← (ηᴴr/‖u‖²)u. If Δ or u is zero, it is the plain
        step.
        """
        last = self.z.last
        assert last is not None
        along, last2, g2 = _vdot(last, move.g), norm2(last), norm2(move.g)
        if self._damp2 and self.y is not None and self.y.last is not None:
            along += self._damp2 * _vdot(self.y.last, eta)
            last2, g2 = last2 + self._damp2 * norm2(self.y.last), g2 + self._damp2 * norm2(eta)
        if not last2 > 0:
            return
        if g2 <= self._epsilon * last2:
            # The rows were just solved, so the move is zero. Its rounding must not steer the next.
            move.share = 0.0
            return
        u2 = g2 - (along.conjugate() * (along / last2)).real
        if u2 > self._epsilon**0.5 * g2:  # below that, u is lost in the rounding of the difference
            move.share = move.gain / u2
            move.carry = -move.share * along / last2
