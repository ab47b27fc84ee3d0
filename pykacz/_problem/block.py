"""`Block`: several right-hand sides as one system, for a direct route that solves all at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._input.request import Request, rows_of
from .._support import Array
from .._support.scaling import column_norms, is_zero, safe_exponent
from .chunked_matrix import ChunkedMatrix
from .deadline import Deadline
from .factors import stepwise
from .factors.base import each_row_times
from .problem import Problem
from .system import System

# A product goes through A in pieces of rows, and checks the deadline between the pieces. A piece is
# limited in its multiplications (its entries times the right-hand sides) and in its entries. Larger
# pieces overrun `max_time` by more, and smaller ones spend more time in Python. No benchmark
# isolates these sizes; tests/driver/test_direct_first.py covers the code.
_MULTIPLICATIONS_PER_PIECE = 2**26
_ENTRIES_PER_PIECE = 2**17
# Each piece has this many rows on top, so that long rows do not make it too thin.
_EXTRA_ROWS_PER_PIECE = 32


class Block(System):
    """A `System` in which x, b and r have a column for each right-hand side.

    Each norm is an array with an entry for each right-hand side. Products are computed in double
    precision, by the BLAS or by SciPy's sparse routines.

    A block is never rescaled, so squares may overflow or underflow. Its norms are right only for
    the right-hand sides that pass `is_in_range`.
    """

    b_exponent = x_exponent = 0
    x_true = None

    def __init__(
        self, problem: Problem, request: Request, columns: slice, deadline: Deadline
    ) -> None:
        self.problem, self.deadline, self.reserved_memory = problem, deadline, 0.0
        self.caller_b = request.b[columns].T
        self.b = problem.right_hand_sides(request.b[columns]).T
        self.b_norm = problem.norm(self.b)
        self.x0, self.lower, self.upper = (
            None if rows is None else np.atleast_2d(rows_of(rows, columns)).T
            for rows in (request.x0, request.lower, request.upper)
        )

    def is_in_range(self, x: Array) -> Array:
        """For each right-hand side, whether its norms are safe from overflow and underflow.

        They are safe if ‖b‖ is of moderate size. If b is zero, x must be zero or of moderate size.
        """
        limit = 2.0 ** safe_exponent(self.problem.dtype)
        is_in_range = (1 / limit < self.b_norm) & (self.b_norm < limit)
        if len(others := np.flatnonzero(~is_in_range)):
            size = np.abs(x[:, others]).max(axis=0)
            is_x_in_range = (size == 0) | ((1 / limit < size) & (size < limit))
            is_in_range[others] = is_x_in_range & ~self.b[:, others].any(axis=0)
        return is_in_range

    def start(self) -> Array:
        x = np.zeros((self.problem.n, self.b.shape[1]), self.problem.dtype, order="F")
        if self.x0 is not None:
            x[:] = self.x0
        return x if self.lower is None else np.clip(x, self.lower, self.upper, out=x)

    def _pieces(self, matrix: Any) -> Iterator[tuple[slice, Any]]:
        """Yield the matrix in pieces: a slice of rows, and those rows in double precision."""
        entries = min(_MULTIPLICATIONS_PER_PIECE // self.b.shape[1], _ENTRIES_PER_PIECE)
        height = _EXTRA_ROWS_PER_PIECE + entries * matrix.m // max(matrix.entries, 1)
        top = 0
        for rows in matrix.blocks(height):
            self.deadline.check()
            wide = rows.astype(np.promote_types(rows.dtype, float), copy=False)
            yield slice(top, top := top + rows.shape[0]), wide

    def _minus_product(self, b: Array, matrix: Any, x: Array) -> Array:
        """b − matrix·x, in double precision."""
        r = np.empty(b.shape, np.promote_types(b.dtype, float), order="F")
        if isinstance(matrix, ChunkedMatrix):
            matrix.products(x, b, r, None, None, self.deadline)
            return r
        for place, rows in self._pieces(matrix):
            is_dense = isinstance(rows, np.ndarray)
            image = stepwise.product(rows, x, self.deadline) if is_dense else rows @ x
            np.subtract(b[place], image, out=r[place])
        return r

    def residual(self, x: Array) -> Array:
        return self._minus_product(self.b, self.problem.matrix, x)

    def read_only_residual(self, x: Array, with_gradient: bool = False) -> Array:
        return self.b if is_zero(x.ravel("K")) else self.residual(x)

    def adjoint(self, r: Array) -> Array:
        total = np.zeros((self.problem.n, r.shape[1]), np.promote_types(r.dtype, float), order="F")
        if isinstance(matrix := self.problem.matrix, ChunkedMatrix):
            matrix.products(None, r, None, total, None, self.deadline)
            return total
        for place, rows in self._pieces(matrix):
            if isinstance(rows, np.ndarray):
                total += stepwise.product(rows, r[place], self.deadline, adjoint=True)
            else:
                total += rows.T.conj(copy=False) @ r[place]
        return total

    def size_on_unit_columns(self, x: Array) -> Any:
        return column_norms(each_row_times(self.problem.column_norms, x))

    def caller_x(self, x: Array) -> Array:
        return x

    def caller_residual(self, x: Array, norm: Any = None) -> Any:
        if self.problem.has_plain_residual and norm is not None:
            return norm
        return column_norms(self._minus_product(self.caller_b, self.problem.plain, x))
