"""A matrix that stays in its store, such as an HDF5 file, and is read anew for each pass.

Each pass is a `fold`. A step function works on one block of rows at a time and builds up a total,
such as Aᴴr. Dask may run the steps in other processes, so the step functions at the end of this
module are plain functions that pickle.
"""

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
from .linear_map import GivenMatrix, Listing, spread_indices
from .pass_watch import report_pass
from .stored_matrix import SAMPLED_ROWS, StoredMatrix, scaled_rows

# The cost model of a pass: the estimated seconds to read a byte, as from a fast disk or through a
# decompressor, and to fetch a block. Larger values make `auto` factor sooner in order to save
# passes, and smaller ones make it iterate for longer. `python -m benchmarks.chunks` runs the code
# behind all the constants here.
_SECONDS_PER_BYTE = 2e-9
_SECONDS_PER_BLOCK = 1e-3
# The passes that are added to the cost of a factor: one to make it, and about two to refine x.
_PASSES_OF_A_FACTOR = 3
# The sample is `SAMPLED_ROWS` rows of the middle block. Long rows are fewer, so that the sample
# stays within the entries given here, down to the least number of rows. A larger sample tells more
# about A, and takes more memory for as long as the matrix lives.
_MOST_SAMPLED_ENTRIES = 2**17
_LEAST_SAMPLED_ROWS = 3
# A block is multiplied in slabs of rows with this many entries. A larger slab would leave the cache
# between the products Ax and Aᴴr, and a smaller one would spend more time in Python.
_ENTRIES_IN_A_SLAB = 2**16
_NO_DEADLINE = Deadline()


class _Reading(NamedTuple):
    """How each block is converted as it is read: to `dtype`, and divided by 2**exponent.

    This is apart from the matrix because it is sent to Dask's workers.
    """

    dtype: np.dtype
    exponent: int

    def prepared(self, first_row: int, block: Any, scales: Array | None) -> tuple[float, Any]:
        """The block's largest entry before scaling, and the converted block times any scales.

        A NaN or an infinity raises an error, which uses `first_row` to name the row.
        """
        largest = largest_entry(block, first_row)
        stored = as_stored(block)
        data = shifted(stored.data.astype(self.dtype, copy=False), -self.exponent)
        block = stored._replace(data=data).as_array()
        return largest, block if scales is None else scaled_rows(block, scales)


class _Seen:
    """The largest entry that has been read so far, and whether all of A has been read.

    The rescaled and the weighted views of one store share this object.
    """

    largest, is_complete = 0.0, False


class ChunkedMatrix(GivenMatrix):
    """The matrix in a `Store`, divided by a power of two if `rescaled` made it.

    Each block is checked for NaN and infinity as it is read, so the check needs no pass of its own.
    `sampled` is a `StoredMatrix` with a few rows of the middle block.
    """

    fuses_products = has_expensive_passes = True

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
        """A shallow copy over the same store, without the cached row norms."""
        view = copy.copy(self)
        view.__dict__.pop("row_weights", None)
        return view

    def rescaled(self, exponent: int) -> "ChunkedMatrix":
        """A view of this matrix divided by 2**exponent."""
        view = self._view()
        view._reading = _Reading(self.dtype, self._reading.exponent + exponent)
        view._take_sample()
        return view

    def weighted(self, scales: Array) -> "ChunkedMatrix":
        """A view of diag(scales) times this matrix. Its sample stays unscaled."""
        view = self._view()
        view._scales = scales.astype(np.finfo(self.dtype).dtype, copy=False)
        return view

    @property
    def is_checked(self) -> bool:
        """Whether a `fold` has read all of A, and so has found it finite."""
        return self._seen.is_complete

    def largest_seen(self) -> float:
        """The largest entry that has been read. If all so far are 0, all of A is read first."""
        if not (self._seen.largest or self._seen.is_complete):
            self.fold(_nothing, _first)
        return shifted_number(self._seen.largest, -self._reading.exponent)

    def fold(
        self,
        step: Callable[..., tuple[Any, Any]],
        merge: Callable[[Any, Any], Any],
        vectors: Sequence[Array | None] = (),
        deadline: Deadline = _NO_DEADLINE,
    ) -> tuple[Any, list[Any]]:
        """Make one pass. Return the total over all blocks, and the list of the blocks' outputs.

        `step(total, block, *parts)` gets the total so far or None, a converted block, and the
        block's rows of each of the `vectors`. It returns the new total and the block's output.
        `merge` joins two totals, for a store that works on several blocks at once. Both functions
        have to pickle.
        """

        def on_progress(fraction: float) -> None:
            deadline.check()
            report_pass(min(fraction, 0.999))  # 1 would tell the bar that the pass has ended

        (largest, total), outputs = self.store.fold(
            functools.partial(_checked_step, self._reading, step),
            functools.partial(_merge_checked, merge),
            [self._scales, *vectors],
            on_progress,
        )
        self._seen.largest, self._seen.is_complete = largest, True
        report_pass(1.0)
        return total, outputs

    def block(self, k: int) -> Any:
        """Block k of the store, read into this process and converted."""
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
            del stored  # frees this block before the next one is read

    def products(
        self,
        x: Array | None,
        b: Array | None,
        r: Array | None,
        total: Array | None,
        row_factors: Array | None = None,
        deadline: Deadline = _NO_DEADLINE,
    ) -> Any:
        """Compute the residual, its product with Aᴴ or both, in one pass. Return ‖r‖².

        r is set to b − Ax, or to Ax if b is None. `total` is set to Aᴴr, or with `row_factors` to
        Aᴴ·diag(row_factors)·r. If x is None, b takes the place of r in that product. Pass None for
        an output that is not wanted.

        The vectors may have a column for each right-hand side. The result is then an array.
        """
        step = functools.partial(_products_step, x, total is not None)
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
        """The sums of |aᵢⱼ|**power along each row, and along each column."""
        columns, rows = self.fold(functools.partial(_sums_step, power), np.add, (row_scales,))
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
        """The mean squared norm of the sampled rows, for every row. Exact ones take a pass."""
        return np.full(len(rows), sum(self.sample) / len(self.sample))

    def rows_at(self, rows: Array) -> Any:
        """The rows with these numbers, which must be ascending. This takes a pass."""
        is_wanted = np.zeros(self.m, bool)
        is_wanted[rows] = True
        return stacked(self.fold(_wanted_rows, _first, (is_wanted,))[1])


