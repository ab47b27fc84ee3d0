"""The removal of a null space from vectors, in the caller's units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...._kernels.interface.sparse import Compressed
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..base import inverse_or_zero
from .arrays import adjoint_times, lengths, product
from .elimination import Elimination, cholesky_cost
from .inverse import Inverse

# The Gram matrix of a basis serves if its least eigenvalue, on unit vectors, is about this or more.
# Projecting twice then leaves only rounding errors. Down to the second figure, a dense basis can
# be repaired by a second Gram matrix. Householder's method is safer, but slower.
_LEAST_EIGENVALUE, _LEAST_REPAIRABLE = 1e-8, 1e-14


class Projection(NamedTuple):
    null_part: Callable[[Array], Array]  # of each column of a block, nearly
    seconds: float

    def __call__(self, block: Array) -> Array:
        block = block - self.null_part(block)
        return block - self.null_part(block)


def dense_projection(basis: Array) -> Projection:
    """Null vectors often share a few of the unknowns, and only those take part."""
    rows = np.flatnonzero(basis.any(axis=1))
    Q = _nearly_orthonormal(np.asfortranarray(basis[rows]))

    def null_part(block: Array) -> Array:
        part = np.zeros(block.shape, Q.dtype)
        part[rows] = product(Q, product(Q, block[rows], is_adjoint=True))
        return part

    return Projection(null_part, 3e-5 + 1.5e-9 * Q.size + 6e-9 * (len(basis) + len(rows)))


def _nearly_orthonormal(basis: Array) -> Array:
    """With the same span. It overwrites `basis`."""
    basis /= lengths(basis)
    name = "herk" if basis.dtype.kind == "c" else "syrk"
    herk, trsm = linalg.get_blas_funcs((name, "trsm"), (basis,))
    potrf, pocon = linalg.get_lapack_funcs(("potrf", "pocon"), (basis,))
    for least_eigenvalue in (_LEAST_REPAIRABLE, _LEAST_EIGENVALUE):
        R, failed = potrf(herk(1, basis, trans=2), overwrite_a=True)
        if failed or not (eigenvalue := pocon(R, 1)[0]) > least_eigenvalue:
            break
        basis = trsm(1, R, basis, side=1, overwrite_b=True)
        if eigenvalue > _LEAST_EIGENVALUE:
            return basis
    # Householder's method keeps rows of very different sizes accurate if the largest come first.
    order = np.argsort(-np.abs(basis).max(axis=1), kind="stable")
    basis[order] = linalg.qr(basis[order], mode="economic", pivoting=True, check_finite=False)[0]
    return basis


def sparse_projection(
    problem: Problem, basis: Any, most_entries: float, deadline: Deadline
) -> Projection | None:
    """None if the basis is ill-conditioned, or its Gram factor has more than `most_entries`."""
    basis, k = sparse.csr_array(basis), basis.shape[1]
    if min(np.square(np.diff(basis.indptr), dtype=float).sum(), k * k) > most_entries:
        return None
    no_columns = np.empty(0, np.int32)
    gram = problem.backend.sparse_gram(Compressed.of(basis), k, no_columns, deadline.check)
    tree = Elimination(*gram[1:]).tree(problem, deadline, np.inf)
    assert tree
    memory = cholesky_cost(problem, tree, len(gram.data)).memory
    if memory > 4 * basis.dtype.itemsize * most_entries:
        return None
    scales = inverse_or_zero(np.sqrt(gram.as_rows(k).diagonal().real))
    inverse = Inverse(problem, gram, tree, scales, np.ones(k), _LEAST_EIGENVALUE, deadline)
    if len(inverse.dropped):
        return None
    seconds = 2 * inverse.seconds + 1e-4 + 4e-9 * (basis.nnz + basis.shape[0])
    return Projection(lambda x: basis @ inverse.solve(adjoint_times(basis, x)), seconds)
