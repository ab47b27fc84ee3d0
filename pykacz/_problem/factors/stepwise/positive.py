"""Cholesky factors of positive definite and semidefinite matrices.

Each function takes a Hermitian matrix as its upper triangle, `upper`. Without pivoting, a large
matrix is halved until the parts fit in a step. With pivoting, a group of pivots, called a panel, is
taken at a time, and the rest of the matrix is then updated by one product.
"""

import math

import numpy as np

from ...._support import Array
from ...deadline import Deadline
from .products import add_gram, solve_in_place
from .routines import call, integers, wrapped
from .steps import half, steps_in

# Both constants matter only for a pivoted factor that takes more than one step. No benchmark is
# made to show them, and tests/problem/test_stepwise.py covers the code.
# The pivots in a panel. With more of them the update runs faster, but each pivot has to read more
# of the rows before it.
_PIVOTS_IN_A_PANEL = 96
# With pivoting, LAPACK takes about this many times as long. A larger value sends smaller matrices
# to our slower loop, and a smaller one lets a single call delay Ctrl-C for longer.
_PIVOTING_SLOWDOWN = 2


def _cholesky_steps(upper: Array) -> float:
    n = len(upper)
    return steps_in(n**3 / 3, n * n, upper) if n > 1 else 0


def cholesky(upper: Array, deadline: Deadline) -> Array | None:
    """Return R such that RᴴR is the matrix, or None if the matrix is not positive definite.

    The entries below the diagonal are neither read nor changed.
    """
    if not upper.size:
        return upper
    deadline.check()
    if _cholesky_steps(upper) <= 1:
        R, failed = wrapped("potrf", upper.dtype)(upper, 0, 0, 1)  # lower, clean, overwrite
    else:
        R = np.asfortranarray(upper)
        failed = not _factor_by_halves(R, deadline)
    # OpenBLAS takes NaN for a positive pivot. Any NaN spreads to the last pivot.
    return None if failed or math.isnan(R.item(-1).real) else R


def _factor_by_halves(upper: Array, deadline: Deadline) -> bool:
    """Factor the matrix in place, and return whether it is positive definite."""
    if _cholesky_steps(upper) <= 1:
        deadline.check()
        call("potrf", upper.dtype, "U", len(upper), upper, failed := integers(1))
        return not failed[0]
    cut = half(len(upper))
    first, corner, second = upper[:cut, :cut], upper[:cut, cut:], upper[cut:, cut:]
    if not _factor_by_halves(first, deadline):
        return False
    solve_in_place(first, corner, deadline, "UCN")
    add_gram(second, -1.0, corner, deadline)
    return _factor_by_halves(second, deadline)


def pivoted_cholesky(
    upper: Array, least_pivot: float, deadline: Deadline
) -> tuple[Array, Array, int]:
    """Return R, order and rank, where R[:rank] is the factor of the matrix permuted by `order`.

    Only the entries of R[:rank] on and above the diagonal mean anything. As in LAPACK's pstrf, the
    factorisation ends when no diagonal entry above `least_pivot` remains, but a positive first
    pivot is always taken. `least_pivot` must not be negative.
    """
    n = len(upper)
    if not n:
        return upper, np.arange(0), 0
    deadline.check()
    if _PIVOTING_SLOWDOWN * _cholesky_steps(upper) <= 1:
        R, order, rank, _ = wrapped("pstrf", upper.dtype)(upper, least_pivot, 0, 1)
        return R, np.subtract(order, 1, dtype=np.intp), rank
    R, order, rank = np.asfortranarray(upper), np.arange(n), 0
    with np.errstate(all="ignore"):
        while rank < n:
            deadline.check()
            stop = min(rank + _PIVOTS_IN_A_PANEL, n)
            start, rank = rank, _take_pivots(R, order, rank, stop, least_pivot)
            if rank < stop:
                break
            add_gram(R[stop:, stop:], -1.0, R[start:stop, stop:], deadline)
    return R, order, rank


def _take_pivots(R: Array, order: Array, start: int, stop: int, least_pivot: float) -> int:
    """Compute the rows of R from `start` to `stop`, and return how many rows R then has in all.

    The result is below `stop` if no pivot above `least_pivot` remains. This is one panel of
    LAPACK's pstrf, which is written out here because pstrf cannot stop part of the way.
    """
    rest, above, order = R[start:, start:], R[:start, start:], order[start:]
    diagonal, gemv = rest.diagonal().real.copy(), wrapped("gemv", R.dtype)
    # A row of R is spread all over memory, so the new rows are kept as columns until the end.
    rows, count = np.zeros((len(rest), stop - start), R.dtype, order="F"), 0
    for i in range(stop - start):
        best = i + int(diagonal[i:].argmax())
        pivot = float(diagonal[best])
        if not pivot > (least_pivot if start + i else 0):
            break
        row = rows[:, i]
        _bring_forward(rest, i, best, row)
        if best != i:
            diagonal[best], order[i], order[best] = diagonal[i], order[best], order[i]
            _swap(above[:, i], above[:, best])
            _swap(rows[i, :i], rows[best, :i])
        if i:
            row -= gemv(1.0, rows[:, :i], rows[i, :i].conj())
        row /= math.sqrt(pivot)
        row[:i], row[i] = 0, math.sqrt(pivot)
        diagonal -= (row * row.conj()).real
        count += 1
    rest[:count, count:] = rows[count:, :count].T
    triangle = np.triu_indices(count)
    rest[triangle] = rows.T[triangle]
    return start + count


def _bring_forward(upper: Array, i: int, best: int, row: Array) -> None:
    """Exchange the unknowns i and `best` in the upper triangle of a Hermitian matrix.

    The new row i, right of the diagonal, is written to `row` and not to the matrix.
    """
    row[best + 1 :] = upper[best, best + 1 :]
    if best != i:
        row[i + 1 : best], row[best] = upper[i + 1 : best, best].conj(), upper[i, best].conj()
        upper[i + 1 : best, best] = upper[i, i + 1 : best].conj()
        upper[best, best], upper[best, best + 1 :] = upper[i, i], upper[i, best + 1 :]


def _swap(first: Array, second: Array) -> None:
    first[:], second[:] = second, first.copy()
