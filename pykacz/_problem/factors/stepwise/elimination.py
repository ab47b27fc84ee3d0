"""The LU factorisation with partial pivoting, split into steps by halving the columns."""

import numpy as np

from ...._support import Array
from ...deadline import Deadline
from .products import add_product, solve_in_place
from .routines import call, integers, wrapped
from .steps import count_in_a_step, half, steps_in


def _fits_in_a_step(matrix: Array) -> bool:
    short, long = sorted(matrix.shape)
    return short <= 1 or steps_in(short * short * (long - short / 3), 4 * matrix.size, matrix) <= 1


def lu(matrix: Array, deadline: Deadline) -> tuple[Array, Array, bool]:
    """Return the factors and pivots as SciPy's getrf does, and whether a pivot is exactly zero."""
    if not matrix.size:
        return matrix, np.zeros(0, np.int32), False
    deadline.check()
    if _fits_in_a_step(matrix):
        factors, pivots, zero_pivot = wrapped("getrf", matrix.dtype)(matrix, 1)  # overwrite
        return factors, pivots, zero_pivot > 0
    factors, pivots = np.asfortranarray(matrix), integers(min(matrix.shape))
    is_singular = _factor_by_halves(factors, pivots, deadline)
    return factors, pivots - 1, is_singular


def _factor_by_halves(matrix: Array, pivots: Array, deadline: Deadline) -> bool:
    """Factor the matrix in place, and return whether a pivot is exactly zero.

    The left half of the columns is factored first. The right half is then updated and factored.
    `pivots` receives the row exchanges, which count from 1 as in LAPACK.
    """
    if _fits_in_a_step(matrix):
        deadline.check()
        call("getrf", matrix.dtype, *matrix.shape, matrix, pivots, zero_pivot := integers(1))
        return bool(zero_pivot[0])
    cut = half(len(pivots))
    left, right = matrix[:, :cut], matrix[:, cut:]
    is_singular = _factor_by_halves(left, pivots[:cut], deadline)
    _exchange_rows(right, pivots[:cut], deadline)
    solve_in_place(left[:cut], right[:cut], deadline, "LNU")
    add_product(right[cut:], -1.0, left[cut:], right[:cut], deadline)
    is_singular |= _factor_by_halves(right[cut:], pivots[cut:], deadline)
    _exchange_rows(left[cut:], pivots[cut:], deadline)
    pivots[cut:] += cut
    return is_singular


def _exchange_rows(matrix: Array, pivots: Array, deadline: Deadline) -> None:
    """Apply LAPACK's row exchanges `pivots` to the matrix in place, some columns at a time."""
    width = count_in_a_step(0, 8 * len(pivots), matrix)  # each exchange fetches a cache line
    for start in range(0, matrix.shape[1], width):
        deadline.check()
        part = matrix[:, start : start + width]
        call("laswp", matrix.dtype, part.shape[1], part, 1, len(pivots), pivots, 1)
