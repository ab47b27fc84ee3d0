"""The arrays of a matrix that is held in memory, in the form that the kernels take."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._support import Array

# The entries in one of `Stored.pieces`, on average. Larger pieces would take fewer calls of NumPy,
# but their temporary copies would take more memory. No benchmark is aimed at it.
_ENTRIES_IN_A_PIECE = 2**16


class Stored(NamedTuple):
    """A matrix that has passed the input checks.

    A dense matrix has C-ordered 2-D `data`, and no `indices` or `indptr`. A sparse one is CSR. Its
    rows may be unsorted, but none repeats an index. The arrays may be the caller's own, so nothing
    may write to them or sort them.
    """

    data: Array
    indices: Array | None
    indptr: Array | None
    shape: tuple[int, int]

    @classmethod
    def from_csr(cls, matrix: Any) -> "Stored":
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def is_sparse(self) -> bool:
        return self.indices is not None

    def as_array(self) -> Any:
        """An ndarray or a csr_array over the same memory."""
        if not self.is_sparse:
            return self.data
        # The constructor would copy indices that fit a narrower type.
        matrix = sparse.csr_array(self.shape, dtype=self.data.dtype)
        matrix.data, matrix.indices, matrix.indptr = self.data, self.indices, self.indptr
        return matrix

    def span(self, start: int, stop: int) -> "Stored":
        """The rows from `start` up to `stop`, over the same memory."""
        shape = stop - start, self.shape[1]
        if self.indices is None or self.indptr is None:
            return Stored(self.data[start:stop], None, None, shape)
        entries = slice(self.indptr[start], self.indptr[stop])
        indptr = self.indptr[start : stop + 1] - self.indptr[start]
        return Stored(self.data[entries], self.indices[entries], indptr, shape)

    def pieces(self) -> Iterator[slice]:
        """Consecutive ranges of rows that cover the matrix, each small enough to copy."""
        m = self.shape[0]
        height = max(1, _ENTRIES_IN_A_PIECE * m // max(self.data.size, 1))
        return (slice(start, min(start + height, m)) for start in range(0, m, height))

    def entries_of(self, rows: Array) -> tuple[Array, Array]:
        """For some rows of a sparse matrix, the positions of all their entries in `data`.

        The second result tells, for each entry, the index in `rows` of the row that it belongs to.
        """
        assert self.indptr is not None
        ends = self.indptr[rows + 1]
        lengths = ends - self.indptr[rows]
        owners = np.repeat(np.arange(len(rows)), lengths)
        return (ends - lengths.cumsum())[owners] + np.arange(len(owners)), owners

    def position(self, entry: int) -> tuple[int, int]:
        """The row and column of an entry of `data.flat`."""
        if self.indices is None or self.indptr is None:
            return divmod(entry, self.shape[1])
        return int(np.searchsorted(self.indptr, entry, "right")) - 1, int(self.indices[entry])