def as_stored(block: Any) -> Stored:
    """An array or a CSR array as a `Stored`, over the same memory."""
    if sparse.issparse(block):
        return Stored.from_csr(block)
    return Stored(block, None, None, block.shape)


def _checked_step(
    reading: _Reading,
    step: Callable[..., tuple[Any, Any]],
    earlier: Any,
    first_row: int,
    block: Any,
    scales: Array | None,
    *parts: Any,
) -> tuple[Any, Any]:
    """Check and convert a block, and run `step` on it.

    The store's total is a pair: the largest entry so far, and the total of `step`.
    """
    largest, block = reading.prepared(first_row, block, scales)
    largest_before, total = earlier or (0.0, None)
    total, output = step(total, block, *parts)
    return (max(largest, largest_before), total), output


def _merge_checked(merge: Callable[[Any, Any], Any], one: Any, other: Any) -> Any:
    """Join two of the pairs that `_checked_step` makes."""
    return max(one[0], other[0]), merge(one[1], other[1])


def _first(one: Any, other: Any) -> Any:
    return one


def _add_pairs(one: Any, other: Any) -> Any:
    return one[0] + other[0], one[1] + other[1]


def _nothing(total: None, block: Any) -> tuple[None, None]:
    """The step of a pass that only checks A."""
    return None, None


def _wanted_rows(total: None, block: Any, is_wanted: Array) -> tuple[None, Any]:
    return None, block[np.flatnonzero(is_wanted)]


def _sampled_rows(first_row: int, block: Any) -> tuple[float, Any]:
    """The block's largest entry, and a few rows from all over the block."""
    affordable = max(
        _MOST_SAMPLED_ENTRIES * block.shape[0] // max(block.size, 1), _LEAST_SAMPLED_ROWS
    )
    rows = spread_indices(min(SAMPLED_ROWS, affordable), block.shape[0])
    return largest_entry(block, first_row), block[rows]


def _slabs(block: Any) -> Iterator[tuple[slice, Any]]:
    """Yield the block in slabs, each as its slice of rows and its entries in double precision."""
    stored, m = as_stored(block), block.shape[0]
    # A product with a sparse slab also touches a whole vector of n entries. So a slab has at least
    # n entries itself.
    height = 1 + max(_ENTRIES_IN_A_SLAB, block.shape[1]) * m // max(block.size, 1)
    for start in range(0, m, height):
        slab = stored.span(start, min(start + height, m))
        data = slab.data.astype(np.promote_types(slab.dtype, float), copy=False)
        yield slice(start, start + height), slab._replace(data=data).as_array()


def _products_step(
    x: Array | None,
    wants_total: bool,
    earlier: Any,
    block: Any,
    b: Any,
    row_factors: Array | None,
) -> tuple[Any, Array | None]:
    """The step of `ChunkedMatrix.products`. Its total is (Aᴴr, ‖r‖²), and its output is r."""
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


def _sums_step(
    power: int, columns: Any, block: Any, row_scales: Array | None
) -> tuple[Array, Array]:
    """The step of `ChunkedMatrix._sums`. Its total is the column sums, its output the row sums."""
    pieces, columns = [], 0.0 if columns is None else columns
    for rows, slab in _slabs(block):
        if row_scales is not None:
            slab = scaled_rows(slab, row_scales[rows])
        stored = as_stored(slab)
        sizes = stored._replace(data=np.abs(stored.data) ** power).as_array()
        pieces.append(sizes @ np.ones(sizes.shape[1]))
        columns = columns + sizes.T @ np.ones(sizes.shape[0])
    return columns, np.concatenate(pieces)
