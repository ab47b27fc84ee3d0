"""Several right-hand sides as one system, in which every vector has a column for each of them."""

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

# A product takes this many rows of A at a time, times columns of the block, times entries in a row.
# More would keep the deadline waiting, and fewer would be spent on Python.
_PRODUCTS_AT_ONCE, _ENTRIES_AT_ONCE = 2**26, 2**17


class Block(System):
    """Its products go to the BLAS, in double precision.

    It is in the caller's units, so its norms are right only for the columns that `is_in_range`.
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
        """For each column, whether no square has overflowed or underflowed."""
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
        """Blocks of rows of the matrix, and their places."""
        entries = min(_PRODUCTS_AT_ONCE // self.b.shape[1], _ENTRIES_AT_ONCE)
        top = 0
        for rows in matrix.blocks(32 + entries * matrix.m // max(matrix.entries, 1)):
            self.deadline.check()
            wide = rows.astype(np.promote_types(rows.dtype, float), copy=False)
            yield slice(top, top := top + rows.shape[0]), wide

    def _minus_product(self, b: Array, matrix: Any, x: Array) -> Array:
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

    def residual_of(self, x: Array, with_gradient: bool = False) -> Array:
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
