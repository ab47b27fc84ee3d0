"""Computes, in bulk, the first iterates and residual norms of right-hand sides without a run."""

from collections.abc import Iterator

import numpy as np

from .._input.request import Request, rows_of
from .._problem.block_products import BlockProducts
from .._problem.problem import Problem
from .._result import Status
from .._support import Array
from .._support.scaling import shifted
from .outcome import Outcomes

# How many entries of b and x are handled at once. More take more memory, and fewer take more passes
# over A. No benchmark shows it; tests/driver/test_columns.py covers the code.
_ENTRIES_AT_ONCE = 2**18
# A sum of squares outside this range may have lost digits, or overflowed.
_SAFE_SQUARES = 1e-280, 1e300
_MESSAGE = "Reached max_time before this column was begun, so its x is the first iterate. Raise it."


def end_not_begun(
    columns: Array, name: str, problem: Problem, request: Request, outcomes: Outcomes
) -> None:
    """End, as MAX_TIME and with their first iterates, the right-hand sides that never began."""
    for some, X, norms in first_iterates(columns, problem, request):
        outcomes.store_many(some, X, Status.MAX_TIME, 0, norms, name, lambda _: _MESSAGE, [], True)


def first_iterates(
    columns: Array, problem: Problem, request: Request
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield groups of `columns`: their numbers, their first iterates as rows, and each ‖b − Ax‖.

    If all start from the same x, the iterates are a single row.
    """
    (length,) = problem.group.summarise(problem.m + problem.n + 1)
    width, products = 1 + int(_ENTRIES_AT_ONCE // length), BlockProducts().of(problem.plain)
    for first in range(0, len(columns), width):
        some = columns[first : first + width]
        X, R = _starts(some, problem, request), request.b[some]
        if X.any():
            AX = np.empty((len(X), R.shape[1]), R.dtype)
            products.residual(X.astype(R.dtype), None, AX)
            R -= shifted(AX, problem.plain_exponent)
        yield some, X, _norms(R, problem)


def _starts(columns: Array, problem: Problem, request: Request) -> Array:
    """Return the first iterates as rows, or as a single row if they are all the same."""
    x = np.zeros(problem.n, problem.dtype) if request.x0 is None else rows_of(request.x0, columns)
    if request.has_bounds:
        x = np.clip(x, rows_of(request.lower, columns), rows_of(request.upper, columns))
    return np.atleast_2d(x)


def _norms(R: Array, problem: Problem) -> Array:
    """Return the norm of each row of R, over all processes, safe from overflow and underflow."""
    numbers = R.view(R.real.dtype)
    squares = np.einsum("ij,ij->i", numbers, numbers, dtype=float)
    nonzeros = np.array(R.any(axis=1), float)
    problem.group.add(squares)
    problem.group.add(nonzeros)
    norms, is_safe = np.sqrt(squares), (_SAFE_SQUARES[0] < squares) & (squares < _SAFE_SQUARES[1])
    for k in np.flatnonzero(~is_safe & (nonzeros > 0)):
        norms[k] = problem.norm(numbers[k], over_rows=True)
    return norms
