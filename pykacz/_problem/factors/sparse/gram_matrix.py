"""The Gram matrix of a sparse A, as a sparse matrix and a few dense rows that are set aside."""

import math
from typing import NamedTuple

import numpy as np

from ...._kernels.interface.sparse import Compressed
from ...._support import Array
from ...deadline import Deadline
from ...linear_map import spread
from ...problem import Problem
from ..costs import OVERHEAD, SPARSE_PRODUCT, Cost, factor_dtype, flop_seconds
from .arrays import entry_bytes, lengths, patterns, rows_of
from .elimination import Elimination, ordering_cost
from .kept import kept_for_matrix

# A row of length ℓ puts a dense ℓ×ℓ block into the Gram matrix. It is set aside if ℓ is above the
# first figure and the block is larger than the second figure's number of vectors. Lower figures
# would save fill, but each row that is set aside adds a dense vector to every solve.
_LONGEST_CHEAP_ROW, _VECTORS_IN_A_BLOCK = 500, 20
# Setting k rows aside takes n·k² operations, in one call that cannot be interrupted.
_MOST_OPERATIONS_ASIDE = 1e9
# The BLAS is about 64 times as fast as a sparse product, so it wins on a column that has an entry
# in an eighth of the rows. Such columns are found in a sample of this many rows' worth of entries.
_DENSE_SHARE, _SAMPLED_ROWS = 1 / 8, 256
# Seconds of the compiled product for a multiplication, and for an entry of A that it moves.
_MULTIPLY, _MOVE = 2e-9, 4e-9


class Survey(NamedTuple):
    """What the lengths of the rows and columns of A tell of its Gram matrix."""

    dense_rows: Array
    dense_columns: Array
    products: float  # of two entries that are in neither of those
    sparse_entries: float  # that are in neither of those


def survey(problem: Problem) -> Survey:
    return kept_for_matrix(problem, survey, lambda: _survey(problem))


def _survey(problem: Problem) -> Survey:
    m, n = problem.m, problem.n
    share, sampled, row_lengths = min(1, _SAMPLED_ROWS / m), [], []
    for indices, indptr in patterns(problem):
        row_lengths.append(np.diff(indptr))
        sampled.append(indices[spread(math.ceil(share * len(indices)), len(indices))])
    is_dense = np.bincount(np.concatenate(sampled), minlength=n) > _DENSE_SHARE * share * m
    if is_dense.any():
        row_lengths = [_count_in_rows(~is_dense, *pattern) for pattern in patterns(problem)]
    sparse_lengths = np.concatenate(row_lengths).astype(float)
    longest = max(_LONGEST_CHEAP_ROW, math.sqrt(_VECTORS_IN_A_BLOCK * n))
    rows = np.flatnonzero(sparse_lengths > longest)
    if n * len(rows) ** 2 > _MOST_OPERATIONS_ASIDE or len(rows) > n / 8:
        rows = rows[:0]
    sparse_lengths[rows] = 0
    columns = np.flatnonzero(is_dense).astype(np.int32)
    return Survey(rows, columns, float(np.square(sparse_lengths).sum()), sparse_lengths.sum())


def _count_in_rows(counts_for: Array, indices: Array, indptr: Array) -> Array:
    return np.diff(np.searchsorted(np.flatnonzero(counts_for.take(indices)), indptr))


def gram_matrix_cost(problem: Problem) -> Cost:
    """With the ordering. The memory is a bound, since rows may share their products or not."""
    rows, columns, products, sparse_entries = survey(problem)
    m, n, k, size = problem.m, problem.n, len(columns), factor_dtype(problem).itemsize
    entries = min(products + 2 * n * k, n * n)
    # Rows that fall on the same places, as random ones would, make the matrix this much sparser.
    likely = -n * n * math.expm1(-(products + n * k) / (n * n))
    seconds = ordering_cost(problem, n, likely).seconds
    memory = ordering_cost(problem, n, entries).memory
    if problem.backend.IS_NATIVE:
        seconds += _MULTIPLY * (products + sparse_entries * k / 2) * size / 8
        seconds += flop_seconds(problem) * m * k * (k + 100)
    else:
        seconds += 4 * OVERHEAD + SPARSE_PRODUCT * (products + k * (m * k + 2 * sparse_entries))
    seconds += OVERHEAD + _MOVE * (problem.total_entries + 2 * m)
    # A may be copied when it is converted, when dense lines are taken out, and as its transpose.
    memory += entry_bytes(problem) * (entries + 5 * problem.total_entries) + 48 * (m + n)
    return Cost(seconds, memory + size * (k * (n + k + 256) + 2 * n * len(rows)))


class GramMatrix:
    """AᴴA is `sparse_part` + DᴴD, where D is `dense_rows`. It includes no damping."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        A, n = rows_of(problem), problem.n
        aside, dense_columns = survey(problem)[:2]
        rows, self.dense_rows = Compressed.of(A), np.zeros((len(aside), n), A.dtype)
        if len(aside):
            rows = _set_aside(rows, aside, self.dense_rows)
        self.sparse_part = problem.backend.sparse_gram(rows, n, dense_columns, deadline.check)
        self.elimination = Elimination(*self.sparse_part[1:])
        self.sparse_diagonal = self.sparse_part.as_rows(n).diagonal().real
        self.diagonal = self.sparse_diagonal + lengths(self.dense_rows) ** 2


def _set_aside(rows: Compressed, aside: Array, dense: Array) -> Compressed:
    """Moves those rows into `dense`, and returns the others."""
    is_kept, row_lengths = np.ones(len(rows.data), bool), np.diff(rows.indptr)
    for i, row in zip(aside, dense, strict=True):
        entries = slice(rows.indptr[i], rows.indptr[i + 1])
        row[rows.indices[entries]], is_kept[entries] = rows.data[entries], False
    row_lengths[aside] = 0
    return Compressed(rows.data[is_kept], rows.indices[is_kept], np.append(0, row_lengths.cumsum()))


def gram_matrix(problem: Problem, deadline: Deadline) -> GramMatrix:
    return kept_for_matrix(problem, GramMatrix, lambda: GramMatrix(problem, deadline), deadline)
