"""Checks that A is finite, and scales it by a power of two if its squares would leave the range."""

import math

import numpy as np

from .._input.arrays import not_finite
from .._input.matrix import refuse_large_copy
from .._input.settings import Settings
from .._kernels.group import Group
from .._support.scaling import exponent_of, first_not_finite, largest_part, safe_exponent, shifted
from .stored_matrix import StoredMatrix


def is_in_range(largest_weight: float, damp: float, dtype: np.dtype) -> bool:
    """Whether a matrix needs no scaling, given its largest squared row norm. False for NaN."""
    bound, largest = 2.0 ** safe_exponent(dtype), math.sqrt(largest_weight)
    return largest < bound and 1 / bound < max(largest, damp) < bound


def exponent_needed(matrix: StoredMatrix, damp: float, group: Group) -> int:
    """The exponent e such that A should be divided by 2**e, or 0 if A needs no scaling.

    This reads all of A, and raises a ValueError if an entry is NaN or infinite.
    """
    (largest_weight,) = group.summarise(float(matrix.row_weights.max(initial=0)))
    if is_in_range(largest_weight, damp, matrix.dtype):
        return 0
    data = matrix.stored.data
    (largest,) = group.summarise(largest_part(data))
    if math.isfinite(largest):
        return exponent_of(max(largest, damp))
    entry = first_not_finite(data)
    if entry < 0:
        group.agree(0, None)  # another process holds the entry, and this raises its error
    raise not_finite("A", matrix.stored.position(entry), data.flat[entry])


def rescaled(matrix: StoredMatrix, exponent: int, settings: Settings) -> StoredMatrix:
    """A copy of the matrix, divided by 2**exponent."""
    data = matrix.stored.data
    refuse_large_copy(data, data.nbytes, "to a safe scale", settings)
    stored = matrix.stored._replace(data=shifted(data, -exponent))
    return StoredMatrix(stored, settings.backend, settings.workers)
