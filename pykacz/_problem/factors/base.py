"""What a run asks of a factor."""

import math
from typing import Any

import numpy as np

from ..._support import Array
from ..system import System


class Factor:
    """Stands for a matrix M that is close to H = AᴴA + damp²I.

    Wherever it takes a vector, an exact factor also takes a block with a column for each
    right-hand side. A number that it returns is then an array.
    """

    name = ""
    apply_seconds = 0.0
    is_exact = True  # M is H but for rounding, so a step or two arrive
    step_error = 1.0  # the share of the error in x that one step may leave, if that is known
    condition = math.inf  # of A, roughly, if it is known
    rank: int | None = None  # of the matrix that was factored, if the factor has found it
    least_singular_value = 1.0  # with the columns or rows scaled to length 1, if it is known
    longest_column = 0.0  # a lower bound for ‖A‖₂, if the factor knows one
    is_diagonal = False  # so it magnifies no rounding errors
    keeps_row_space = True  # so it leads to the solution of least norm
    needs_gradient = True  # or else `precondition` works from the residual alone

    def solve(self, vector: Array) -> Array:
        """M⁻¹·vector"""
        raise NotImplementedError

    def without_null_part(self, vector: Array) -> Array:
        return vector

    def unprojected(self) -> "Factor | None":
        """The same factor with steps that keep their part in the null space, if it removes that."""
        return None

    def leak(self, x: Array) -> Any:
        """At most what the directions that were taken for null add to Ax.

        They are only nearly null, so a large enough part of x along them does change the fit.
        """
        return 0.0

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        """M⁻¹·gradient. Some factors get that more accurately from x and its residual r."""
        return self.solve(gradient)

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        """An estimate and an upper bound for √(gᴴH⁺g), of which the square is F(x)² − min F².

        A gradient that is projected onto the bounds need not lie in the row space of A.
        """
        return math.inf, math.inf

    def excess_in(self, r: Array) -> Any:
        """The same from the residual, which does not magnify the rounding errors of a gradient."""
        return math.inf

    def known_solution(self, system: System, x: Array) -> Array | None:
        """The solution nearest to x, if the factor was made together with this system's b."""
        return None

    def start(self, system: System, x: Array) -> Array:
        """x, after any move that preconditioned steps could not make."""
        return x


def inverse_or_zero(norms: Array) -> Array:
    return np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)


def each_row_times(scales: Array, vectors: Array) -> Array:
    """For a vector, or a block of them."""
    return vectors * (scales if vectors.ndim == 1 else scales[:, None])
