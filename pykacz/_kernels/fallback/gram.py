"""The Gram matrix of narrow or sparse rows, added to a dense triangle."""

import numpy as np
from scipy.linalg import blas

from ..._support import Array
from .matrix import Matrix

# One call of `add_sparse_gram` takes at most this many rows, products and entries. Larger calls
# would spread the overhead of SciPy's arrays further, but their temporaries would take more memory.
# No benchmark is aimed at them.
_MOST_ROWS_IN_A_CALL = 2**14
_MOST_PRODUCTS_IN_A_CALL = 2**22
_MOST_ENTRIES_IN_A_CALL = 2**16


def add_narrow_gram(rows: Array, gram: Array) -> None:
    """Add rowsᵀ·rows to the upper triangle of `gram`, which is float64 and Fortran-ordered.

    The rows are real and C-ordered. The call cannot be interrupted, so pass only a few at a time.
    """
    blas.dsyrk(1.0, rows.T, 1.0, gram, overwrite_c=True)


def add_sparse_gram(
    A: Matrix, gram: Array, start: int, longest: int, long_rows: Array
) -> tuple[int, int]:
    """Add aᴴa to the upper triangle of `gram`, for some rows a of a CSR matrix from `start` on.

    A row with more than `longest` entries is not added, but written out in full to the next row of
    `long_rows`. Both arrays are in double precision, `gram` in Fortran order and `long_rows` in C
    order. Returns the row at which the next call should start, and how many long rows were written.
    """
    assert A.stored.indptr is not None
    lengths = np.diff(A.stored.indptr[start : start + _MOST_ROWS_IN_A_CALL + 1]).astype(np.int64)
    is_long = lengths > longest
    fits = np.cumsum(is_long) <= len(long_rows)
    fits &= np.cumsum(lengths) <= _MOST_ENTRIES_IN_A_CALL
    fits &= np.cumsum(np.where(is_long, 0, lengths**2)) <= _MOST_PRODUCTS_IN_A_CALL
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
