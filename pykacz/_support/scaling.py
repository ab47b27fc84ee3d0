"""Scaling by powers of two, which adds no rounding error, and scans of an array's values.

Norms need squares, and squares overflow or underflow long before the data does: a float32 of 1e20
has no float32 square. So very large or very small data is scaled to about 1 before a solve.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from . import Array

# `first_not_finite` tests this many entries at a time. More need a larger temporary mask, and fewer
# need more calls. No benchmark isolates this.
_ENTRIES_PER_SCAN = 2**16
# `is_zero` uses count_nonzero below this length, since that has less overhead. From this length on
# it uses `any`, which is faster for each entry. The `overhead` benchmark runs the short case.
_LEAST_LENGTH_FOR_ANY = 512


class Limits(NamedTuple):
    """The machine epsilon of a floating-point type, and its smallest positive normal number."""

    epsilon: float
    tiny: float


@functools.cache
def limits(dtype: np.dtype) -> Limits:
    return Limits(float(np.finfo(dtype).eps), float(np.finfo(dtype).tiny))


def safe_exponent(dtype: np.dtype) -> int:
    """The e such that data with magnitudes between 2**-e and 2**e needs no scaling.

    Within those limits even ‖AAᴴr‖², which CGLS computes, stays in range. A larger e risks
    overflow, and a smaller one copies more matrices. tests/api/test_contract.py has extreme scales.
    """
    return 28 if dtype.char in "fF" else 120


def exponent_of(magnitude: float) -> int:
    """The e with 2**(e − 1) ≤ magnitude < 2**e, or 0 for a magnitude of 0."""
    return math.frexp(magnitude)[1]


def parts(array: Array) -> Array:
    """The real numbers that a contiguous array is made of, as a flat view."""
    flat = array.reshape(-1)
    return flat.view(flat.real.dtype)


def largest_part(array: Array) -> float:
    """The largest magnitude of a real or imaginary part, or NaN if any is NaN. Copies nothing."""
    numbers = parts(array)
    return float(np.maximum(numbers.max(initial=0), -numbers.min(initial=0)))


def is_zero(vector: Array) -> bool:
    is_short = vector.size < _LEAST_LENGTH_FOR_ANY
    return not (np.count_nonzero(vector) if is_short else vector[0] or vector.any())


def first_not_finite(array: Array) -> int:
    """The flat index of the first NaN or infinity, or −1 if there is none."""
    flat = array.reshape(-1)
    for start in range(0, flat.size, _ENTRIES_PER_SCAN):
        finite = np.isfinite(flat[start : start + _ENTRIES_PER_SCAN])
        if not finite.all():
            return start + int(np.argmin(finite))
    return -1


def shifted(array: Array, exponent: int) -> Array:
    """array · 2**exponent. For the exponent 0 it is the array itself, not a copy."""
    if not exponent:
        return array
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(parts(array), exponent).view(array.dtype).reshape(array.shape)


def shifted_number(value: float, exponent: int) -> float:
    """value · 2**exponent, or positive infinity if that overflows."""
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
