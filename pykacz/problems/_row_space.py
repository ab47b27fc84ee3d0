"""The projection of x onto the row space of A, which is the minimum-norm solution A⁺(Ax)."""

import functools
import warnings
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

from .._support.machine import expected_memory
from ._memory import require_memory
from ._problem import Floats

_LARGEST_GRAM_ORDER = 8192
_GRAM_ROWS_AT_ONCE = 256
# Relative to the Gram matrix's norm: just enough to outweigh its rounding errors.
_GRAM_SHIFT = 1e-14
_MOST_REFINEMENTS = 50
_NEGLIGIBLE_STEP = 1e-13
_ACCEPTABLE_STEP = 1e-10
# Iterations times the entries that each one reads: some tens of seconds.
_MOST_LSQR_WORK = 4 * 10**9
_LSQR_TOLERANCE = 1e-15
_LSQR_ITERATION_LIMIT_REACHED = 7


def project_full_rank(A: Floats, x: Floats) -> Floats:
    """The projection for a dense A of full rank."""
    m, n = A.shape
    if m >= n:
        return x.copy()
    require_memory(A.nbytes + 8 * m * m, "x_true")
    basis, _ = linalg.qr(A.T.copy(order="F"), mode="economic", overwrite_a=True, check_finite=False)
    return basis @ (basis.T @ x)


def project_sparse(
    A: sparse.csr_array, x: Floats, bases: Sequence[sparse.csr_array] | None = None
) -> Floats:
    """The projection for a sparse A of any rank, with a warning if it is only approximate.

    `bases` splits the work: they are orthonormal bases of subspaces that together make up the
    whole space, and each gets the projection of its part of x onto the rows of ``A @ basis``.
    """
    bases = bases or [sparse.eye_array(A.shape[1], format="csr")]
    projection = np.zeros_like(x)
    all_accurate = True
    for basis in bases:
        block = A @ basis
        if block.nnz == 0:
            continue
        block = block[np.diff(block.indptr) > 0]
        order = min(block.shape)
        if order <= _LARGEST_GRAM_ORDER and 16 * order**2 <= expected_memory():
            part, accurate = _project_by_cholesky(block, basis.T @ x)
        else:
            part, accurate = _project_by_lsqr(block, basis.T @ x, _MOST_LSQR_WORK // len(bases))
        projection += basis @ part
        all_accurate &= accurate
    if not all_accurate:
        residual = np.linalg.norm(A @ (x - projection)) / np.linalg.norm(A @ x)
        warnings.warn(
            f"x_true is approximate, with a relative residual of {residual:.0e}: A is too large or "
            "too ill-conditioned for more. Judge a solver by its residual, or by its distance from "
            "x_generating.",
            RuntimeWarning,
            stacklevel=5,  # whoever read Problem.x_true of a scan
        )
    return projection


def _project_by_cholesky(A: sparse.csr_array, x: Floats) -> tuple[Floats, bool]:
    """Solve with the smaller Gram matrix, shifted to be definite, and refine the shift away."""
    is_wide = A.shape[0] <= A.shape[1]
    factor = _shifted_gram_factor(A if is_wide else A.T.tocsr())
    solve = functools.partial(linalg.cho_solve, factor, check_finite=False)
    projection = np.zeros_like(x)
    for _ in range(_MOST_REFINEMENTS):
        residual = A @ (x - projection)
        # A⁺ = Aᵀ(AAᵀ)⁺ = AᵀA(AᵀA)⁺(AᵀA)⁺Aᵀ. The shorter (AᵀA)⁺Aᵀ would let rounding errors, which
        # the solve magnifies along the null space, out of the row space.
        step = A.T @ (solve(residual) if is_wide else A @ solve(solve(A.T @ residual)))
        projection += step
        if np.linalg.norm(step) <= _NEGLIGIBLE_STEP * np.linalg.norm(x):
            break
    return projection, bool(np.linalg.norm(step) <= _ACCEPTABLE_STEP * np.linalg.norm(x))


def _shifted_gram_factor(A: sparse.csr_array) -> tuple[Floats, bool]:
    """The Cholesky factor of AAᵀ + δI."""
    order = A.shape[0]
    transpose = A.T.tocsr()
    gram = np.empty((order, order))
    for start in range(0, order, _GRAM_ROWS_AT_ONCE):
        rows = slice(start, min(order, start + _GRAM_ROWS_AT_ONCE))
        gram[rows] = (A[rows] @ transpose).toarray()
    # `linalg.norm` would do the same, but in SciPy 1.18 it calls what NumPy 2.6 has deprecated.
    lange = linalg.get_lapack_funcs("lange", (gram,))
    largest_row_sum = lange("i", gram) if gram.flags.f_contiguous else lange("1", gram.T)
    gram[np.diag_indices(order)] += _GRAM_SHIFT * largest_row_sum
    return linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)


def _project_by_lsqr(A: sparse.csr_array, x: Floats, work: int) -> tuple[Floats, bool]:
    limit = max(20, work // (A.nnz + 10 * sum(A.shape)))
    projection, reason, *_ = lsqr(
        A, A @ x, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, conlim=0, iter_lim=limit
    )
    return projection, reason != _LSQR_ITERATION_LIMIT_REACHED
