"""The orthogonal projection that removes a null space from vectors, in the caller's units.

For a basis N of the null space, the null part of x is N(NᴴN)⁻¹Nᴴx. A dense basis is made nearly
orthonormal beforehand. A sparse basis stays sparse, and NᴴN gets a sparse Cholesky factor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...._kernels.interface.sparse import Compressed
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..base import inverse_or_zero
from .arrays import adjoint_times, blas_product, norms_of
from .elimination import Elimination, sparse_cholesky_cost
from .inverse import CholeskyInverse

# Both limits are for the least eigenvalue of NᴴN, where N has columns of norm 1. Smaller values
# would leave null parts in x. Larger ones would more often need Householder's slower method, or
# refuse a sparse basis. tests/problem/test_sparse_factors.py covers them.
# Above about this value, projecting twice leaves only rounding errors.
_LEAST_BASIS_EIGENVALUE = 1e-8
# Down to this value, a dense basis is repaired by dividing it by a Cholesky factor a second time.
_LEAST_REPAIRABLE_EIGENVALUE = 1e-14

# The estimated seconds of a projection. Larger figures make steps look more expensive to the
# engines. The `real` benchmark runs a dense projection, on vibrobox.
_DENSE_CALL_SECONDS = 3e-5
_DENSE_ENTRY_SECONDS = 1.5e-9  # for each entry of the basis
_DENSE_ROW_SECONDS = 6e-9  # for each unknown, and again for each that takes part
_SPARSE_CALL_SECONDS = 1e-4
_SPARSE_ENTRY_SECONDS = 4e-9  # for each entry of the basis, and each unknown


class Projection(NamedTuple):
    """A function that returns a 2-D block less its part in the null space.

    `null_part` finds that part only approximately, so it is subtracted twice. `seconds` is the
    estimated time for both.
    """

    null_part: Callable[[Array], Array]
    seconds: float

    def __call__(self, block: Array) -> Array:
        block = block - self.null_part(block)
        return block - self.null_part(block)


def dense_projection(basis: Array) -> Projection:
    """Return the projection off the columns of a dense basis.

    Null vectors often involve only a few of the unknowns, so the zero rows of the basis are left
    out.
    """
    rows = np.flatnonzero(basis.any(axis=1))
    Q = _nearly_orthonormal(np.asfortranarray(basis[rows]))

    def null_part(block: Array) -> Array:
        part = np.zeros(block.shape, Q.dtype)
        part[rows] = blas_product(Q, blas_product(Q, block[rows], is_adjoint=True))
        return part

    seconds = _DENSE_CALL_SECONDS + _DENSE_ENTRY_SECONDS * Q.size
    return Projection(null_part, seconds + _DENSE_ROW_SECONDS * (len(basis) + len(rows)))


def _nearly_orthonormal(basis: Array) -> Array:
    """Return a nearly orthonormal basis with the same span. This overwrites `basis`.

    The basis is divided by the Cholesky factor of its Gram matrix, once or twice. If it is too
    ill-conditioned for that, a pivoted QR factorisation is used.
    """
    basis /= norms_of(basis)
    name = "herk" if basis.dtype.kind == "c" else "syrk"
    herk, trsm = linalg.get_blas_funcs((name, "trsm"), (basis,))
    potrf, pocon = linalg.get_lapack_funcs(("potrf", "pocon"), (basis,))
    for least_eigenvalue in (_LEAST_REPAIRABLE_EIGENVALUE, _LEAST_BASIS_EIGENVALUE):
        R, failed = potrf(herk(1, basis, trans=2), overwrite_a=True)
        if failed or not (eigenvalue := pocon(R, 1)[0]) > least_eigenvalue:
            break
        basis = trsm(1, R, basis, side=1, overwrite_b=True)
        if eigenvalue > _LEAST_BASIS_EIGENVALUE:
            return basis
    # Householder's method keeps rows of very different sizes accurate if the largest come first.
    order = np.argsort(-np.abs(basis).max(axis=1), kind="stable")
    basis[order] = linalg.qr(basis[order], mode="economic", pivoting=True, check_finite=False)[0]
    return basis


def sparse_projection(
    problem: Problem, basis: Any, most_entries: float, deadline: Deadline
) -> Projection | None:
    """Return the projection off the columns of a sparse basis.

    Returns None if the basis is ill-conditioned, if its Gram matrix may have more than
    `most_entries` entries, or if the factor needs the memory of over four times as many.
    """
    basis, k = sparse.csr_array(basis), basis.shape[1]
    if min(np.square(np.diff(basis.indptr), dtype=float).sum(), k * k) > most_entries:
        return None
    no_columns = np.empty(0, np.int32)
    gram = problem.backend.sparse_gram(Compressed.of(basis), k, no_columns, deadline.check)
    tree = Elimination(*gram[1:]).tree(problem, deadline, np.inf)
    assert tree
    memory = sparse_cholesky_cost(problem, tree, len(gram.data)).memory
    if memory > 4 * basis.dtype.itemsize * most_entries:
        return None
    scales = inverse_or_zero(np.sqrt(gram.as_rows(k).diagonal().real))
    inverse = CholeskyInverse(
        problem, gram, tree, scales, np.ones(k), _LEAST_BASIS_EIGENVALUE, deadline
    )
    if len(inverse.dropped):
        return None
    seconds = 2 * inverse.seconds + _SPARSE_CALL_SECONDS
    seconds += _SPARSE_ENTRY_SECONDS * (basis.nnz + basis.shape[0])
    return Projection(lambda x: basis @ inverse.solve(adjoint_times(basis, x)), seconds)
