"""The entries of a few rows of A, from which `auto` guesses what kind of matrix A is.

The guess, such as that A is a blur or a scan, thus takes no pass over A.
"""

from typing import NamedTuple

import numpy as np

from .._support import Array
from .chunked_matrix import ChunkedMatrix
from .linear_map import spread_indices
from .problem import Problem
from .stored_matrix import StoredMatrix

# The sample has between these numbers of rows. More rows give a surer guess, but examining an entry
# costs as much as a pass spends on 30 entries. The `auto` benchmark shows the cost and the guess,
# on its tomography problems.
_LEAST_ROWS = 3
_MOST_ROWS = 16
# Within those limits the sample takes one row in this many, which costs about a fifth of a pass.
_ROWS_PER_SAMPLED_ROW = 150
# It also takes as many further rows as hold this many entries, which are cheap on any matrix.
_FREE_ENTRIES = 1000


class SampledEntries(NamedTuple):
    """The nonzero entries of the sampled rows, row after row, as coordinates and values.

    `rows` numbers the sampled rows from 0 to row_count − 1. The values are in double precision.
    """

    values: Array
    rows: Array
    columns: Array
    row_count: int

    def is_beside_previous(self) -> Array:
        """For each entry but the first, whether its column adjoins that of the entry before."""
        return np.abs(self.columns[1:] - self.columns[:-1]) == 1


def sampled_entries(problem: Problem) -> SampledEntries:
    """Sample this process's rows of the caller's A, without row weights or a penalty."""
    plain = problem.plain
    at_hand = plain.sampled if isinstance(plain, ChunkedMatrix) else plain
    assert isinstance(at_hand, StoredMatrix)
    stored, (m, n) = at_hand.stored, at_hand.stored.shape
    affordable = plain.m / _ROWS_PER_SAMPLED_ROW + _FREE_ENTRIES * m / max(stored.data.size, 1)
    count = int(min(max(affordable, _LEAST_ROWS), _MOST_ROWS, m))
    if stored.indices is None or stored.indptr is None:
        values = stored.data[spread_indices(count, m)].ravel()
        rows, columns = np.arange(count).repeat(n), np.tile(np.arange(n), count)
    else:
        chosen = spread_indices(count, m)
        places, rows = stored.entries_of(chosen)
        if not len(places) and stored.data.size:
            # All the chosen rows are empty. Spread the choice over the entries instead, and take
            # the rows that hold those entries.
            chosen = (
                np.searchsorted(stored.indptr, spread_indices(count, stored.data.size), "right") - 1
            )
            places, rows = stored.entries_of(chosen)
        values, columns = stored.data[places], stored.indices[places]
    if np.count_nonzero(values) < len(values):
        values, rows, columns = (each[values != 0] for each in (values, rows, columns))
    return SampledEntries(
        values.astype(np.promote_types(values.dtype, float)), rows, columns, count
    )
