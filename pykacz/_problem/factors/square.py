"""The LU factors of a square A itself, which are cheaper and more accurate than a Gram matrix's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from .base import Factor
from .cholesky import densified
from .costs import COPY, IMPOSSIBLE, OVERHEAD, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .inverse_iteration import start_vector
from .row_side import whole


class SquareFactor(Factor):
    """(AᴴA)⁻¹Aᴴr is A⁻¹r. `solve` inverts A with its rows and columns scaled."""

    def __init__(
        self,
        name: str,
        solve: Callable[[Array], Array],
        row_scales: Array,
        column_scales: Array,
        seconds: float,
    ) -> None:
        self.name, self._solve, self.apply_seconds = name, solve, seconds
        self._row_scales, self._column_scales = row_scales, column_scales

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._solve(r * self._row_scales) * self._column_scales

    def is_regular(self, problem: Problem) -> bool:
        """Pivots that are mere rounding would put anything into the null space."""
        solved = self._solve(start_vector(problem.n).astype(factor_dtype(problem)))
        return bool(linalg.norm(solved, check_finite=False) < 0.01 / rounding_cutoff(problem))


def equilibration(A: Any) -> tuple[Array, Array] | None:
    """Scales that give the rows, and then the columns, a sum of 1. None if one of them is zero."""
    sizes = abs(A)
    with np.errstate(all="ignore"):
        rows = 1 / np.asarray(sizes.sum(axis=1)).ravel()
        is_dense = isinstance(sizes, np.ndarray)
        columns = 1 / (np.einsum("i,ij->j", rows, sizes) if is_dense else rows @ sizes)
    is_sound = np.isfinite(rows).all() and np.isfinite(columns).all() and rows.all()
    return (rows, columns) if is_sound else None


def lu_cost(problem: Problem) -> Cost:
    n = problem.n
    if problem.total_rows != n or problem.damp or not problem.holds_all_rows:
        return IMPOSSIBLE
    seconds = OVERHEAD / 2 + flop_seconds(problem) * n**3 * 2 / 3 + 4 * COPY * n * n
    return Cost(seconds, 3 * factor_dtype(problem).itemsize * n * n)


def lu(problem: Problem, deadline: Deadline) -> Factor | None:
    A = densified(whole(problem.matrix)).astype(factor_dtype(problem), copy=False)
    if (scales := equilibration(A)) is None:
        return None
    scaled = np.multiply(A, scales[0][:, None], order="C")
    scaled *= scales[1]
    getrf, getrs = linalg.get_lapack_funcs(("getrf", "getrs"), (scaled,))
    factors, pivots, singular = deadline.wait_for(
        lambda: getrf(scaled.T, overwrite_a=True), lu_cost(problem).seconds
    )
    seconds = 2e-5 + 6e-10 * factors.size
    # getrs releases the GIL and changes the pivots meanwhile, so threads cannot share them.
    factor = SquareFactor("lu", lambda r: getrs(factors, pivots.copy(), r, 1)[0], *scales, seconds)
    return factor if not singular and factor.is_regular(problem) else None
