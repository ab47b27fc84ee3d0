"""The Gram matrix AᴴA as a dense triangle, from one pass over A, and what that costs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._kernels.interface.matrix import Matrix
from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from ..stored_matrix import StoredMatrix
from .costs import COPY, Cost, factor_dtype, flop_seconds
from .stepwise.products import add_gram
from .stepwise.routines import is_block, wrapped

# Rows that need converting are taken in blocks of this many entries, which stay in the cache. But
# each block also costs a pass over the triangle, so a block has at least this many rows.
_ENTRIES_IN_A_BLOCK, _LEAST_HEIGHT = 2**18, 256
# Up to this many operations, SciPy's wrapper is quicker to call, and holds the GIL only briefly.
_MOST_FLOPS_IF_SMALL = 1e6
# The BLAS spends much of its time on copying if there are no more columns than this, so a kernel of
# our own is faster. With more columns that holds only on processors with the widest vectors.
_MOST_NARROW_COLUMNS = 32
# With at least this many columns OpenBLAS forms a lower triangle up to a tenth faster than an upper
# one. Moving it above the diagonal, in strips of that width, pays with this many rows.
_LEAST_COLUMNS_IF_LOWER, _STRIP, _LEAST_ROWS_IF_LOWER = 256, 64, 4000
# Nominal seconds for a product of two sparse entries, compiled and in the fallback, if the triangle
# fits in a cache of that many bytes. Higher figures would send shorter rows to the BLAS.
_PRODUCT_SECONDS = (2**20, 5e-10, 6e-9), (2**24, 9e-10, 2e-8), (math.inf, 3e-9, 4e-8)
# Nominal seconds for a sparse row, for each of its entries, and for the Python around it all.
_ROW_SECONDS, _ENTRY_SECONDS, _CALL_SECONDS = 5e-9, 1e-9, 5e-6
# The fallback builds several SciPy arrays for each slice of a sparse matrix.
_FALLBACK_CALL_SECONDS, _FALLBACK_ENTRY_SECONDS = 3e-4, 8e-9
# Row lengths are read in pieces that stay in the cache.
_ROWS_IN_A_PIECE = 2**15
# Bytes for NumPy's buffers and Python's objects, and the most numbers in one sum over processes.
_SMALL_OBJECTS, _SUMMED_AT_ONCE = 2**17, 2**22
# A form builds each block anew, and this many copies of a block can be alive at once.
_COPIES_OF_A_BLOCK = 4
# The bytes that the fallback's temporaries take for each entry and each product of a slice, and
# the most entries and products that its slices have.
_FALLBACK_BYTES, _FALLBACK_ENTRIES, _FALLBACK_PRODUCTS = 96, 2**17, 2**22


def gram_matrix(problem: Problem, deadline: Deadline, single: bool = False) -> Array:
    """The upper triangle of AᴴA, without damping, in Fortran order and with zeros below it.

    It is summed over the processes. With `single` it is in single precision, which is faster for a
    dense A. Its entries are then infinite or zero if the squares of A leave that range.
    """
    matrix, total = problem.matrix, _Sum(problem, deadline, single)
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
    if not single:
        return factor_dtype(problem)
    return np.dtype(np.complex64 if problem.dtype.kind == "c" else np.float32)


def _is_narrow(problem: Problem) -> bool:
    return 0 < problem.n <= _MOST_NARROW_COLUMNS and problem.dtype.kind != "c"


def _block_height(n: int) -> int:
    return max(_ENTRIES_IN_A_BLOCK // max(n, 1), _LEAST_HEIGHT)


def _listing_height(problem: Problem) -> int:
    """Sparse blocks are taller, so that they too have about `_ENTRIES_IN_A_BLOCK` entries."""
    mean_length = problem.total_entries // max(problem.total_rows, 1) + 1
    return _block_height(mean_length if problem.matrix.is_sparse else problem.n)


class _Sum:
    """The Gram matrix of the blocks of rows that have been added."""

    def __init__(self, problem: Problem, deadline: Deadline, single: bool) -> None:
        self._problem, self._deadline = problem, deadline
        self._gram = self._zeros(_dtype(problem, single))
        # Our kernels sum in double precision, so with `single` they need a second triangle.
        self._wide = None if single else self._gram
        self._height = _block_height(problem.n)
        is_large = problem.n >= _LEAST_COLUMNS_IF_LOWER and problem.m >= _LEAST_ROWS_IF_LOWER
        self._triangle = "L" if is_large and not problem.matrix.is_sparse else "U"

    def _zeros(self, dtype: np.dtype) -> Array:
        """The pages of `np.zeros` would fault twice: when a sum reads them, and when it writes."""
        n = self._problem.n
        gram = np.empty((n, n), dtype, order="F")
        for start in range(0, n, _LEAST_HEIGHT):
            self._deadline.check()
            gram[:, start : start + _LEAST_HEIGHT] = 0
        return gram

    def _wide_gram(self) -> Array:
        if self._wide is None:
            self._wide = self._zeros(factor_dtype(self._problem))
        return self._wide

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
                self._problem.backend.add_narrow_gram(part, self._wide_gram())
        elif rows.dtype == dtype and is_block(rows):
            self._add_product(rows, "C")
        elif rows.dtype == dtype and not is_complex and is_block(rows.T):
            self._add_product(rows.T, "N")
        else:
            self._add_copies(rows)

    def _add_copies(self, rows: Array) -> None:
        """For rows that have to be converted or conjugated before the BLAS can take them."""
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
        gram = self._gram
        if 0 < block.size * len(gram) <= _MOST_FLOPS_IF_SMALL:
            self._deadline.check()
            # The arguments after the block are beta, c, trans, lower and overwrite_c.
            wrapped("herk", gram.dtype)(1.0, block, 1.0, gram, 0 if form == "N" else 2, 0, 1)
        else:
            add_gram(gram, 1.0, block, self._deadline, form, self._triangle)

    def add_sparse(self, kernel: Matrix, m: int) -> None:
        """Short rows go through the sparse kernel. It gathers the long ones for the BLAS."""
        problem, gram = self._problem, self._wide_gram()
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

    def _move_up(self) -> None:
        """Add what is below the diagonal to its mirror image, which may hold sparse rows' sums."""
        gram, n = self._gram, self._problem.n
        for start in range(0, n, _STRIP):
            self._deadline.check()
            near, far = slice(start, start + _STRIP), slice(start + _STRIP, n)
            tile = gram[near, near]
            tile[...] = np.triu(tile) + np.tril(tile, -1).conj().T
            gram[near, far] += gram[far, near].conj().T
            gram[far, near] = 0

    def finish(self) -> Array:
        if self._triangle == "L":
            with np.errstate(all="ignore"):
                self._move_up()
        if self._wide is not None and self._wide is not self._gram:
            with np.errstate(all="ignore"):
                self._gram += self._wide
        return self._gram


