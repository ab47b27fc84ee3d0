"""A matrix that stays in its store, and is read a block of rows at a time for each pass."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._input.stores import COPIES_WHILE_READING, Store, largest_entry, stacked
from .._kernels.interface import Backend
from .._kernels.stored import Stored
from .._support import Array
from .._support.cached import cached_property
from .._support.scaling import shifted, shifted_number
from .deadline import Deadline
from .linear_map import GivenMatrix, Listing, spread
from .pass_watch import report_pass
from .stored_matrix import StoredMatrix, scaled_rows

# Nominal seconds to read a byte, as from a fast disk or through a decompressor, and a block.
_SECONDS_PER_BYTE, _SECONDS_PER_BLOCK = 2e-9, 1e-3
# A factor takes a pass to make, and its answer about two more to refine.
_PASSES_OF_A_FACTOR = 3
_SAMPLED_ROWS, _MOST_SAMPLED_ENTRIES = 64, 2**17
# A block is worked on in slabs of this many entries, which stay in the cache between two products.
_ENTRIES_IN_A_SLAB = 2**16
_NO_LIMIT = Deadline()


class _Reading(NamedTuple):
    """What is done to each block as it is read. It travels to Dask's workers."""

    dtype: np.dtype
    exponent: int

    def prepared(self, first_row: int, block: Any, scales: Array | None) -> tuple[float, Any]:
        """The largest entry as it is stored, and the block as the matrix has it."""
        largest = largest_entry(block, first_row)
        stored = as_stored(block)
        data = shifted(stored.data.astype(self.dtype, copy=False), -self.exponent)
        block = stored._replace(data=data).as_array()
        return largest, block if scales is None else scaled_rows(block, scales)


class _Seen:
    """What the passes have found so far. All the views of one store share it."""

    largest, is_complete = 0.0, False


