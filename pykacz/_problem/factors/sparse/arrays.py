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
MOST_ROWS_OR_COLUMNS = 2**31 - 8
# The CSR array of an A with up to this many entries is kept, because SciPy takes longer to build it
# than a small A takes to factor. A larger value would keep larger copies alive. The `matrices`
# benchmark shows it, on young1c.
_MOST_KEPT_ENTRIES = 2**16
# `patterns` reads a larger A in blocks of about this many entries. Larger blocks take more memory,
# and smaller ones more calls. The `real` benchmark runs it, on deltaX.
_ENTRIES_IN_A_PATTERN_BLOCK = 2**20


def as_csr(problem: Problem) -> Any:
    """Return all of A as a CSR array in double precision.

    The array may share the caller's memory, so it must not be changed.
    """
    if problem.total_entries <= _MOST_KEPT_ENTRIES:
        return kept_for_matrix(problem, as_csr, lambda: _build_csr(problem))
    return _build_csr(problem)


def _build_csr(problem: Problem) -> Any:
    A = whole(problem.matrix)
    A = A if isinstance(A, sparse.csr_array) else sparse.csr_array(A)
    if A.dtype == factor_dtype(problem):
        return A
    return with_entries(A, A.data.astype(factor_dtype(problem)))


def patterns(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """Yield the column indices and the row pointers of A, for one block of rows at a time."""
    is_small = problem.total_entries <= _MOST_KEPT_ENTRIES
    height = 1 + _ENTRIES_IN_A_PATTERN_BLOCK * problem.m // max(problem.total_entries, 1)
    for block in [as_csr(problem)] if is_small else problem.matrix.blocks(height):
        # A sparse A can have a dense penalty below it.
        rows = sparse.csr_array(block) if isinstance(block, np.ndarray) else block
        yield rows.indices, rows.indptr


def with_entries(A: Any, data: Array) -> Any:
    """Return a CSR array with the pattern of A and the values `data`.

    SciPy's own conversions would sort A in place, and A may be the caller's.
    """
    return sparse.csr_array((data, A.indices, A.indptr), A.shape)


def entry_bytes(problem: Problem) -> int:
    """Return the bytes of one entry of a sparse factor: its value and its 32-bit index."""
    return factor_dtype(problem).itemsize + 4


def norms_of(block: Array) -> Array:
    """Return the norm of each column of a 2-D block."""
    return np.sqrt(np.einsum("ij,ij->j", block, block.conj()).real)


def safe_norms_of(block: Array) -> Array:
    """As `norms_of`, but right even if the squares underflow.

    A norm that underflowed to zero would let a proof claim too much.
    """
    return np.array([linalg.norm(column, check_finite=False) for column in block.T], float)


def one_for_each(vectors: Array, values: Array) -> Any:
    """Return the array `values` if `vectors` is a block, and its only number if it is a vector."""
    return values if vectors.ndim == 2 else float(values[0])


def blas_product(matrix: Array, block: Array, is_adjoint: bool = False) -> Array:
    """Return matrix·block, or matrixᴴ·block, for dense arrays.

    This calls SciPy's BLAS. `@` would call NumPy's, whose threads would compete with SciPy's.
    """
    gemm, gemv = linalg.get_blas_funcs(("gemm", "gemv"), (matrix, block))
    if block.shape[1] == 1 and matrix.size:
        return gemv(1, matrix, block[:, 0], trans=2 * is_adjoint)[:, None]
    return gemm(1, matrix, block, trans_a=2 * is_adjoint)


def adjoint_times(A: Any, block: Array) -> Array:
    """Return Aᴴ·block for a sparse A, without making a conjugated copy of A."""
    return (A.T @ block.conj()).conj()
