"""The LU factors of a dense square A, which are cheaper and more accurate than a Gram matrix's.

The rows of A and then its columns are scaled to norm 1, and the result is factored with partial
pivoting. For an invertible A the step (AᴴA)⁻¹Aᴴr is A⁻¹r, so it needs no gradient.

The factor gives no bound for the excess, and needs none: the least residual is zero, so the
residual itself shows when x has converged. A is refused if it is singular but for rounding, since
the tiny pivots would then put arbitrary amounts of a null vector into x.
"""

import math

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from . import stepwise
from .base import Factor, each_row_times
from .costs import (
    COPY_SECONDS,
    DOUBLE_EPSILON,
    OVERHEAD_SECONDS,
    Cost,
    dense_solve_seconds,
    factor_dtype,
    flop_seconds,
)
from .inverse_iteration import least_singular_value_by
from .row_side import as_dense
from .stepwise.routines import wrapped

# A counts as singular if its scaled least singular value is at most 8ε of the problem's precision,
# or 16ε√n of double precision. Larger values send more matrices to a slower factor. Smaller ones
# let rounding errors into x. tests/driver/stopping/test_verdicts.py covers the factor.
_SINGULAR_IN_EPSILONS = 8
_SINGULAR_IN_DOUBLE_EPSILONS_PER_ROOT_N = 16


class DenseSquareFactor(Factor):
    """LAPACK's LU factors of (diag(rows)·A·diag(columns))ᵀ."""

    name, needs_gradient = "lu", False
    step_error = DOUBLE_EPSILON  # more steps in the same precision would add no digits

    def __init__(self, factors: Array, pivots: Array, rows: Array, columns: Array) -> None:
        self._factors, self._pivots, self._row_scales, self._column_scales = (
            factors,
            pivots,
            rows,
            columns,
        )
        self._getrs = wrapped("getrs", factors.dtype)
        self.apply_seconds = dense_solve_seconds(factors)
        solves = self._solve, lambda vector: self._solve(vector.conj(), trans=0)
        self.least_singular_value = least_singular_value_by(len(factors), solves)

    def _solve(self, vector: Array, trans: int = 1) -> Array:
        """Solve with the scaled A, or with its transpose if `trans` is 0."""
        # getrs releases the GIL and changes the pivots meanwhile, so threads cannot share them.
        return self._getrs(self._factors, self._pivots.copy(), vector, trans, 1)[0]

    @property
    def condition(self) -> float:  # type: ignore[override]
        spreads = (
            float(scales.max() / scales.min()) for scales in (self._row_scales, self._column_scales)
        )
        return math.prod(spreads) / self.least_singular_value

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return each_row_times(self._column_scales, self._solve(each_row_times(self._row_scales, r)))


def lu_cost(problem: Problem) -> Cost:
    n = problem.n
    seconds = OVERHEAD_SECONDS / 2 + flop_seconds(problem) * n**3 * 2 / 3 + 4 * COPY_SECONDS * n * n
    return Cost(seconds, 3 * factor_dtype(problem).itemsize * n * n)


def lu(problem: Problem, deadline: Deadline) -> Factor | None:
    """Return the factor, or None if A is refused."""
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
    factor = DenseSquareFactor(factors, pivots, rows, columns)
    rounding = max(
        _SINGULAR_IN_EPSILONS * problem.epsilon,
        _SINGULAR_IN_DOUBLE_EPSILONS_PER_ROOT_N * DOUBLE_EPSILON * math.sqrt(problem.n),
    )
    return factor if factor.least_singular_value > rounding else None
