"""The entries of a few rows of A, which tell what kind of matrix it is without a pass over it."""

from typing import NamedTuple

import numpy as np

from .._support import Array
from .chunked_matrix import ChunkedMatrix
from .linear_map import spread
from .problem import Problem
from .stored_matrix import StoredMatrix

# More rows give a surer picture. But looking at an entry costs as much as a pass spends on 30, so
# long rows are limited to that share of A, unless they are few entries in any case.
_ROWS, _ENTRIES_PER_SAMPLED, _ALWAYS_AFFORDABLE = range(3, 16), 150, 1000


class SampledEntries(NamedTuple):
    """The nonzero entries, row after row. The sampled rows are numbered from 0."""

    values: Array
    rows: Array
    columns: Array
    row_count: int

    def is_beside_previous(self) -> Array:
        """For each entry but the first, whether the one before it is in the next column."""
        return np.abs(self.columns[1:] - self.columns[:-1]) == 1


def sampled_entries(problem: Problem) -> SampledEntries:
    """Of this process's rows of the caller's A, without weights or a penalty."""
    plain = problem.plain
    at_hand = plain.sampled if isinstance(plain, ChunkedMatrix) else plain
    assert isinstance(at_hand, StoredMatrix)
    stored, (m, n) = at_hand.stored, at_hand.stored.shape
    affordable = plain.m / _ENTRIES_PER_SAMPLED + _ALWAYS_AFFORDABLE * m / max(stored.data.size, 1)
    count = int(min(max(affordable, _ROWS.start), _ROWS.stop, m))
    if stored.indices is None or stored.indptr is None:
        values = stored.data[spread(count, m)].ravel()
        rows, columns = np.arange(count).repeat(n), np.tile(np.arange(n), count)
    else:
        chosen = spread(count, m)
        places, rows = stored.entries_of(chosen)
        if not len(places) and stored.data.size:
            # Nearly all rows are empty, so take those in which some evenly spread entries lie.
            chosen = np.searchsorted(stored.indptr, spread(count, stored.data.size), "right") - 1
            places, rows = stored.entries_of(chosen)
        values, columns = stored.data[places], stored.indices[places]
    if np.count_nonzero(values) < len(values):
        values, rows, columns = (each[values != 0] for each in (values, rows, columns))
    return SampledEntries(
        values.astype(np.promote_types(values.dtype, float)), rows, columns, count
    )
