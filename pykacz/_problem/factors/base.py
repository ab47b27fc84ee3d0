"""The interface of a factor, and the terms that all factors share.

A run minimises the objective F(x) = √(‖r‖² + damp²‖x‖²), where r = b − Ax is the residual. Weights
and a penalty are already part of A.

- H is AᴴA + damp²I, and the gradient is g = Aᴴr − damp²x. So x + H⁺g is a solution.
- A factor stands for a matrix M that is close to H. A step adds M⁻¹g to x.
- The excess of x is F(x)² − min F², which equals gᴴH⁺g. A proof is an upper bound for the excess.
- Unit columns are the columns of A, each scaled to norm 1. Most factors work on unit columns, so
  that the units of the unknowns do not decide the rank. A vector in the caller's units belongs to
  the unscaled A.
- A null direction is one that A maps to zero but for rounding; see `costs.rounding_cutoff`. A weak
  direction has a singular value that is small, but above the cutoff, so it still affects the fit.
- A factor resolves a direction if the factor's rounding errors are too small to hide it.
- A function that makes a factor refuses A by returning None. The plan then tries another route.
"""

import math
from typing import Any

import numpy as np

from ..._support import Array
from ..deadline import Deadline
from ..system import System

# For work that is never interrupted. Applying a factor, for example, is quick beside making it.
NO_DEADLINE = Deadline()

# A sparse factor is tested by a step on a known error in about its weakest direction. It passes if
# the step leaves at most this fraction of the error. A larger value would accept factors that need
# more steps, and a smaller one would refuse more matrices.
MOST_ERROR_LEFT = 0.1
# A sparse factor's bound for √excess is its estimate times this number, which leaves room for
# errors that the factor's tests miss. A larger value would make true proofs fail, and a smaller one
# would risk false proofs. tests/problem/test_sparse_factors.py covers both constants.
EXCESS_MARGIN = 2.0


class Factor:
    """A matrix M that is close to H = AᴴA + damp²I, in a form that is quick to invert.

    The defaults describe a factor that has no null space and proves nothing. A subclass overrides
    what it can do.

    Wherever a method takes a vector, an exact factor also takes a 2-D block with a column for each
    right-hand side. The method then returns an array in place of each number.
    """

    name = ""  # as it appears in `Result.method`
    apply_seconds = 0.0  # the estimated seconds of one call of `precondition`
    # Whether M equals H but for rounding, so that a step or two converge. A factor that is not
    # exact preconditions conjugate gradients.
    is_exact = True
    step_error = 1.0  # the fraction of the error in x that one step may leave, or 1 if unknown
    condition = math.inf  # a rough condition number of A, or infinity if unknown
    rank: int | None = None  # of the matrix that was factored, or None if unknown
    least_singular_value = 1.0  # of A with its columns or rows scaled to norm 1, or 1 if unknown
    longest_column = 0.0  # the largest column norm, a lower bound for ‖A‖₂, or 0 if unknown
    is_diagonal = False  # a diagonal M magnifies no rounding errors
    # Whether every step lies in the row space of A. Steps from x = 0 then lead to the minimum-norm
    # solution.
    keeps_row_space = True
    needs_gradient = True  # False if `precondition` ignores its argument `gradient`

    def solve(self, vector: Array) -> Array:
        """Return M⁻¹·vector."""
        raise NotImplementedError

    def without_null_part(self, vector: Array) -> Array:
        """Return the vector less its part in the null space that the factor has found."""
        return vector

    def unprojected(self) -> "Factor | None":
        """Return a copy of the factor whose steps are not projected off the null space.

        Returns None if this factor does not project its steps in the first place.
        """
        return None

    def leak(self, x: Array) -> Any:
        """Return the leak of x: a bound for what its part along the null directions adds to Ax.

        Those directions are only nearly null. So a large enough part of x along them does change
        the fit, although the gradient does not show it.
        """
        return 0.0

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        """Return the step M⁻¹·gradient. Some factors get it more accurately from x and r."""
        return self.solve(gradient)

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        """Return an estimate and an upper bound for √excess = √(gᴴH⁺g), from the gradient g.

        Both are infinite if the factor can prove nothing. `is_projected` says that g has been
        projected onto the bounds on x. Such a gradient need not lie in the row space of A, so a
        factor with a null space cannot bound the excess from it.
        """
        return math.inf, math.inf

    def excess_in(self, r: Array) -> Any:
        """Return √excess from the residual r, or infinity if the factor cannot find it so.

        Unlike `excess`, this does not magnify the rounding errors of a gradient.
        """
        return math.inf

    def known_solution(self, system: System, x: Array) -> Array | None:
        """Return the solution nearest to x if the factor was made with this b, and else None."""
        return None

    def start(self, system: System, x: Array) -> Array:
        """Return the point that steps start from: x, after any move that they cannot make."""
        return x


def inverse_or_zero(norms: Array) -> Array:
    """Return 1/norms, with 0 where a norm is 0."""
    return np.divide(1, norms, out=np.zeros(len(norms)), where=norms > 0)


def each_row_times(scales: Array, vectors: Array) -> Array:
    """Return diag(scales)·vectors, for one vector or a 2-D block of them."""
    return vectors * (scales if vectors.ndim == 1 else scales[:, None])
