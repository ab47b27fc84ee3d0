"""The Gram matrix AᴴA as a dense triangle, formed in one pass over A, and the cost of forming it.

AᴴA is a sum over the rows of A, and each row is added in the quickest of three ways:

- Dense rows go to the BLAS.
- Dense real rows with few columns, which we call narrow, go to a kernel of our own.
- Sparse rows go to a kernel that multiplies each pair of entries. But a long sparse row is filled
  up with zeros and treated as dense.

A stored matrix is read in place. Any other, such as a matrix with weights or an operator, lists its
entries as newly built blocks of rows.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._kernels.interface.matrix import Matrix
from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from ..stored_matrix import StoredMatrix
from .costs import COPY_SECONDS, Cost, factor_dtype, flop_seconds, single_dtype
from .stepwise.products import add_gram
from .stepwise.routines import is_block, wrapped

# All constants but those of the memory affect only speed. The `real` benchmark shows them: on the
# 20000×500 matrices for dense rows, on cod-rna for narrow ones, and on a9a for sparse ones.

# Rows that need converting are copied in blocks of this many entries. Larger blocks would leave the
# cache, and smaller ones would need more calls.
_ENTRIES_IN_A_BLOCK = 2**18
# But a block has at least this many rows, because adding a block reads the whole triangle.
_LEAST_ROWS_IN_A_BLOCK = 256
# A product with up to this many operations goes through SciPy's wrapper, which is quicker to call
# than ctypes. The wrapper holds the GIL, so a larger value would hold up other threads.
_MOST_FLOPS_IF_SMALL = 1e6
# With up to this many columns the BLAS spends much of its time on copying, and our kernel is
# faster. With more columns ours is faster only on processors with the widest vectors.
_MOST_COLUMNS_IF_NARROW = 32
# OpenBLAS forms a large lower triangle up to a tenth faster than an upper one, but the result must
# then be moved above the diagonal. The move pays if A has at least this many columns and rows.
_LEAST_COLUMNS_IF_LOWER = 256
_LEAST_ROWS_IF_LOWER = 4000
# The move takes this many columns at a time. Wider strips need larger temporaries, and narrower
# ones more calls.
_COLUMNS_IN_A_STRIP = 64
# The lengths of sparse rows are read for this many rows at a time, so that they stay in the cache.
_ROWS_IN_A_PIECE = 2**15

# The model of the time. Larger figures make the plan iterate for longer before it factors.
# The seconds for a product of two sparse entries depend on which cache holds the triangle. Each
# line has the most bytes of the triangle, the compiled seconds, and the fallback's seconds. Larger
# seconds would also send shorter rows to the BLAS.
_PRODUCT_SECONDS = (
    (2**20, 5e-10, 6e-9),
    (2**24, 9e-10, 2e-8),
    (math.inf, 3e-9, 4e-8),
)
_COMPLEX_PRODUCT_SLOWDOWN = 2.5  # a complex product of sparse entries, over a real one
_ROW_SECONDS = 5e-9  # for each sparse row
_ENTRY_SECONDS = 1e-9  # for each entry of a sparse row
_CALL_SECONDS = 5e-6  # for the Python around forming the matrix
# The fallback takes longer, because it builds several SciPy arrays for each piece of a sparse A.
_FALLBACK_CALL_SECONDS = 3e-4
_FALLBACK_ENTRY_SECONDS = 8e-9
# The BLAS is less efficient on few columns. It takes as long as if there were this many more.
_BLAS_EXTRA_COLUMNS = 30

# The model of the memory. Larger figures rule out factors that would fit into `max_memory`, and
# smaller ones let a solve exceed it. tests/problem/test_gram.py checks that the model is a bound.
_SMALL_OBJECTS_BYTES = 2**17  # for NumPy's buffers and Python's objects
_NUMBERS_SUMMED_AT_ONCE = 2**22  # the most numbers in one sum over the processes
_COPIES_OF_A_BLOCK = 4  # that can be alive at once while a matrix lists its entries
# The fallback works on a piece of a sparse A at a time. These are the bytes of its temporaries for
# each entry and each product, and the most entries and products that a piece has.
_FALLBACK_BYTES_PER_ITEM = 96
_FALLBACK_ENTRIES_IN_A_PIECE = 2**17
_FALLBACK_PRODUCTS_IN_A_PIECE = 2**22


def gram_matrix(problem: Problem, deadline: Deadline, single: bool = False) -> Array:
    """Return the upper triangle of AᴴA, in Fortran order and with zeros below the diagonal.

    The triangle is summed over all processes, and includes no damping. With `single` it is in
    single precision, which is faster for a dense A. Its entries then overflow or underflow if the
    squares of A's entries leave the range of float32.
    """
    matrix, total = problem.matrix, _GramSum(problem, deadline, single)
    if not isinstance(matrix, StoredMatrix):
        for block in matrix.blocks(_listing_height(problem)):
            total.add(block)
    elif matrix.is_sparse:
        total.add_sparse(matrix.own_kernel, matrix.m)
    else:
        total.add_dense(matrix.stored.data)
    gram = total.finish()
    problem.group.add(gram.T)
    return gram


def _dtype(problem: Problem, single: bool) -> np.dtype:
    return single_dtype(problem) if single else factor_dtype(problem)


def _is_narrow(problem: Problem) -> bool:
    return 0 < problem.n <= _MOST_COLUMNS_IF_NARROW and problem.dtype.kind != "c"


def _block_height(n: int) -> int:
    return max(_ENTRIES_IN_A_BLOCK // max(n, 1), _LEAST_ROWS_IN_A_BLOCK)


def _listing_height(problem: Problem) -> int:
    """Return the number of rows in each block that a matrix is asked to list.

    Sparse blocks are taller than dense ones, so that they too have about `_ENTRIES_IN_A_BLOCK`
    entries.
    """
    mean_length = problem.total_entries // max(problem.total_rows, 1) + 1
    return _block_height(mean_length if problem.matrix.is_sparse else problem.n)


class _GramSum:
    """A running sum of the Gram matrices of blocks of rows. `finish` returns the total."""

    def __init__(self, problem: Problem, deadline: Deadline, single: bool) -> None:
        self._problem, self._deadline = problem, deadline
        self._gram = self._zeros(_dtype(problem, single))
        # Our kernels sum in double precision, so with `single` they need a second triangle.
        self._double = None if single else self._gram
        self._height = _block_height(problem.n)
        is_large = problem.n >= _LEAST_COLUMNS_IF_LOWER and problem.m >= _LEAST_ROWS_IF_LOWER
        self._triangle = "L" if is_large and not problem.matrix.is_sparse else "U"

    def _zeros(self, dtype: np.dtype) -> Array:
        """Return an n×n matrix of zeros, each of which has been written.

        The pages of `np.zeros` would fault twice: when a sum first reads them, and when it writes.
        """
        n = self._problem.n
        gram = np.empty((n, n), dtype, order="F")
        for start in range(0, n, _LEAST_ROWS_IN_A_BLOCK):
            self._deadline.check()
            gram[:, start : start + _LEAST_ROWS_IN_A_BLOCK] = 0
        return gram

    def _double_gram(self) -> Array:
        """Return the triangle in double precision that our own kernels add to."""
        if self._double is None:
            self._double = self._zeros(factor_dtype(self._problem))
        return self._double

    def add(self, block: Any) -> None:
        if isinstance(block, np.ndarray):
            self.add_dense(block)
            return
        block = block.tocsr()
        data = np.ascontiguousarray(block.data, self._problem.dtype)
        kernel = self._problem.backend.Matrix(data, block.indices, block.indptr, block.shape, 1)
        self.add_sparse(kernel, block.shape[0])

    def add_dense(self, rows: Array) -> None:
        dtype = self._gram.dtype
        is_complex = dtype.kind == "c"
        if _is_narrow(self._problem) and rows.flags.c_contiguous:
            for start in range(0, len(rows), self._height):
                self._deadline.check()
                part = rows[start : start + self._height]
                self._problem.backend.add_narrow_gram(part, self._double_gram())
        elif rows.dtype == dtype and is_block(rows):
            self._add_product(rows, "C")
        elif rows.dtype == dtype and not is_complex and is_block(rows.T):
            self._add_product(rows.T, "N")
        else:
            self._add_copies(rows)

    def _add_copies(self, rows: Array) -> None:
        """Add rows that must be converted or conjugated before the BLAS can take them."""
        space = np.empty_like(rows[: self._height], self._gram.dtype)
        for start in range(0, len(rows), self._height):
            part = rows[start : start + self._height]
            copy = space[: len(part)]
            with np.errstate(all="ignore"):
                copy[...] = part
            if is_block(copy):
                self._add_product(copy, "C")
                continue
            # The BLAS sees C-ordered rows as their transpose, and conjugating makes that Aᴴ.
            if copy.dtype.kind == "c":
                np.conjugate(copy, out=copy)
            self._add_product(copy.T, "N")

    def _add_product(self, block: Array, form: str) -> None:
        """Add blockᴴ·block if `form` is "C", and block·blockᴴ if it is "N"."""
        gram = self._gram
        if 0 < block.size * len(gram) <= _MOST_FLOPS_IF_SMALL:
            self._deadline.check()
            # The arguments after the block are beta, c, trans, lower and overwrite_c.
            wrapped("herk", gram.dtype)(1.0, block, 1.0, gram, 0 if form == "N" else 2, 0, 1)
        else:
            add_gram(gram, 1.0, block, self._deadline, form, self._triangle)

    def add_sparse(self, kernel: Matrix, m: int) -> None:
        """Add m sparse rows. The kernel adds the short ones, and gathers the others as dense."""
        problem, gram = self._problem, self._double_gram()
        long_rows = np.empty((min(self._height, m), problem.n), gram.dtype)
        longest, start, filled = _longest_sparse_row(problem), 0, 0
        while start < m:
            self._deadline.check()
            start, count = problem.backend.add_sparse_gram(
                kernel, gram, start, longest, long_rows[filled:]
            )
            filled += count
            if filled == len(long_rows) or (filled and start == m):
                self.add_dense(long_rows[:filled])
                filled = 0

    def _move_to_upper_triangle(self) -> None:
        """Add each entry below the diagonal to its mirror image, and then set it to zero.

        The upper triangle is added to, not overwritten, since it may hold the sums of sparse rows.
        """
        gram, n = self._gram, self._problem.n
        for start in range(0, n, _COLUMNS_IN_A_STRIP):
            self._deadline.check()
            near, far = (
                slice(start, start + _COLUMNS_IN_A_STRIP),
                slice(start + _COLUMNS_IN_A_STRIP, n),
            )
            tile = gram[near, near]
            tile[...] = np.triu(tile) + np.tril(tile, -1).conj().T
            gram[near, far] += gram[far, near].conj().T
            gram[far, near] = 0

    def finish(self) -> Array:
        if self._triangle == "L":
            with np.errstate(all="ignore"):
                self._move_to_upper_triangle()
        if self._double is not None and self._double is not self._gram:
            with np.errstate(all="ignore"):
                self._gram += self._double
        return self._gram


def _dense_row_seconds(problem: Problem, single: bool, is_copied: bool) -> float:
    """Return the estimated seconds for adding one dense row."""
    n = problem.n
    if _is_narrow(problem):  # the kernel copies nothing, and gains nothing from single precision
        single = is_copied = False
    return n * (
        flop_seconds(problem) * (n + _BLAS_EXTRA_COLUMNS) / (2 if single else 1)
        + COPY_SECONDS / 4 * is_copied
    )


def _product_seconds(problem: Problem) -> float:
    """Return the estimated seconds for one of the ℓ²/2 products of a sparse row with ℓ entries."""
    is_complex = problem.dtype.kind == "c"
    triangle = problem.n**2 * (8 if is_complex else 4)
    _, compiled, fallback = next(row for row in _PRODUCT_SECONDS if triangle <= row[0])
    slowdown = _COMPLEX_PRODUCT_SLOWDOWN if is_complex else 1
    return (compiled if problem.backend.IS_NATIVE else fallback) * slowdown


def _longest_sparse_row(problem: Problem) -> int:
    """Return the number of entries above which a sparse row is cheaper to add as a dense one."""
    return int(math.sqrt(2 * _dense_row_seconds(problem, False, True) / _product_seconds(problem)))


def gram_cost(problem: Problem, single: bool = False) -> Cost:
    """Return the cost of `gram_matrix`, which is the same on every process.

    The cost leaves out finding the entries of an operator. `Recipe` adds that.
    """
    n, rows, is_native = problem.n, problem.total_rows, problem.backend.IS_NATIVE
    dtype = _dtype(problem, single)
    if problem.matrix.is_sparse:
        per_entry = _ENTRY_SECONDS if is_native else _FALLBACK_ENTRY_SECONDS
        seconds = _sparse_seconds(problem) + per_entry * problem.total_entries
        seconds += 0 if is_native else _FALLBACK_CALL_SECONDS
    else:
        is_copied = problem.dtype != dtype or dtype.kind == "c"
        seconds = rows * _dense_row_seconds(problem, single, is_copied)
    if not _is_read_in_place(problem):
        seconds += COPY_SECONDS * problem.total_entries
    seconds = _CALL_SECONDS + seconds / problem.group.size + COPY_SECONDS / 2 * n * n
    return Cost(seconds, _memory(problem, single))


def _is_read_in_place(problem: Problem) -> bool:
    """Return whether every process reads its rows where they are stored, and builds no blocks.

    Only the leader holds the rows of a penalty. But every process counts their cost, so that all
    make the same plan.
    """
    return isinstance(problem.matrix, StoredMatrix) and not problem.has_penalty


def _row_lengths(problem: Problem) -> Iterator[Array]:
    """Yield the number of entries in each row of A, a piece at a time.

    Yields nothing unless A is sparse and this process stores all of it.
    """
    plain = problem.plain
    if problem.holds_all_rows and isinstance(plain, StoredMatrix):
        if (indptr := plain.stored.indptr) is None:
            return
        for start in range(0, plain.m, _ROWS_IN_A_PIECE):
            edges = indptr[start : start + _ROWS_IN_A_PIECE + 1]
            yield edges[1:] - edges[:-1]


def _sparse_seconds(problem: Problem) -> float:
    """Return the estimated seconds for all rows of a sparse A.

    If `_row_lengths` yields nothing, every row counts as having the mean length.
    """
    rows, per_square = problem.total_rows, _product_seconds(problem) / 2
    # A longer row goes to the BLAS, where it costs as much as a row of this length.
    longest, squares = float(_longest_sparse_row(problem)), 0.0
    for lengths in _row_lengths(problem):
        counted = np.minimum(lengths, longest)
        squares += float(np.einsum("i,i", counted, counted)) / problem.plain.m
    squares = squares or min(problem.total_entries / max(rows, 1), longest) ** 2
    return rows * (_ROW_SECONDS + per_square * squares)


def _memory(problem: Problem, single: bool) -> float:
    """Return an upper bound for the bytes that `gram_matrix` needs, its result included."""
    n, rows, entries = problem.n, problem.total_rows, problem.total_entries
    size, double_size = _dtype(problem, single).itemsize, factor_dtype(problem).itemsize
    block = n * min(_block_height(n), rows)
    memory: float = size * (n * n + block + 4 * _COLUMNS_IN_A_STRIP * n) + _SMALL_OBJECTS_BYTES
    if _is_narrow(problem):  # the fallback converts a block to double precision
        memory += double_size * (block + n * n)
    if problem.matrix.is_sparse or problem.has_penalty:  # a penalty's rows may be sparse
        memory += double_size * (block + 2 * n + single * n * n)
        if not problem.backend.IS_NATIVE:
            products = min(
                n * n, max(_FALLBACK_PRODUCTS_IN_A_PIECE, _longest_sparse_row(problem) ** 2)
            )
            memory += _FALLBACK_BYTES_PER_ITEM * (
                products + min(entries + rows, _FALLBACK_ENTRIES_IN_A_PIECE + n)
            )
    if not _is_read_in_place(problem):
        memory += _listing_memory(problem)
    # The processes sum in pieces, through a scratch of three doubles for each number.
    return memory + (
        0 if problem.holds_all_rows else 3 * double_size * min(n * n, _NUMBERS_SUMMED_AT_ONCE)
    )


def _listing_memory(problem: Problem) -> float:
    """Return the bytes of the blocks that a matrix builds in order to list its entries.

    A sparse entry takes 8 more bytes for its index.
    """
    height, size = min(_listing_height(problem), problem.total_rows), problem.dtype.itemsize
    longest = problem.n
    if not problem.has_penalty:
        longest = max((int(lengths.max()) for lengths in _row_lengths(problem)), default=longest)
    entries = min(height * longest, problem.total_entries) + height
    has_indices = problem.matrix.is_sparse or problem.has_penalty
    return _COPIES_OF_A_BLOCK * entries * (size + 8 * has_indices)
