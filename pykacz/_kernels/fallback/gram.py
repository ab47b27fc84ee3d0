"""The Gram matrix of narrow or sparse rows, added to a dense triangle."""

import numpy as np
from scipy.linalg import blas

from ..._support import Array
from .matrix import Matrix

# A slice has at most this many rows and products. Larger slices would spread the overhead of
# SciPy's arrays further, but their temporaries would take more memory.
_ROWS_IN_A_SLICE, _PRODUCTS_IN_A_SLICE, _ENTRIES_IN_A_SLICE = 2**14, 2**22, 2**16


def add_narrow_gram(rows: Array, gram: Array) -> None:
    """Add rowsᵀ·rows to the upper triangle of `gram`, which is float64 and Fortran-ordered.

    The rows are real and C-ordered. The caller passes few enough to be done within a slice.
    """
    blas.dsyrk(1.0, rows.T, 1.0, gram, overwrite_c=True)


def add_sparse_gram(
    A: Matrix, gram: Array, start: int, longest: int, long_rows: Array
) -> tuple[int, int]:
    """Add aᴴa to the upper triangle of `gram` for a slice of the rows a of a CSR matrix.

    The slice begins at `start`. A row with more than `longest` entries is not added, but written
    out in full to the next row of `long_rows`. Both arrays are in double precision, `gram` in
    Fortran order and `long_rows` in C order. Returns the row at which the next slice begins, and
    how many long rows were written.
    """
    assert A.stored.indptr is not None
    lengths = np.diff(A.stored.indptr[start : start + _ROWS_IN_A_SLICE + 1]).astype(np.int64)
    is_long = lengths > longest
    fits = np.cumsum(is_long) <= len(long_rows)
    fits &= np.cumsum(lengths) <= _ENTRIES_IN_A_SLICE
    fits &= np.cumsum(np.where(is_long, 0, lengths**2)) <= _PRODUCTS_IN_A_SLICE
    fits[:1] = True
    stop = start + int(np.count_nonzero(fits))
    rows, is_long = A.stored.span(start, stop).as_array(), is_long[: stop - start]
    if rows.dtype != gram.dtype:
        rows.data = rows.data.astype(gram.dtype)
    count = int(np.count_nonzero(is_long))
    if count:
        (rows if is_long.all() else rows[is_long]).toarray(out=long_rows[:count])
    if count < len(is_long):
        rows = rows[~is_long] if count else rows
        product = (rows.conj(copy=False).T @ rows).tocoo(copy=False)
        is_upper = product.row <= product.col
        with np.errstate(all="ignore"):
            gram[product.row[is_upper], product.col[is_upper]] += product.data[is_upper]
    return stop, count
