"""The two ways to compute rows of the Gram matrix, A·aᵢᴴ, with their nominal costs."""

import math

import numpy as np

from ..._kernels.interface.matrix import PANEL_BYTES
from ..._support import Array
from ..._support.cached import cached_property
from .nonempty_rows import NonemptyRows

# A product cannot be interrupted, so none is larger than this many multiplications.
_MOST_PRODUCT_WORK = 2e9
_TALLEST_PANEL, _TALLEST_BATCH = 512, 48
_BUFFER_ENTRIES = 128 * 128  # NumPy's own, for arrays that are not contiguous
# Seconds for one multiplication in the BLAS, for the BLAS to pack an entry of A, for an entry of
# a dense copy, and for a sparse entry to meet a whole panel.
_MULTIPLY, _PACK, _COPY, _MEET_PANEL = 3.5e-11, 1e-9, 2e-9, 3e-9


class DenseProducts:
    """By the BLAS, on a dense copy of the nonempty columns if A is sparse."""

    batch: int
    memory: int
    setup_seconds: float
    row_seconds: float

    def __init__(self, rows: NonemptyRows) -> None:
        self._rows, stored = rows, rows.stored
        m, n = rows.m, len(rows.columns) if stored.is_sparse else rows.n
        self._height = int(max(8, min(_TALLEST_PANEL, _MOST_PRODUCT_WORK // max(m * n, 1))))
        self.batch = min(self._height, _TALLEST_BATCH)
        copied = m * n if stored.is_sparse else 0
        taken = self._height if stored.data.dtype.kind == "c" else self.batch
        self.memory = stored.data.itemsize * (
            copied + n * min(m, taken) + min(m * m, _BUFFER_ENTRIES)
        )
        self.setup_seconds, self.row_seconds = _COPY * copied, _MULTIPLY * m * n
        self.batch_seconds = _PACK * m * n

    @cached_property
    def _dense(self) -> Array:
        rows = self._rows
        if rows.stored.is_sparse:
            return rows.backend.dense_columns(rows.kernel, rows.columns)
        return rows.stored.data

    def fill_rows(self, rows: Array, out: Array) -> None:
        """out[k] = A·conj(A[rows[k]]), for at most `batch` rows."""
        taken = self._dense[rows]
        np.matmul(np.conjugate(taken, out=taken), self._dense.T, out=out)

    def panel_end(self, start: int) -> int:
        """How far one call of `extend` may go."""
        if self._dense.dtype.kind == "c":
            return start + self._height  # its panel is a copy
        # The first rows meet few others, and one large product is quicker than several.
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
        for first in range(0, start, _TALLEST_PANEL):
            columns = slice(first, min(first + _TALLEST_PANEL, start))
            mirrored = table[columns, start:stop]
            mirrored[:] = table[start:stop, columns].T
            if A.dtype.kind == "c":
                np.conjugate(mirrored, out=mirrored)


class SparseProducts:
    """By one pass over A for each panel of a few rows, which alone are made dense."""

    setup_seconds = batch_seconds = 0.0

    def __init__(self, rows: NonemptyRows) -> None:
        self._rows, data = rows, rows.stored.data
        self.batch = PANEL_BYTES // data.itemsize
        panel_seconds = _MEET_PANEL * data.size + _COPY * self.batch * rows.m
        self._height = self.batch * int(1 + 0.02 / panel_seconds)
        self.memory = PANEL_BYTES * (2 * rows.m + rows.n + 1)
        self.row_seconds = panel_seconds / self.batch

    @cached_property
    def _buffers(self) -> tuple[Array, Array]:
        rows, dtype = self._rows, self._rows.stored.data.dtype
        return np.zeros((rows.n + 1, self.batch), dtype), np.empty((rows.m, self.batch), dtype)

    def fill_rows(self, rows: Array, out: Array) -> None:
        self._rows.kernel.products_with(rows, *self._buffers)
        out[:] = self._buffers[1][:, : len(rows)].T

    def panel_end(self, start: int) -> int:
        return start + self._height

    def extend(self, table: Array, start: int, stop: int) -> None:
        scratch, products = self._buffers
        for first in range(start, stop, self.batch):
            end = min(first + self.batch, stop)
            self._rows.leading(end).products_with(np.arange(first, end), scratch, products[:end])
            columns = products[:end, : end - first]
            np.conjugate(columns, out=table[:end, first:end])
            table[first:end, :end] = columns.T


Products = DenseProducts | SparseProducts


def choose_products(rows: NonemptyRows) -> Products:
    dense = DenseProducts(rows)
    if rows.stored.is_sparse and (sparse := SparseProducts(rows)).row_seconds < dense.row_seconds:
        return sparse
    return dense
