"""Matrices that are read a block of rows at a time: HDF5 datasets, Zarr arrays and their like."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._support import Array
from .._support.scaling import first_not_finite, largest_part
from .arrays import converted, not_finite, working_dtype
from .matrix import check_matrix
from .settings import Settings

# Blocks of this many bytes repay the call that reads them. Larger ones only take more memory.
_USUAL_BLOCK, _LEAST_BLOCK = 2**23, 2**16
# A store that decompresses a block holds about this many copies of it meanwhile.
COPIES_WHILE_READING = 3

# `step(total, first_row, block, *parts)` works on one block. It gets the total of earlier blocks or
# None, and the block's part of each vector. It returns the new total, and any output for its rows.
Step = Callable[..., tuple[Any, Any]]
# It is called often, with the share of the rows that are done, and may raise to end the pass.
Tick = Callable[[float], None]


class Store:
    """The caller's array `source`, in blocks of rows. Block k is edges[k]:edges[k + 1]."""

    is_sparse = False
    is_remote = False  # its blocks may be worked on in other processes

    def __init__(self, source: Any, settings: Settings) -> None:
        self.source, self.dtype = source, working_dtype(np.dtype(source.dtype))
        self.shape = m, n = int(source.shape[0]), int(source.shape[1])
        self.entries = m * n  # an estimate, if it is sparse
        height = _block_height(source, n * wide_size(self.dtype), settings.max_memory)
        self.edges = [*range(0, m, height), m]

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @property
    def nbytes(self) -> int:
        """In memory and in double precision, to which b may convert it."""
        return self.entries * (wide_size(self.dtype) + 8 * self.is_sparse)

    @property
    def block_bytes(self) -> float:
        return self.nbytes * int(np.diff(self.edges).max()) / self.shape[0]

    def read(self, k: int) -> Any:
        """Block k, as `checked_block` gives it."""
        start, stop = self.edges[k : k + 2]
        return checked_block(self.source[start:stop], (stop - start, self.shape[1]), self.dtype)

    def apply(self, k: int, function: Callable[[int, Any], Any]) -> Any:
        """`function(first_row, block)` of block k, worked out where the block lives."""
        return function(self.edges[k], self.read(k))

    def fold(
        self, step: Step, merge: Callable[[Any, Any], Any], vectors: Sequence[Any], tick: Tick
    ) -> tuple[Any, list[Any]]:
        """One pass. Returns the total, and each block's output.

        A store that works on several blocks at once joins their totals with `merge`.
        """
        total, outputs = None, []
        for k, rows in enumerate(self.spans()):
            tick(rows.start / self.shape[0])
            total, output = step(total, rows.start, self.read(k), *parts_of(vectors, rows))
            outputs.append(output)
        return total, outputs

    def spans(self) -> Iterator[slice]:
        return itertools.starmap(slice, itertools.pairwise(self.edges))

    def load(self, tick: Tick) -> Any:
        """All of the matrix, as an array or a CSR array."""
        whole = np.empty(self.shape, self.dtype)
        for k, rows in enumerate(self.spans()):
            tick(rows.start / self.shape[0])
            whole[rows] = self.read(k)
        return whole


def parts_of(vectors: Sequence[Any], rows: slice) -> list[Any]:
    return [None if vector is None else vector[rows] for vector in vectors]


def wide_size(dtype: np.dtype) -> int:
    return np.promote_types(dtype, float).itemsize


def _block_height(source: Any, row_bytes: int, max_memory: float) -> int:
    """Whole chunks, so that none is decompressed twice, unless one chunk is already too large."""
    chunk = 1
    with contextlib.suppress(TypeError, IndexError):  # a contiguous dataset has no chunks
        chunk = max(int(source.chunks[0]), 1)
    usual = max(min(max_memory / (3 * COPIES_WHILE_READING), _USUAL_BLOCK), _LEAST_BLOCK)
    most = max(max_memory / COPIES_WHILE_READING, _LEAST_BLOCK)
    if chunk * row_bytes <= most:
        return chunk * max(int(usual // (chunk * row_bytes)), 1)
    return math.ceil(chunk / math.ceil(chunk * row_bytes / most))


def checked_block(raw: Any, shape: tuple[int, int], dtype: np.dtype) -> Any:
    """A C-ordered array or a CSR array of that type. It may be the caller's own memory."""
    # This also runs on Dask's workers, which need not have the compiled backend.
    stored = check_matrix(raw, Settings(0.0, "python", 1, math.inf))
    if stored.shape != shape:
        raise ValueError(f"A gave a block of shape {stored.shape} where {shape} was expected")
    if stored.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("A gave a block of complex numbers, but A.dtype is real")
    return stored._replace(data=converted(stored.data, dtype)).as_array()


def largest_entry(block: Any, first_row: int) -> float:
    """The largest real or imaginary part. It refuses NaN and infinity."""
    data = block.data if sparse.issparse(block) else block
    if math.isfinite(largest := largest_part(data)):
        return largest
    entry = first_not_finite(data)
    if sparse.issparse(block):
        row, column = np.searchsorted(block.indptr, entry, "right") - 1, block.indices[entry]
    else:
        row, column = divmod(entry, block.shape[1])
    raise not_finite("A", (first_row + int(row), int(column)), data.flat[entry])


def stacked(blocks: Sequence[Any]) -> Array | sparse.csr_array:
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate(blocks)
