"""Small operations on sparse matrices and on blocks of vectors, which the sparse factors share."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ...._support import Array
from ...problem import Problem
from ..costs import factor_dtype
from ..row_side import whole
from .kept import kept_for_matrix

# The kernels number rows and columns in 32 bits, and need a little room above the last one.
MOST_LINES = 2**31 - 8
# Listing the rows of A takes SciPy longer than factorising a small A. A large copy is not kept.
_MOST_KEPT_ENTRIES = 2**16
_ENTRIES_IN_A_BLOCK = 2**20


def rows_of(problem: Problem) -> Any:
    """All of A as a CSR array in double precision. It may be the caller's, so it is read-only."""
    if problem.total_entries <= _MOST_KEPT_ENTRIES:
        return kept_for_matrix(problem, rows_of, lambda: _rows_of(problem))
    return _rows_of(problem)


def _rows_of(problem: Problem) -> Any:
    A = whole(problem.matrix)
    A = A if isinstance(A, sparse.csr_array) else sparse.csr_array(A)
    if A.dtype == factor_dtype(problem):
        return A
    return with_entries(A, A.data.astype(factor_dtype(problem)))


def patterns(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """The indices and row pointers of A, a block of rows at a time."""
    is_small = problem.total_entries <= _MOST_KEPT_ENTRIES
    height = 1 + _ENTRIES_IN_A_BLOCK * problem.m // max(problem.total_entries, 1)
    for block in [rows_of(problem)] if is_small else problem.matrix.blocks(height):
        # A sparse A can have a dense penalty below it.
        rows = sparse.csr_array(block) if isinstance(block, np.ndarray) else block
        yield rows.indices, rows.indptr


def with_entries(A: Any, data: Array) -> Any:
    """A CSR array with the pattern of A. SciPy's own conversions would sort A in place."""
    return sparse.csr_array((data, A.indices, A.indptr), A.shape)


def entry_bytes(problem: Problem) -> int:
    """A value of a factor, and its 32-bit index."""
    return factor_dtype(problem).itemsize + 4


def lengths(block: Array) -> Array:
    """The norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", block, block.conj()).real)


def safe_lengths(block: Array) -> Array:
    """As `lengths`, also where the squares would underflow and make a proof claim too much."""
    return np.array([linalg.norm(column, check_finite=False) for column in block.T], float)


def one_for_each(vectors: Array, values: Array) -> Any:
    """An array for a block of vectors, and a number for a single vector."""
    return values if vectors.ndim == 2 else float(values[0])


def product(matrix: Array, block: Array, is_adjoint: bool = False) -> Array:
    """By SciPy's BLAS, since `@` would wake the threads of NumPy's beside those."""
    gemm, gemv = linalg.get_blas_funcs(("gemm", "gemv"), (matrix, block))
    if block.shape[1] == 1 and matrix.size:
        return gemv(1, matrix, block[:, 0], trans=2 * is_adjoint)[:, None]
    return gemm(1, matrix, block, trans_a=2 * is_adjoint)


def adjoint_times(A: Any, block: Array) -> Array:
    """Aᴴ·block for a sparse A, without a conjugated copy of A."""
    return (A.T @ block.conj()).conj()
