"""What a run asks of a factor."""

import math

import numpy as np

from ..._support import Array
from ..system import System


class Factor:
    """Stands for a matrix M that is close to H = AᴴA + damp²I."""

    name = ""
    apply_seconds = 0.0
    is_exact = True  # M is H but for rounding, so a step or two arrive
    condition = math.inf  # of A, roughly, if it is known
    is_diagonal = False  # so it magnifies no rounding errors
    keeps_row_space = True  # so it leads to the solution of least norm

    def solve(self, vector: Array) -> Array:
        """M⁻¹·vector"""
        raise NotImplementedError

    def without_null_part(self, vector: Array) -> Array:
        return vector

    def unprojected(self) -> "Factor | None":
        """The same factor with steps that keep their part in the null space, if it removes that."""
        return None

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        """M⁻¹·gradient. Some factors get that more accurately from x and its residual r."""
        return self.solve(gradient)

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        """An estimate and an upper bound for √(gᴴH⁺g), of which the square is F(x)² − min F².

        A gradient that is projected onto the bounds need not lie in the row space of A.
        """
        return math.inf, math.inf

    def start(self, system: System, x: Array) -> Array:
        """x, after any move that preconditioned steps could not make."""
        return x


def inverse_or_zero(norms: Array) -> Array:
    return np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)