class ChunkedMatrix(GivenMatrix):
    """The store holds 2**`exponent` times this matrix. Each block is checked as it is read."""

    fuses_products = has_dear_passes = True

    def __init__(self, store: Store, dtype: np.dtype, backend: Backend) -> None:
        self.store, self._backend, self.dtype = store, backend, dtype
        (self.m, self.n), self.entries, self.is_sparse = store.shape, store.entries, store.is_sparse
        self.pass_seconds = _SECONDS_PER_BYTE * store.nbytes + _SECONDS_PER_BLOCK * store.count
        memory = COPIES_WHILE_READING / 2 * store.block_bytes
        self.listing = Listing(_PASSES_OF_A_FACTOR * self.pass_seconds, memory)
        self._reading, self._seen = _Reading(dtype, 0), _Seen()
        self._scales: Array | None = None
        self._seen.largest, self._rows_as_stored = store.apply(store.count // 2, _sampled_rows)
        self._take_sample()

    def _take_sample(self) -> None:
        rows = self._reading.prepared(0, self._rows_as_stored, None)[1]
        self.sampled = StoredMatrix(as_stored(rows), self._backend, 1)
        self.sample = self.sampled.sample

    def _view(self) -> "ChunkedMatrix":
        view = copy.copy(self)
        view.__dict__.pop("row_weights", None)
        return view

    def rescaled(self, exponent: int) -> "ChunkedMatrix":
        """This matrix over 2**exponent."""
        view = self._view()
        view._reading = _Reading(self.dtype, self._reading.exponent + exponent)
        view._take_sample()
        return view

    def weighted(self, scales: Array) -> "ChunkedMatrix":
        """This matrix with each row times its scale, for passes. It keeps the unscaled sample."""
        view = self._view()
        view._scales = scales.astype(np.finfo(self.dtype).dtype, copy=False)
        return view

    @property
    def is_checked(self) -> bool:
        return self._seen.is_complete

    def largest_seen(self) -> float:
        """The largest entry that has been read. If that is 0, the rest of A is read first."""
        if not (self._seen.largest or self._seen.is_complete):
            self.fold(_nothing, _first)
        return shifted_number(self._seen.largest, -self._reading.exponent)

    def fold(
        self,
        step: Callable[..., tuple[Any, Any]],
        merge: Callable[[Any, Any], Any],
        vectors: Sequence[Array | None] = (),
        deadline: Deadline = _NO_LIMIT,
    ) -> tuple[Any, list[Any]]:
        """As `Store.fold`, with `step(total, block, *parts)`. Both functions have to pickle."""

        def tick(share: float) -> None:
            deadline.check()
            report_pass(min(share, 0.999))

        (largest, total), outputs = self.store.fold(
            functools.partial(_step, self._reading, step),
            functools.partial(_merge, merge),
            [self._scales, *vectors],
            tick,
        )
        self._seen.largest, self._seen.is_complete = largest, True
        report_pass(1.0)
        return total, outputs

    def block(self, k: int) -> Any:
        """Block k of the store, in this process."""
        start, stop = self.store.edges[k : k + 2]
        scales = None if self._scales is None else self._scales[start:stop]
        largest, block = self._reading.prepared(start, self.store.read(k), scales)
        self._seen.largest = max(self._seen.largest, largest)
        report_pass(stop / self.m)
        return block

    def blocks(self, height: int) -> Iterator[Any]:
        for k in range(self.store.count):
            stored = as_stored(self.block(k))
            for start in range(0, stored.shape[0], height):
                yield stored.span(start, min(start + height, stored.shape[0])).as_array()
            del stored  # before the next block is read

    def products(
        self,
        x: Array | None,
        b: Array | None,
        r: Array | None,
        total: Array | None,
        row_factors: Array | None = None,
        deadline: Deadline = _NO_LIMIT,
    ) -> Any:
        """Fills r with b − Ax, or Ax without b, and `total` with Aᴴr. Without x it is Aᴴb.

        The vectors may have a column for each right-hand side. Returns the squared norms of r.
        """
        step = functools.partial(_products, x, total is not None)
        (summed, squares), outputs = self.fold(step, _add_pairs, (b, row_factors), deadline)
        if r is not None:
            np.concatenate(outputs, out=r)
        if total is not None:
            total[:] = summed
        return squares

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        return float(self.products(x, b, r, None))

    def adjoint(self, r: Array, total: Array) -> None:
        self.products(None, r, None, total)

    def normal(
        self, x: Array, b: Array | None, r: Array, total: Array, row_factors: Array | None = None
    ) -> float:
        return float(self.products(x, b, r, total, row_factors))

    def _sums(self, power: int, row_scales: Array | None = None) -> tuple[Array, Array]:
        """Those of |aᵢⱼ|**power, along each row and along each column."""
        columns, rows = self.fold(functools.partial(_sums, power), np.add, (row_scales,))
        return np.concatenate(rows), columns

    def absolute_sums(self) -> tuple[Array, Array]:
        return self._sums(1)

    def column_weights(self, row_scales: Array | None = None) -> Array:
        return self._sums(2, row_scales)[1]

    @cached_property
    def row_weights(self) -> Array:
        """The squared row norms."""
        return self._sums(2)[0]

    def weights_at(self, rows: Array) -> Array:
        return np.full(len(rows), sum(self.sample) / len(self.sample))

    def rows_at(self, rows: Array) -> Any:
        """For rows in ascending order."""
        is_wanted = np.zeros(self.m, bool)
        is_wanted[rows] = True
        return stacked(self.fold(_wanted_rows, _first, (is_wanted,))[1])


def as_stored(block: Any) -> Stored:
    if sparse.issparse(block):
        return Stored.from_csr(block)
    return Stored(block, None, None, block.shape)


def _step(
    reading: _Reading,
    step: Callable[..., tuple[Any, Any]],
    earlier: Any,
    first_row: int,
    block: Any,
    scales: Array | None,
    *parts: Any,
) -> tuple[Any, Any]:
    largest, block = reading.prepared(first_row, block, scales)
    largest_before, total = earlier or (0.0, None)
    total, output = step(total, block, *parts)
    return (max(largest, largest_before), total), output


def _merge(merge: Callable[[Any, Any], Any], one: Any, other: Any) -> Any:
    return max(one[0], other[0]), merge(one[1], other[1])


def _first(one: Any, other: Any) -> Any:
    return one


def _add_pairs(one: Any, other: Any) -> Any:
    return one[0] + other[0], one[1] + other[1]


def _nothing(total: None, block: Any) -> tuple[None, None]:
    return None, None


def _wanted_rows(total: None, block: Any, is_wanted: Array) -> tuple[None, Any]:
    return None, block[np.flatnonzero(is_wanted)]


def _sampled_rows(first_row: int, block: Any) -> tuple[float, Any]:
    affordable = max(_MOST_SAMPLED_ENTRIES * block.shape[0] // max(block.size, 1), 3)
    rows = spread(min(_SAMPLED_ROWS, affordable), block.shape[0])
    return largest_entry(block, first_row), block[rows]


def _slabs(block: Any) -> Iterator[tuple[slice, Any]]:
    """Its rows in double precision, and their places."""
    stored, m = as_stored(block), block.shape[0]
    # Each slab of a sparse block also costs a pass over x, so it has at least as many entries.
    height = 1 + max(_ENTRIES_IN_A_SLAB, block.shape[1]) * m // max(block.size, 1)
    for start in range(0, m, height):
        slab = stored.span(start, min(start + height, m))
        data = slab.data.astype(np.promote_types(slab.dtype, float), copy=False)
        yield slice(start, start + height), slab._replace(data=data).as_array()


def _products(
    x: Array | None,
    wants_total: bool,
    earlier: Any,
    block: Any,
    b: Any,
    row_factors: Array | None,
) -> tuple[Any, Array | None]:
    (total, squares), pieces = earlier or (0.0, 0.0), []
    for rows, slab in _slabs(block):
        if x is None:
            r = b[rows]
        else:
            r = slab @ x if b is None else b[rows] - slab @ x
            squares = squares + np.einsum("i...,i...->...", r.conj(), r).real
            pieces.append(r)
        if wants_total:
            weighted = r if row_factors is None else (r.T * row_factors[rows]).T
            total = total + (slab.T @ weighted.conj()).conj()
    return (total, squares), np.concatenate(pieces) if pieces else None


def _sums(power: int, columns: Any, block: Any, row_scales: Array | None) -> tuple[Array, Array]:
    pieces, columns = [], 0.0 if columns is None else columns
    for rows, slab in _slabs(block):
        if row_scales is not None:
            slab = scaled_rows(slab, row_scales[rows])
        stored = as_stored(slab)
        sizes = stored._replace(data=np.abs(stored.data) ** power).as_array()
        pieces.append(sizes @ np.ones(sizes.shape[1]))
        columns = columns + sizes.T @ np.ones(sizes.shape[0])
    return columns, np.concatenate(pieces)
