"""The squared column norms of a matrix, summed in double precision."""

import numpy as np

from ..._support import Array
from ..._support.scaling import parts
from .matrix import Matrix

# Larger pieces would take fewer calls of NumPy, but their temporaries would outgrow the cache.
_ENTRIES_IN_A_PIECE = 2**16


def add_column_weights(
    A: Matrix, start: int, stop: int, row_scales: Array | None, weights: Array
) -> None:
    """weights[j] += Σ |row_scales[i]·A[i, j]|² over the rows i from `start` up to `stop`."""
    entries = max(_ENTRIES_IN_A_PIECE, 2 * A.n)
    height = 1 + entries * A.m // max(A.stored.data.size, 1)
    for first in range(start, stop, height):
        last = min(first + height, stop)
        data, indices, indptr, _ = A.stored.span(first, last)
        if row_scales is not None:
            scales = row_scales[first:last]
            data = data * (scales[:, None] if indptr is None else scales.repeat(np.diff(indptr)))
        if indices is not None:
            squares = np.square(data.real, dtype=float)
            if data.dtype.kind == "c":
                squares += np.square(data.imag, dtype=float)
            weights += np.bincount(indices, squares, A.n)
        elif data.size:
            numbers = parts(data).reshape(len(data), -1)
            sums = np.einsum("ij,ij->j", numbers, numbers, dtype=float)
            weights += sums.reshape(A.n, -1).sum(axis=1)
