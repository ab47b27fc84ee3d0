"""The Gram matrix of a sparse A, as a sparse matrix plus a few dense rows that are set aside.

A row with ℓ entries puts a dense ℓ×ℓ block into AᴴA, so one long row can fill all of it. Such rows
are left out, and the factor takes them in afterwards as a correction of low rank; see `add_rows` in
`inverse`. Dense columns stay in the matrix, but the BLAS forms their products.
"""

import math
from typing import NamedTuple

import numpy as np

from ...._kernels.interface.sparse import Compressed
from ...._support import Array
from ...deadline import Deadline
from ...linear_map import spread_indices
from ...problem import Problem
from ..costs import OVERHEAD_SECONDS, SPARSE_PRODUCT_SECONDS, Cost, factor_dtype, flop_seconds
from .arrays import as_csr, entry_bytes, norms_of, patterns
from .elimination import Elimination, ordering_cost
from .kept import kept_for_matrix

# A row with ℓ entries is set aside if ℓ > 500 and ℓ² > 20n. Smaller values would save fill, but
# each row that is set aside adds a dense vector to every solve. No benchmark is made to show that,
# and tests/problem/test_sparse_factors.py covers the code.
_LONGEST_ROW_ALWAYS_SPARSE = 500
_MOST_FILL_OF_A_ROW_IN_VECTORS = 20
# Setting k rows aside takes n·k² operations, in one call that cannot be interrupted. No row is set
# aside if that is above the first limit, or if k/n is above the second. Larger limits would delay
# Ctrl-C and slow every solve, and smaller ones would let more Gram matrices fill.
_MOST_OPERATIONS_ASIDE = 1e9
_MOST_ROWS_ASIDE_PER_UNKNOWN = 1 / 8

# The `real` benchmark shows the remaining constants, on gemat1 and photogrammetry.
# A column is dense if more than this fraction of its entries are nonzero. The BLAS is about 64
# times as fast as a sparse product, so the two break even at a fraction of 1/√64.
_DENSE_COLUMN_FRACTION = 1 / 8
# Dense columns are found in a sample with as many entries as this many rows have. A larger sample
# takes longer, and a smaller one misjudges more columns.
_SAMPLED_ROWS = 256
# The estimated seconds of the compiled product. Larger figures make the plan iterate for longer.
_MULTIPLY_SECONDS = 2e-9  # for one multiplication
_MOVE_SECONDS = 4e-9  # for moving one entry of A


class Survey(NamedTuple):
    """What the numbers of entries in the rows and columns of A tell about its Gram matrix."""

    dense_rows: Array  # the indices of the rows to set aside
    dense_columns: Array  # the indices of the columns for the BLAS
    products: float  # the pairs of entries that share a row, among the `sparse_entries`
    sparse_entries: float  # the entries that are in neither a dense row nor a dense column


def survey(problem: Problem) -> Survey:
    """Return the survey of A, which is made once for each matrix."""
    return kept_for_matrix(problem, survey, lambda: _survey(problem))


def _survey(problem: Problem) -> Survey:
    m, n = problem.m, problem.n
    fraction, sampled, row_lengths = min(1, _SAMPLED_ROWS / m), [], []
    for indices, indptr in patterns(problem):
        row_lengths.append(np.diff(indptr))
        sampled.append(indices[spread_indices(math.ceil(fraction * len(indices)), len(indices))])
    is_dense = (
        np.bincount(np.concatenate(sampled), minlength=n) > _DENSE_COLUMN_FRACTION * fraction * m
    )
    if is_dense.any():
        row_lengths = [_count_in_rows(~is_dense, *pattern) for pattern in patterns(problem)]
    sparse_lengths = np.concatenate(row_lengths).astype(float)
    longest = max(_LONGEST_ROW_ALWAYS_SPARSE, math.sqrt(_MOST_FILL_OF_A_ROW_IN_VECTORS * n))
    rows = np.flatnonzero(sparse_lengths > longest)
    is_too_many = len(rows) > _MOST_ROWS_ASIDE_PER_UNKNOWN * n
    if n * len(rows) ** 2 > _MOST_OPERATIONS_ASIDE or is_too_many:
        rows = rows[:0]
    sparse_lengths[rows] = 0
    columns = np.flatnonzero(is_dense).astype(np.int32)
    return Survey(rows, columns, float(np.square(sparse_lengths).sum()), sparse_lengths.sum())


