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

# These constants trade the accuracy of x_true against its time and memory. No benchmark times it.
# tests/problems/test_problems.py covers both routes, Cholesky and lsqr, and the warning.
#
# The largest Gram matrix that is factored, which takes 512 MiB. A larger limit gives more problems
# an accurate x_true. Beyond the limit lsqr is used, which may not converge.
_LARGEST_GRAM_ORDER = 8192
# The Gram matrix is formed this many rows at a time. More take more memory, and fewer more calls.
_GRAM_ROWS_AT_ONCE = 256
# The shift of the Gram matrix, relative to its norm. A smaller shift may not outweigh the rounding
# errors, and Cholesky then fails. A larger one slows the refinement for small singular values.
_GRAM_SHIFT = 1e-14
# Refinement ends after this many steps, or at a step below _NEGLIGIBLE_STEP times ‖x‖. A last step
# above _ACCEPTABLE_STEP times ‖x‖ gives the warning that x_true is approximate.
_MOST_REFINEMENTS = 50
_NEGLIGIBLE_STEP = 1e-13
_ACCEPTABLE_STEP = 1e-10
# The limit on lsqr's iterations times the entries that each one reads: some tens of seconds. Its
# work on vectors counts as _ENTRIES_PER_ROW_OR_COLUMN. A lower limit gives the warning more often.
_MOST_LSQR_WORK = 4 * 10**9
_ENTRIES_PER_ROW_OR_COLUMN = 10
_LEAST_LSQR_ITERATIONS = 20
_LSQR_TOLERANCE = 1e-15

_LSQR_ITERATION_LIMIT_REACHED = 7  # a value of lsqr's istop


def project_full_rank(A: Floats, x: Floats) -> Floats:
    """Return the projection of x for a dense A of full rank."""
    m, n = A.shape
    if m >= n:
        return x.copy()
    require_memory(A.nbytes + 8 * m * m, "x_true")
    basis, _ = linalg.qr(A.T.copy(order="F"), mode="economic", overwrite_a=True, check_finite=False)
    return basis @ (basis.T @ x)


def project_sparse(
    A: sparse.csr_array, x: Floats, bases: Sequence[sparse.csr_array] | None = None
) -> Floats:
    """Return the projection of x for a sparse A of any rank. Warn if it is approximate.

    `bases` splits the work into smaller problems. They are orthonormal bases of independent
    subspaces that together make up the whole space. For each basis B, Bᵀx is projected onto the row
    space of AB, and the results are mapped back and added.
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
            stacklevel=5,  # points at the line that read x_true of a tomography problem
        )
    return projection


def _project_by_cholesky(A: sparse.csr_array, x: Floats) -> tuple[Floats, bool]:
    """Return the projection, and whether it is accurate.

    The smaller Gram matrix is shifted to be positive definite, and factored. Iterative refinement
    then removes the error that the shift causes.
    """
    is_wide = A.shape[0] <= A.shape[1]
    factor = _shifted_gram_factor(A if is_wide else A.T.tocsr())
    solve = functools.partial(linalg.cho_solve, factor, check_finite=False)
    projection = np.zeros_like(x)
    for _ in range(_MOST_REFINEMENTS):
        residual = A @ (x - projection)
        # A⁺ = Aᵀ(AAᵀ)⁺ = AᵀA(AᵀA)⁺(AᵀA)⁺Aᵀ. Both forms apply Aᵀ last, which keeps the step in the
        # row space. The shorter (AᵀA)⁺Aᵀ would not: its solve magnifies rounding errors along the
        # null space.
        step = A.T @ (solve(residual) if is_wide else A @ solve(solve(A.T @ residual)))
        projection += step
        if np.linalg.norm(step) <= _NEGLIGIBLE_STEP * np.linalg.norm(x):
            break
    return projection, bool(np.linalg.norm(step) <= _ACCEPTABLE_STEP * np.linalg.norm(x))


def _shifted_gram_factor(A: sparse.csr_array) -> tuple[Floats, bool]:
    """Return the Cholesky factor of AAᵀ + δI, with δ = _GRAM_SHIFT · ‖AAᵀ‖∞."""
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
    """Return the projection, and whether lsqr converged within `work`."""
    limit = max(_LEAST_LSQR_ITERATIONS, work // (A.nnz + _ENTRIES_PER_ROW_OR_COLUMN * sum(A.shape)))
    projection, reason, *_ = lsqr(
        A, A @ x, atol=_LSQR_TOLERANCE, btol=_LSQR_TOLERANCE, conlim=0, iter_lim=limit
    )
    return projection, reason != _LSQR_ITERATION_LIMIT_REACHED
