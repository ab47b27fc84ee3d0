"""The two ways to compute rows of the Gram matrix, with their estimated costs.

Row i of the table is A·aᵢᴴ. `DenseProducts` and `SparseProducts` have the same interface:
`fill_rows` computes any few rows for the cache, and `extend` fills the whole table one *panel* of
consecutive rows at a time.
"""

import math

import numpy as np

from ..._kernels.interface.matrix import PANEL_BYTES
from ..._support import Array
from ..._support.cached import cached_property
from .nonempty_rows import NonemptyRows

# A call of the BLAS cannot be interrupted, so none has more than this many multiplications. Larger
# calls are more efficient, but delay Ctrl-C and `max_time`. The `greedy` benchmark shows the cost
# of smaller ones.
_MOST_PRODUCT_WORK = 2e9
# The same limit for the sparse products, in estimated seconds for one call of `extend`. No
# benchmark shows it.
_SPARSE_PANEL_SECONDS = 0.02
# The most rows in a panel of a complex A, and in a piece of the table that is mirrored at once.
# More rows would take more working memory, and fewer would take more calls. No benchmark shows it.
_MOST_ROWS_IN_A_PANEL = 512
# The most Gram rows in one fetch for the cache. With more, a run computes more rows that it never
# uses. With fewer, it takes more passes over A. No benchmark shows it.
_MOST_ROWS_IN_A_FETCH = 48
# NumPy's own working memory for a product of arrays that are not contiguous.
_NUMPY_BUFFER_ENTRIES = 128 * 128

# These belong to the cost model of `strategies.py`, and also decide between the two ways. Values
# that are too large make a run shun the Gram matrix, and values that are too small make it build
# one in vain. The `greedy` benchmark shows them.
_MULTIPLY_SECONDS = 3.5e-11  # for one multiplication in the BLAS
_PACK_SECONDS = 1e-9  # for the BLAS to read and rearrange one entry of A, once in each call
_COPY_SECONDS = 2e-9  # for one entry of a dense copy
_SPARSE_ENTRY_SECONDS = 3e-9  # to multiply one entry of a sparse A by `rows_at_once` numbers


class DenseProducts:
    """Computes Gram rows with the BLAS. A sparse A is first copied, without its empty columns."""

    rows_at_once: int  # the most rows for one call of `fill_rows`
    memory: int  # bytes of working memory
    setup_seconds: float  # once
    row_seconds: float  # for each Gram row
    fetch_seconds: float  # for each call of `fill_rows`, however few rows it has

    def __init__(self, rows: NonemptyRows) -> None:
        self._rows, stored = rows, rows.stored
        m, n = rows.m, len(rows.columns) if stored.is_sparse else rows.n
        self._panel_rows = int(
            max(8, min(_MOST_ROWS_IN_A_PANEL, _MOST_PRODUCT_WORK // max(m * n, 1)))
        )
        self.rows_at_once = min(self._panel_rows, _MOST_ROWS_IN_A_FETCH)
        copied = m * n if stored.is_sparse else 0
        taken = self._panel_rows if stored.data.dtype.kind == "c" else self.rows_at_once
        self.memory = stored.data.itemsize * (
            copied + n * min(m, taken) + min(m * m, _NUMPY_BUFFER_ENTRIES)
        )
        self.setup_seconds, self.row_seconds = _COPY_SECONDS * copied, _MULTIPLY_SECONDS * m * n
        self.fetch_seconds = _PACK_SECONDS * m * n

    @cached_property
    def _dense(self) -> Array:
        rows = self._rows
        if rows.stored.is_sparse:
            return rows.backend.dense_columns(rows.kernel, rows.columns)
        return rows.stored.data

    def fill_rows(self, rows: Array, out: Array) -> None:
        """out[k] = A·conj(A[rows[k]]), for at most `rows_at_once` rows."""
        taken = self._dense[rows]
        np.matmul(np.conjugate(taken, out=taken), self._dense.T, out=out)

    def panel_end(self, start: int) -> int:
        """The largest `stop` for a call of `extend` that begins at `start`."""
        if self._dense.dtype.kind == "c":
            return start + self._panel_rows  # a complex panel is copied, to conjugate it
        # The rows from start to stop take (stop² − start²)·n/2 multiplications. So the early panels
        # can be taller, and one large product is quicker than several small ones.
        return max(
            start + 8, int(math.sqrt(start**2 + 2 * _MOST_PRODUCT_WORK / self._dense.shape[1]))
        )

    def extend(self, table: Array, start: int, stop: int) -> None:
        """Complete table[:stop, :stop], given table[:start, :start]."""
        A = self._dense
        panel = A[start:stop].conj() if A.dtype.kind == "c" else A[start:stop]
        # For real A, NumPy sees that the diagonal block is symmetric and computes half of it.
        np.matmul(panel, A[start:stop].T, out=table[start:stop, start:stop])
        np.matmul(panel, A[:start].T, out=table[start:stop, :start])
        for first in range(0, start, _MOST_ROWS_IN_A_PANEL):
            columns = slice(first, min(first + _MOST_ROWS_IN_A_PANEL, start))
            mirrored = table[columns, start:stop]
            mirrored[:] = table[start:stop, columns].T
            if A.dtype.kind == "c":
                np.conjugate(mirrored, out=mirrored)


class SparseProducts:
    """Computes Gram rows from a sparse A itself.

    `rows_at_once` rows are written out in dense form, and one pass over A multiplies by them all.
    """

    setup_seconds = fetch_seconds = 0.0

    def __init__(self, rows: NonemptyRows) -> None:
        self._rows, data = rows, rows.stored.data
        self.rows_at_once = PANEL_BYTES // data.itemsize
        panel_seconds = (
            _SPARSE_ENTRY_SECONDS * data.size + _COPY_SECONDS * self.rows_at_once * rows.m
        )
        self._panel_rows = self.rows_at_once * int(1 + _SPARSE_PANEL_SECONDS / panel_seconds)
        self.memory = PANEL_BYTES * (2 * rows.m + rows.n + 1)
        self.row_seconds = panel_seconds / self.rows_at_once

    @cached_property
    def _buffers(self) -> tuple[Array, Array]:
        rows, dtype = self._rows, self._rows.stored.data.dtype
        return np.zeros((rows.n + 1, self.rows_at_once), dtype), np.empty(
            (rows.m, self.rows_at_once), dtype
        )

    def fill_rows(self, rows: Array, out: Array) -> None:
        self._rows.kernel.products_with(rows, *self._buffers)
        out[:] = self._buffers[1][:, : len(rows)].T

    def panel_end(self, start: int) -> int:
        return start + self._panel_rows

    def extend(self, table: Array, start: int, stop: int) -> None:
        scratch, products = self._buffers
        for first in range(start, stop, self.rows_at_once):
            end = min(first + self.rows_at_once, stop)
            self._rows.leading(end).products_with(np.arange(first, end), scratch, products[:end])
            columns = products[:end, : end - first]
            np.conjugate(columns, out=table[:end, first:end])
            table[first:end, :end] = columns.T


Products = DenseProducts | SparseProducts


def choose_products(rows: NonemptyRows) -> Products:
    """The way that has the lower cost for each Gram row."""
    dense = DenseProducts(rows)
    if rows.stored.is_sparse and (sparse := SparseProducts(rows)).row_seconds < dense.row_seconds:
        return sparse
    return dense
