"""The LU factors of a dense square A, which are cheaper and more accurate than a Gram matrix's."""

import math

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from . import stepwise
from .base import Factor, each_row_times
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds
from .inverse_iteration import least_stretch
from .row_side import as_dense
from .stepwise.routines import wrapped

_DOUBLE_EPSILON = float(np.finfo(float).eps)


class Inverse(Factor):
    """(AᴴA)⁻¹Aᴴr is A⁻¹r. The factors are those of Aᵀ, with its rows and columns scaled."""

    name, needs_gradient = "lu", False
    step_error = _DOUBLE_EPSILON  # more steps in the same precision would add no digits

    def __init__(self, factors: Array, pivots: Array, rows: Array, columns: Array) -> None:
        self._factors, self._pivots, self._rows, self._columns = factors, pivots, rows, columns
        self._getrs = wrapped("getrs", factors.dtype)
        self.apply_seconds = 2e-5 + 6e-10 * factors.size
        solves = self._solve, lambda vector: self._solve(vector.conj(), trans=0)
        self.least_singular_value = least_stretch(len(factors), solves)

    def _solve(self, vector: Array, trans: int = 1) -> Array:
        # getrs releases the GIL and changes the pivots meanwhile, so threads cannot share them.
        return self._getrs(self._factors, self._pivots.copy(), vector, trans, 1)[0]

    @property
    def condition(self) -> float:  # type: ignore[override]
        spreads = (float(scales.max() / scales.min()) for scales in (self._rows, self._columns))
        return math.prod(spreads) / self.least_singular_value

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return each_row_times(self._columns, self._solve(each_row_times(self._rows, r)))


def lu_cost(problem: Problem) -> Cost:
    n = problem.n
    seconds = OVERHEAD / 2 + flop_seconds(problem) * n**3 * 2 / 3 + 4 * COPY * n * n
    return Cost(seconds, 3 * factor_dtype(problem).itemsize * n * n)


def lu(problem: Problem, deadline: Deadline) -> Factor | None:
    """None only if A is singular to rounding: its pivots would then put anything into x."""
    transposed = as_dense(problem.matrix).T
    rows = 1 / column_norms(transposed)
    scaled = np.multiply(transposed, rows, order="F")
    deadline.check()
    columns = 1 / column_norms(scaled.T)
    if not columns.sum() < math.inf:  # a row or a column is zero, or not finite
        return None
    scaled *= columns[:, None]
    factors, pivots, is_singular = stepwise.lu(scaled, deadline)
    if is_singular:
        return None
    factor = Inverse(factors, pivots, rows, columns)
    rounding = max(8 * problem.epsilon, 16 * _DOUBLE_EPSILON * math.sqrt(problem.n))
    return factor if factor.least_singular_value > rounding else None
