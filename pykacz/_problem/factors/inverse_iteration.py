"""Estimates of the least singular value of a factored matrix, by inverse iteration.

Solving with a matrix and its adjoint in turn magnifies the weakest direction most. After a few
solves, each one makes the vector about 1/σ times as long, where σ is the least singular value.
"""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import get_blas_funcs

from ..._support import Array

# A start vector with up to this many entries is copied from a cached one. A larger value keeps more
# memory, and a smaller one computes more sines. The `matrices` benchmark has such small problems.
_LONGEST_CACHED_VECTOR = 512


def start_vector(length: int) -> Array:
    """Return a new vector whose entries lie between −1 and 1 and have no pattern.

    The entries are the same every time, and quicker to make than random ones. Their mean square is
    about 1/2, so the norm of the vector is about √(length/2).
    """
    return (
        _short_start_vector()[:length].copy()
        if length <= _LONGEST_CACHED_VECTOR
        else _sines(length)
    )


@functools.cache
def _short_start_vector() -> Array:
    return _sines(_LONGEST_CACHED_VECTOR)


def _sines(length: int) -> Array:
    return np.sin(np.arange(1, length + 1) ** 2 * 0.7390851332151607)


def weakest_direction(
    length: int, solves: Iterable[Callable[[Array], Array]]
) -> tuple[float, Array]:
    """Return estimates of a matrix's least singular value and of its singular vector.

    `solves` are functions that apply the inverse of the matrix and of its adjoint in turn. The
    value is right within a small factor, and is 0 if a solve overflows. The vector is not
    normalised: it is what the last solve returned for a right-hand side of norm 1.
    """
    vector, growth = start_vector(length), math.sqrt(length / 2)
    for solve in solves:
        vector = solve(vector / growth)
        growth = float(_norm_routine(vector.dtype)(vector))
        if not 0 < growth < math.inf:
            return 0.0, vector
    return 1 / growth, vector


def least_singular_value_by(length: int, solves: Iterable[Callable[[Array], Array]]) -> float:
    """Return the value that `weakest_direction` finds, without the vector."""
    return weakest_direction(length, solves)[0]


@functools.cache
def _norm_routine(dtype: np.dtype) -> Callable[[Array], float]:
    return get_blas_funcs("nrm2", dtype=dtype)
