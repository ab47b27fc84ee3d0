"""The Cholesky factor of a Hermitian A itself, where A or −A is positive definite or semidefinite.

`lu` tries this first on a square A that passes the quick tests of `unit_diagonal_scales`. If no
pivot is dropped, A is definite and the factor simply inverts it.

Semidefinite matrices are common too: the Laplacian of a graph, or the stiffness matrix of a free
body. Their factorisation drops a pivot for each null vector. `SemidefiniteFactor` then applies the
pseudoinverse, and bounds the excess. A is refused if the dropped pivots do not stand for null
vectors, because A is indefinite or merely ill-conditioned. `lu` then turns to SuperLU.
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
from ..base import EXCESS_MARGIN, Factor
from ..stepwise.products import as_columns
from .arrays import one_for_each, safe_norms_of, with_entries
from .inverse import CholeskyInverse
from .null_space import DroppedPivots
from .projection import Projection

# Both constants refer to A scaled to a unit diagonal. tests/problem/test_sparse_factors.py covers
# them.
# A pivot is dropped if its direction v has vᴴAv at most this value times ‖v‖². A larger value sends
# more definite matrices to SuperLU, and a smaller one takes rounding errors for pivots.
_LEAST_DEFINITE_EIGENVALUE = 1e-13
# The rounding error that an entry may have. A counts as Hermitian, and a direction as null, only if
# errors of this size explain what is left. A larger value would take weak directions for null, and
# a smaller one would refuse semidefinite matrices.
_ENTRY_ROUNDING = 2e-15


def unit_diagonal_scales(A: Any, diagonal: Array) -> tuple[Array, Array] | None:
    """Return the scales for the rows and for the columns that give A a unit diagonal.

    The two differ only in sign, if the diagonal is negative. Returns None if A fails a quick test
    that every semidefinite matrix passes. The diagonal must have one sign, A must be Hermitian, and
    no scaled entry may exceed 1.
    """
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
    is_dominated = np.max(np.abs(A.data) * units) < 1 + _LEAST_DEFINITE_EIGENVALUE
    is_hermitian = np.max(np.abs(A.data - transposed.data.conj()) * units) < _ENTRY_ROUNDING
    return (sign * scales, scales) if is_hermitian and is_dominated else None


def factorise(problem: Problem, scaled: Any, tree: Tree, deadline: Deadline) -> CholeskyInverse:
    """Return the Cholesky factor of `scaled`, which is A with a unit diagonal."""
    rows, tolerance = Compressed.of(scaled), max(_LEAST_DEFINITE_EIGENVALUE, 2 * problem.epsilon)
    diagonal = (np.diff(rows.indptr) > 0).astype(float)
    return CholeskyInverse(problem, rows, tree, np.ones(problem.n), diagonal, tolerance, deadline)


def singular_factor(
    problem: Problem,
    scaled: Any,
    row_scales: Array,
    scales: Array,
    inverse: CholeskyInverse,
    deadline: Deadline,
) -> Factor | None:
    """Return the factor of a semidefinite A, given a factorisation that has dropped pivots.

    Returns None unless the dropped pivots stand for a null space that can be removed from x.
    `scales` are those of the columns. This changes `inverse` to the caller's units.
    """
    inverse.rescale(scales)
    A = with_entries(scaled, scaled.data / scales[scaled.indices])
    # The errors of all rows add up in the row of a dropped pivot.
    cutoff = max(_ENTRY_ROUNDING * math.sqrt(problem.n + 64), 4 * problem.epsilon)
    # `DroppedPivots` divides the cutoff by the root of the number of pivots, so this cancels that.
    cutoff *= math.sqrt(len(inverse.dropped))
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
    """The pseudoinverse A⁺ of a semidefinite A. The step (AᴴA)⁺Aᴴr is A⁺r.

    The range of a Hermitian A is all that is orthogonal to its null space. So one projection serves
    twice: it brings r into the range, and it makes the result the minimum-norm solution.
    """

    name = "sparse-lu"
    needs_gradient = False

    def __init__(self, inverse: CholeskyInverse, projection: Projection, sign: float) -> None:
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
        """Return the norm of the part of the residual that lies in the range of A."""
        return one_for_each(r, safe_norms_of(self._projection(as_columns(r))))

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        estimate = safe_norms_of(self._pseudoinverse_times(as_columns(gradient)))
        estimate[np.isnan(estimate) | is_projected] = math.inf
        return one_for_each(gradient, estimate), one_for_each(gradient, EXCESS_MARGIN * estimate)
