"""Exact scaling by powers of two. Squares overflow and underflow long before the data does."""

import functools
import math
from typing import NamedTuple

import numpy as np

from . import Array

_PIECE = 2**16


class Limits(NamedTuple):
    epsilon: float
    tiny: float


@functools.cache
def limits(dtype: np.dtype) -> Limits:
    return Limits(float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny))


def safe_exponent(dtype: np.dtype) -> int:
    """Magnitudes within 2 to the ± this are left as they are: CG's A⁴r² is still in range."""
    return 28 if dtype.char in "fF" else 120


def exponent_of(magnitude: float) -> int:
    return math.frexp(magnitude)[1]


def parts(array: Array) -> Array:
    """The real numbers that a contiguous array is made of, as a flat view."""
    flat = array.reshape(-1)
    return flat.view(flat.real.dtype)


def largest_part(array: Array) -> float:
    """The largest real or imaginary part in magnitude, or NaN, without a temporary."""
    numbers = parts(array)
    return float(np.maximum(numbers.max(initial=0), -numbers.min(initial=0)))


def is_zero(vector: Array) -> bool:
    # count_nonzero starts sooner, and any runs faster.
    return not (np.count_nonzero(vector) if vector.size < 512 else vector[0] or vector.any())


def first_not_finite(array: Array) -> int:
    flat = array.reshape(-1)
    for start in range(0, flat.size, _PIECE):
        finite = np.isfinite(flat[start : start + _PIECE])
        if not finite.all():
            return start + int(np.argmin(finite))
    return -1


def shifted(array: Array, exponent: int) -> Array:
    """array · 2**exponent; the array itself if that is 1."""
    if not exponent:
        return array
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(parts(array), exponent).view(array.dtype).reshape(array.shape)


def shifted_number(value: float, exponent: int) -> float:
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        return math.inf


def column_norms(block: Array) -> Array:
    """The 2-norm of each column, summed in double precision. Squares have to be in range."""
    squares = np.einsum("ij,ij->j", block.real, block.real, dtype=float)
    if block.dtype.kind == "c":
        squares += np.einsum("ij,ij->j", block.imag, block.imag, dtype=float)
    return np.sqrt(squares, out=squares)
