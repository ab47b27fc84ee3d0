"""A sparse matrix as a dense one, without its empty columns."""

import numpy as np

from ...._support import Array
from ..matrix import Matrix


def nonempty_columns(A: Matrix) -> Array:
    is_used = np.zeros(A.n, bool)
    for rows in A.stored.pieces():
        is_used[A.array.indices[A.array.indptr[rows.start] : A.array.indptr[rows.stop]]] = True
    return np.flatnonzero(is_used)


def dense_columns(A: Matrix, columns: Array) -> Array:
    """A[:, columns], where `columns` are all the nonempty ones."""
    if len(columns) == A.n:
        return A.array.toarray()
    dense = np.empty((A.m, len(columns)), A.dtype)
    for rows in A.stored.pieces():
        dense[rows] = A.array[rows][:, columns].toarray()
    return dense
