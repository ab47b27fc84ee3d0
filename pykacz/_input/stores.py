"""Stores: matrices that are read a block of rows at a time, such as HDF5 datasets and Zarr arrays.

A chunk is the unit in which the caller's library keeps the array. A block is the range of rows that
is read at once here, and usually consists of whole chunks.
"""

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

# The size of a block, if the chunks and `max_memory` allow it. Larger blocks take more memory, and
# smaller ones spend more time on the calls that read them. `python -m benchmarks.chunks` shows both
# the time and the memory.
_USUAL_BLOCK_BYTES = 2**23
# A small `max_memory` does not push the size of a block below this.
_LEAST_BLOCK_BYTES = 2**16
# Reading a block of the usual size takes at most one part in this many of `max_memory`.
_MEMORY_PARTS = 3
# A store holds about this many copies of a block while it decompresses the block. A smaller value
# risks exceeding `max_memory`, and a larger one makes blocks needlessly small.
# tests/data/test_stores.py checks the memory.
COPIES_WHILE_READING = 3

# `step(total, first_row, block, *parts)` works on one block. `total` is what the earlier blocks
# have added up to, or None. `parts` are the block's rows of each vector. It returns the new total,
# and any output that belongs to the block's rows.
Step = Callable[..., tuple[Any, Any]]
# A function that is called often during a pass, with the fraction of the pass that is done. It may
# raise an exception to end the pass.
OnProgress = Callable[[float], None]


class Store:
    """The caller's array `source`, cut into blocks. Block k is the rows edges[k]:edges[k + 1]."""

    is_sparse = False
    is_remote = False  # whether its blocks may be worked on in other processes

    def __init__(self, source: Any, settings: Settings) -> None:
        self.source, self.dtype = source, working_dtype(np.dtype(source.dtype))
        self.shape = m, n = int(source.shape[0]), int(source.shape[1])
        self.entries = m * n  # a sparse `DaskStore` has an estimate here
        height = _block_height(source, n * wide_size(self.dtype), settings.max_memory)
        self.edges = [*range(0, m, height), m]

    @property
    def count(self) -> int:
        """The number of blocks."""
        return len(self.edges) - 1

    @property
    def nbytes(self) -> int:
        """The bytes that the loaded matrix would take in double precision, which b may call for."""
        return self.entries * (wide_size(self.dtype) + 8 * self.is_sparse)

    @property
    def block_bytes(self) -> float:
        """The bytes of the largest block, counted as in `nbytes`."""
        return self.nbytes * int(np.diff(self.edges).max()) / self.shape[0]

    def read(self, k: int) -> Any:
        """Block k, as a checked C-ordered array or CSR array."""
        start, stop = self.edges[k : k + 2]
        return checked_block(self.source[start:stop], (stop - start, self.shape[1]), self.dtype)

    def apply(self, k: int, function: Callable[[int, Any], Any]) -> Any:
        """`function(first_row, block)` for block k, computed where the block lives."""
        return function(self.edges[k], self.read(k))

    def fold(
        self,
        step: Step,
        merge: Callable[[Any, Any], Any],
        vectors: Sequence[Any],
        on_progress: OnProgress,
    ) -> tuple[Any, list[Any]]:
        """Run `step` on every block. Return the total, and the list of the blocks' outputs.

        A store that works on several blocks at once joins their totals with `merge`. This class
        reads the blocks in turn, and does not need `merge`.
        """
        total, outputs = None, []
        for k, rows in enumerate(self.spans()):
            on_progress(rows.start / self.shape[0])
            total, output = step(total, rows.start, self.read(k), *parts_of(vectors, rows))
            outputs.append(output)
        return total, outputs

    def spans(self) -> Iterator[slice]:
        """The slice of rows of each block."""
        return itertools.starmap(slice, itertools.pairwise(self.edges))

    def load(self, on_progress: OnProgress) -> Any:
        """All of the matrix, as an array or a CSR array."""
        whole = np.empty(self.shape, self.dtype)
        for k, rows in enumerate(self.spans()):
            on_progress(rows.start / self.shape[0])
            whole[rows] = self.read(k)
        return whole


def parts_of(vectors: Sequence[Any], rows: slice) -> list[Any]:
    return [None if vector is None else vector[rows] for vector in vectors]


def wide_size(dtype: np.dtype) -> int:
    """The bytes of one number of this type, once it is widened to double precision."""
    return np.promote_types(dtype, float).itemsize


def _block_height(source: Any, row_bytes: int, max_memory: float) -> int:
    """The number of rows in a block.

    A block is made of whole chunks, so that no chunk is decompressed twice. But if one row of
    chunks is already too large for `max_memory`, it is cut into equal parts.
    """
    chunk = 1
    with contextlib.suppress(TypeError, IndexError):  # a contiguous dataset has no chunks
        chunk = max(int(source.chunks[0]), 1)
    affordable = max_memory / (_MEMORY_PARTS * COPIES_WHILE_READING)
    usual = max(min(affordable, _USUAL_BLOCK_BYTES), _LEAST_BLOCK_BYTES)
    most = max(max_memory / COPIES_WHILE_READING, _LEAST_BLOCK_BYTES)
    if chunk * row_bytes <= most:
        return chunk * max(int(usual // (chunk * row_bytes)), 1)
    return math.ceil(chunk / math.ceil(chunk * row_bytes / most))


def checked_block(raw: Any, shape: tuple[int, int], dtype: np.dtype) -> Any:
    """What a store returned, as a C-ordered array or a CSR array of the expected shape and type.

    The result may be the caller's own memory. Its values are checked by `largest_entry`.
    """
    # This also runs on Dask's workers, which need not have the compiled backend.
    stored = check_matrix(raw, Settings(0.0, "python", 1, math.inf))
    if stored.shape != shape:
        raise ValueError(f"A gave a block of shape {stored.shape} where {shape} was expected")
    if stored.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("A gave a block of complex numbers, but A.dtype is real")
    return stored._replace(data=converted(stored.data, dtype)).as_array()


def largest_entry(block: Any, first_row: int) -> float:
    """The largest magnitude of a real or imaginary part in a block.

    A NaN or an infinity raises a ValueError, which uses `first_row` to name the row of A.
    """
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
    """The blocks, one below another. The result is CSR if any block is sparse."""
    if any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.concatenate(blocks)
