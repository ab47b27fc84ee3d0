"""The Cholesky factor of a Hermitian A itself, if A or −A is positive definite or semidefinite.

Semidefinite matrices are common: the Laplacian of a graph, or the stiffness of a free body.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg

from ...._kernels.interface.sparse import Compressed, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ...system import System
from ..base import Factor
from ..stepwise.products import as_columns
from .arrays import one_for_each, safe_lengths, with_entries
from .inverse import Inverse
from .null_space import DroppedPivots
from .projection import Projection

# With a unit diagonal, a pivot is dropped if A shrinks its direction below the first figure.
# The direction counts as null only if rounding errors of the second size explain what is left of
# it. Otherwise A is merely ill-conditioned, and is left to SuperLU.
_LEAST_RESOLVED, _ROUNDING = 1e-13, 2e-15
_SLACK = 2.0  # how many times the estimate of the excess its bound is


def unit_diagonal_scales(A: Any, diagonal: Array) -> tuple[Array, Array] | None:
    """For the rows and for the columns. None if A plainly is not semidefinite."""
    sign, is_zero = np.sign(diagonal.real.sum()), diagonal == 0
    if not ((sign * diagonal.real > 0) | is_zero).all() or np.diff(A.indptr)[is_zero].any():
        return None
    transposed = A.T.tocsr()
    if not (sign and np.array_equal(A.indptr, transposed.indptr)):
        return None
    if not A.has_sorted_indices:
        A = transposed.T.tocsr()
    if not np.array_equal(A.indices, transposed.indices):
        return None
    scales = 1 / np.sqrt(np.abs(diagonal) + is_zero)
    # In a semidefinite matrix no entry exceeds the geometric mean of its two diagonal entries.
    units = scales[A.indices] * np.repeat(scales, np.diff(A.indptr))
    is_dominated = np.max(np.abs(A.data) * units) < 1 + _LEAST_RESOLVED
    is_hermitian = np.max(np.abs(A.data - transposed.data.conj()) * units) < _ROUNDING
    return (sign * scales, scales) if is_hermitian and is_dominated else None


def factorise(problem: Problem, scaled: Any, tree: Tree, deadline: Deadline) -> Inverse:
    rows, tolerance = Compressed.of(scaled), max(_LEAST_RESOLVED, 2 * problem.epsilon)
    diagonal = (np.diff(rows.indptr) > 0).astype(float)
    return Inverse(problem, rows, tree, np.ones(problem.n), diagonal, tolerance, deadline)


def singular_factor(
    problem: Problem,
    scaled: Any,
    row_scales: Array,
    scales: Array,
    inverse: Inverse,
    deadline: Deadline,
) -> Factor | None:
    """None unless the dropped pivots stand for a null space, as they do not for an indefinite A."""
    inverse.rescale(scales)
    A = with_entries(scaled, scaled.data / scales[scaled.indices])
    # The errors of all rows add up in the row of a dropped pivot.
    cutoff = max(_ROUNDING * math.sqrt(problem.n + 64), 4 * problem.epsilon)
    cutoff *= math.sqrt(len(inverse.dropped))  # which the test of their mixture divides by
    try:
        found = DroppedPivots(problem, A, 1 / scales, cutoff, inverse, deadline).null_space()
    except linalg.LinAlgError:
        return None
    if not (found and found.projection):
        return None
    factor = SemidefiniteFactor(inverse, found.projection, float(np.sign(row_scales[0])))
    factor.rank = problem.n - len(inverse.dropped)
    return factor


class SemidefiniteFactor(Factor):
    """(AᴴA)⁺Aᴴr is A⁺r. The range of a Hermitian A is all that is orthogonal to its null space."""

    name = "sparse-lu"
    needs_gradient = False

    def __init__(self, inverse: Inverse, projection: Projection, sign: float) -> None:
        self._inverse, self._projection, self._sign = inverse, projection, sign
        self.apply_seconds = inverse.seconds + 2 * projection.seconds

    def _pseudoinverse_times(self, vector: Array) -> Array:
        x = self._projection(self._inverse.solve(self._projection(as_columns(vector))))
        return self._sign * x.reshape(vector.shape)

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._pseudoinverse_times(r)

    def solve(self, vector: Array) -> Array:
        return self._pseudoinverse_times(self._pseudoinverse_times(vector))

    def without_null_part(self, vector: Array) -> Array:
        return self._projection(as_columns(vector)).reshape(vector.shape)

    def excess_in(self, r: Array) -> Any:
        """The part of the residual that lies in the range of A."""
        return one_for_each(r, safe_lengths(self._projection(as_columns(r))))

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        estimate = safe_lengths(self._pseudoinverse_times(as_columns(gradient)))
        estimate[np.isnan(estimate) | is_projected] = math.inf
        return one_for_each(gradient, estimate), one_for_each(gradient, _SLACK * estimate)
