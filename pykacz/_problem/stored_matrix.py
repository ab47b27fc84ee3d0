"""A matrix whose entries are in memory, or in a memory-mapped file."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.interface import Backend
from .._kernels.interface.matrix import PANEL_BYTES, Matrix
from .._kernels.interface.panels import Panels
from .._kernels.stored import Stored
from .._support import Array
from .._support.cached import cached_property
from .linear_map import GOLDEN_SECTION, GivenMatrix

# How many rows `sample` describes. More rows give surer estimates of the row norms, and add to the
# fixed cost of every call. The `overhead` benchmark shows that cost.
SAMPLED_ROWS = 64
# Where the sampled rows lie, as fractions of m. The spacing is uneven, as data is often periodic.
_SAMPLE_PLACES = np.sort(np.arange(SAMPLED_ROWS) * GOLDEN_SECTION % 1)
# The cost model of a pass. With larger values `auto` turns to a factor where iterating would be
# quicker, and with smaller ones it iterates for too long. The `real` and `auto` benchmarks show
# both mistakes.
_SECONDS_PER_DENSE_ENTRY = 3e-10
_SECONDS_PER_SPARSE_ENTRY = 6e-10
_SECONDS_PER_ROW = 2e-9
# `column_weights` reads A in kernel calls of this many entries, and Python sees Ctrl-C between the
# calls. More entries delay Ctrl-C, and fewer mean more calls. No benchmark isolates this;
# tests/problem/test_gram.py runs it with a small value.
_ENTRIES_PER_KERNEL_CALL = 2**24


class StoredMatrix(GivenMatrix):
    """A dense or CSR matrix. `stored` holds its arrays, and `own_kernel` runs its passes."""

    fuses_products = can_sweep = True

    def __init__(self, stored: Stored, backend: Backend, workers: int) -> None:
        self.stored, self._backend, self._workers = stored, backend, workers
        self.m, self.n = m, _ = stored.shape
        self.dtype, self.entries = stored.data.dtype, stored.data.size
        self.is_sparse = stored.is_sparse
        per_entry = _SECONDS_PER_SPARSE_ENTRY if self.is_sparse else _SECONDS_PER_DENSE_ENTRY
        self.pass_seconds = per_entry * self.entries + _SECONDS_PER_ROW * m
        self.own_kernel = backend.Matrix(*stored, workers)
        rows = (_SAMPLE_PLACES * m).astype(np.intp) if m > SAMPLED_ROWS else np.arange(m)
        self.sample = self.own_kernel.weights_of(rows).tolist()

    @property
    def kernel(self) -> Matrix:
        return self.own_kernel

    def panels(self) -> Panels:
        """A new kernel that takes several vectors through A in one pass.

        The kernel interleaves the vectors into one array, called a panel. It has scratch memory, so
        it serves only one call at a time.
        """
        return self._backend.Panels(self.own_kernel, PANEL_BYTES // self.dtype.itemsize)

    @cached_property
    def row_weights(self) -> Array:
        """The squared row norms."""
        with np.errstate(all="ignore"):
            return self.own_kernel.weights()

    def sweep(
        self, x: Array, b: Array, ranges: Array, lower: Array | None, upper: Array | None
    ) -> tuple[float, float, int]:
        return self.kernel.sweep(x, b, ranges, lower, upper)

    def column_weights(self, row_scales: Array | None = None) -> Array:
        weights = np.zeros(self.n)
        if row_scales is not None:
            row_scales = np.ascontiguousarray(row_scales, float)
        height = 1 + _ENTRIES_PER_KERNEL_CALL * self.m // max(self.entries, 1)
        with np.errstate(all="ignore"):
            for start in range(0, self.m, height):
                stop = min(start + height, self.m)
                self._backend.add_column_weights(self.own_kernel, start, stop, row_scales, weights)
        return weights

    def absolute_sums(self) -> tuple[Array, Array]:
        """The sums of |aᵢⱼ| along each row, and along each column."""
        return self._backend.absolute_sums(self.own_kernel)

    def blocks(self, height: int) -> Iterator[Any]:
        for start in range(0, self.m, height):
            yield self.stored.span(start, min(start + height, self.m)).as_array()

    def rows_at(self, rows: Array) -> Any:
        return self.stored.as_array()[rows]

    def weights_at(self, rows: Array) -> Array:
        return self.own_kernel.weights_of(rows)


def scaled_rows(block: Any, scales: Array) -> Any:
    """diag(scales)·block, as a new array or CSR array."""
    if isinstance(block, np.ndarray):
        return block * scales[:, None]
    data = block.data * np.repeat(scales, np.diff(block.indptr))
    return sparse.csr_array((data, block.indices, block.indptr), block.shape)
