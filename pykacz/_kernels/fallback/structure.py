"""The check of CSR index arrays that must come before any loop trusts them."""

import numpy as np

from ..._support import Array
from ..stored import Stored


def survey_indices(indices: Array, indptr: Array, n: int) -> tuple[bool, bool]:
    """Whether all indices lie in range(n), and whether a row repeats an index.

    `indptr` must have been checked already.
    """
    if indices.size and not 0 <= indices.min() <= indices.max() < n:
        return False, False
    for rows in Stored(indices, indices, indptr, (len(indptr) - 1, n)).pieces():
        edges = indptr[rows.start : rows.stop + 1]
        columns = indices[edges[0] : edges[-1]]
        row_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        same_row = np.diff(row_of) == 0
        if (same_row & (np.diff(columns) <= 0)).any():
            in_order = columns[np.lexsort((columns, row_of))]
            if (same_row & (np.diff(in_order) == 0)).any():
                return True, True
    return True, False
