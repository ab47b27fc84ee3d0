"""The sparse Gram matrix of a sparse matrix."""

from scipy import sparse

from ...._support import Array
from ...interface.sparse import Check, Compressed


def sparse_gram(A: Compressed, n: int, dense_columns: Array, check: Check) -> Compressed:
    """The rows of AᴴA, unsorted, given the rows of an A with n columns.

    `dense_columns` is int32, and names the columns that are quicker to multiply in dense form. Only
    the compiled twin uses it.
    """
    check()
    rows = A.as_rows(n)
    gram = sparse.csr_array(rows.T.conj(copy=False)) @ rows
    # With complex entries, rounding might cancel an entry and leave its mirror image.
    return Compressed.of(sparse.csr_array(gram + gram.T.conj()) / 2)