def _dense_row_seconds(problem: Problem, single: bool, is_copied: bool) -> float:
    """The BLAS is less efficient on a narrow matrix, as if that had 30 more columns."""
    n = problem.n
    if _is_narrow(problem):  # the kernel copies nothing, and gains nothing from single precision
        single = is_copied = False
    return n * (flop_seconds(problem) * (n + 30) / (2 if single else 1) + COPY / 4 * is_copied)


def _product_seconds(problem: Problem) -> float:
    """For one of the l²/2 products of a sparse row with l entries."""
    is_complex = problem.dtype.kind == "c"
    triangle = problem.n**2 * (8 if is_complex else 4)
    _, compiled, fallback = next(row for row in _PRODUCT_SECONDS if triangle <= row[0])
    return (compiled if problem.backend.IS_NATIVE else fallback) * (2.5 if is_complex else 1)


def _longest_sparse_row(problem: Problem) -> int:
    """A row with more entries is cheaper to fill up with zeros and give to the BLAS."""
    return int(math.sqrt(2 * _dense_row_seconds(problem, False, True) / _product_seconds(problem)))


def gram_cost(problem: Problem, single: bool = False) -> Cost:
    """The same on all processes. It leaves out the listing of an operator's entries."""
    n, rows, is_native = problem.n, problem.total_rows, problem.backend.IS_NATIVE
    dtype = _dtype(problem, single)
    if problem.matrix.is_sparse:
        per_entry = _ENTRY_SECONDS if is_native else _FALLBACK_ENTRY_SECONDS
        seconds = _sparse_seconds(problem) + per_entry * problem.total_entries
        seconds += 0 if is_native else _FALLBACK_CALL_SECONDS
    else:
        is_copied = problem.dtype != dtype or dtype.kind == "c"
        seconds = rows * _dense_row_seconds(problem, single, is_copied)
    if not _is_plain(problem):
        seconds += COPY * problem.total_entries
    seconds = _CALL_SECONDS + seconds / problem.group.size + COPY / 2 * n * n
    return Cost(seconds, _memory(problem, single))