def _count_in_rows(is_counted: Array, indices: Array, indptr: Array) -> Array:
    """Return the number of entries that each row has in the columns of the mask `is_counted`."""
    return np.diff(np.searchsorted(np.flatnonzero(is_counted.take(indices)), indptr))


def gram_matrix_cost(problem: Problem) -> Cost:
    """Return the cost of forming the Gram matrix and of ordering it.

    The number of its entries is not known yet, since the products of different rows may or may not
    fall on the same places. The seconds are for a likely number, and the memory is for the most.
    """
    rows, columns, products, sparse_entries = survey(problem)
    m, n, k, size = problem.m, problem.n, len(columns), factor_dtype(problem).itemsize
    entries = min(products + 2 * n * k, n * n)
    # The expected number of entries, if the products fall on the n² places at random.
    likely = -n * n * math.expm1(-(products + n * k) / (n * n))
    seconds = ordering_cost(problem, n, likely).seconds
    memory = ordering_cost(problem, n, entries).memory
    if problem.backend.IS_NATIVE:
        seconds += _MULTIPLY_SECONDS * (products + sparse_entries * k / 2) * size / 8
        seconds += flop_seconds(problem) * m * k * (k + 100)
    else:
        seconds += 4 * OVERHEAD_SECONDS + SPARSE_PRODUCT_SECONDS * (
            products + k * (m * k + 2 * sparse_entries)
        )
    seconds += OVERHEAD_SECONDS + _MOVE_SECONDS * (problem.total_entries + 2 * m)
    # A may be copied when it is converted, when its dense parts are taken out, and to transpose it.
    memory += entry_bytes(problem) * (entries + 5 * problem.total_entries) + 48 * (m + n)
    return Cost(seconds, memory + size * (k * (n + k + 256) + 2 * n * len(rows)))


class GramMatrix:
    """AᴴA, without damping, as `sparse_part` + DᴴD, where D is the array `dense_rows`.

    `diagonal` is the diagonal of AᴴA, and `sparse_diagonal` that of the sparse part. `elimination`
    orders the sparse part.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        A, n = as_csr(problem), problem.n
        aside, dense_columns = survey(problem)[:2]
        rows, self.dense_rows = Compressed.of(A), np.zeros((len(aside), n), A.dtype)
        if len(aside):
            rows = _set_aside(rows, aside, self.dense_rows)
        self.sparse_part = problem.backend.sparse_gram(rows, n, dense_columns, deadline.check)
        self.elimination = Elimination(*self.sparse_part[1:])
        self.sparse_diagonal = self.sparse_part.as_rows(n).diagonal().real
        self.diagonal = self.sparse_diagonal + norms_of(self.dense_rows) ** 2


def _set_aside(rows: Compressed, aside: Array, dense: Array) -> Compressed:
    """Copy the rows with the indices `aside` into `dense`, and return `rows` with those emptied."""
    is_kept, row_lengths = np.ones(len(rows.data), bool), np.diff(rows.indptr)
    for i, row in zip(aside, dense, strict=True):
        entries = slice(rows.indptr[i], rows.indptr[i + 1])
        row[rows.indices[entries]], is_kept[entries] = rows.data[entries], False
    row_lengths[aside] = 0
    return Compressed(rows.data[is_kept], rows.indices[is_kept], np.append(0, row_lengths.cumsum()))


def sparse_gram_matrix(problem: Problem, deadline: Deadline) -> GramMatrix:
    """Return the Gram matrix of A, which is formed once for each matrix."""
    return kept_for_matrix(problem, GramMatrix, lambda: GramMatrix(problem, deadline), deadline)
