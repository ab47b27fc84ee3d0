"""How near to singular a factor is."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import get_blas_funcs

from ..._support import Array

_LONGEST_KEPT = 512


def start_vector(length: int) -> Array:
    """Entries without a pattern, the same every time, and quicker to make than random ones."""
    return _short_start_vector()[:length].copy() if length <= _LONGEST_KEPT else _sines(length)


@functools.cache
def _short_start_vector() -> Array:
    return _sines(_LONGEST_KEPT)


def _sines(length: int) -> Array:
    return np.sin(np.arange(1, length + 1) ** 2 * 0.7390851332151607)


def weakest_direction(
    length: int, solves: Iterable[Callable[[Array], Array]]
) -> tuple[float, Array]:
    """A matrix's least singular value within a small factor, and roughly its singular vector.

    `solves` apply its inverse and that of its adjoint in turn. The value is 0 if one overflows.
    """
    vector, growth = start_vector(length), math.sqrt(length / 2)
    for solve in solves:
        vector = solve(vector / growth)
        growth = float(_length_of(vector.dtype)(vector))
        if not 0 < growth < math.inf:
            return 0.0, vector
    return 1 / growth, vector


def least_stretch(length: int, solves: Iterable[Callable[[Array], Array]]) -> float:
    return weakest_direction(length, solves)[0]


@functools.cache
def _length_of(dtype: np.dtype) -> Callable[[Array], float]:
    return get_blas_funcs("nrm2", dtype=dtype)