def _is_plain(problem: Problem) -> bool:
    """Whether no blocks are built. Only the leader holds a penalty, but all count its cost."""
    return isinstance(problem.matrix, StoredMatrix) and not problem.has_penalty


def _row_lengths(problem: Problem) -> Iterator[Array]:
    """Those of a sparse A that this process stores whole, in pieces. Otherwise there are none."""
    plain = problem.plain
    if problem.holds_all_rows and isinstance(plain, StoredMatrix):
        if (indptr := plain.stored.indptr) is None:
            return
        for start in range(0, plain.m, _ROWS_IN_A_PIECE):
            edges = indptr[start : start + _ROWS_IN_A_PIECE + 1]
            yield edges[1:] - edges[:-1]


def _sparse_seconds(problem: Problem) -> float:
    """Where the lengths of the rows are not at hand, all rows count as equally long."""
    rows, per_square = problem.total_rows, _product_seconds(problem) / 2
    # A longer row goes to the BLAS, where it costs as much as a row of this length.
    longest, squares = float(_longest_sparse_row(problem)), 0.0
    for lengths in _row_lengths(problem):
        counted = np.minimum(lengths, longest)
        squares += float(np.einsum("i,i", counted, counted)) / problem.plain.m
    squares = squares or min(problem.total_entries / max(rows, 1), longest) ** 2
    return rows * (_ROW_SECONDS + per_square * squares)


def _memory(problem: Problem, single: bool) -> float:
    n, rows, entries = problem.n, problem.total_rows, problem.total_entries
    size, wide_size = _dtype(problem, single).itemsize, factor_dtype(problem).itemsize
    block = n * min(_block_height(n), rows)
    memory: float = size * (n * n + block + 4 * _STRIP * n) + _SMALL_OBJECTS
    if _is_narrow(problem):  # the fallback widens a block
        memory += wide_size * (block + n * n)
    if problem.matrix.is_sparse or problem.has_penalty:  # a penalty's rows may be sparse
        memory += wide_size * (block + 2 * n + single * n * n)
        if not problem.backend.IS_NATIVE:
            products = min(n * n, max(_FALLBACK_PRODUCTS, _longest_sparse_row(problem) ** 2))
            memory += _FALLBACK_BYTES * (products + min(entries + rows, _FALLBACK_ENTRIES + n))
    if not _is_plain(problem):
        memory += _listing_memory(problem)
    # The processes sum in pieces, through a scratch of three doubles for each number.
    return memory + (0 if problem.holds_all_rows else 3 * wide_size * min(n * n, _SUMMED_AT_ONCE))


def _listing_memory(problem: Problem) -> float:
    """For the blocks that a form or an adjoint builds. A sparse entry also has an index."""
    height, size = min(_listing_height(problem), problem.total_rows), problem.dtype.itemsize
    longest = problem.n
    if not problem.has_penalty:
        longest = max((int(lengths.max()) for lengths in _row_lengths(problem)), default=longest)
    entries = min(height * longest, problem.total_entries) + height
    has_indices = problem.matrix.is_sparse or problem.has_penalty
    return _COPIES_OF_A_BLOCK * entries * (size + 8 * has_indices)
