"""The LU factors of n rows of a tall matrix: a proof of optimality that needs no pass over A."""

import math

import numpy as np
from scipy import linalg

from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from .base import Factor
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds


class RowSample(Factor):
    """For any rows S of A, AᴴA is at least SᴴS, and so gᴴ(AᴴA)⁻¹g is at most ‖S⁻ᴴg‖².

    The bound is loose, but a well-conditioned problem meets it with digits to spare.
    """

    def __init__(self, factors: Array, pivots: Array, scales: Array) -> None:
        self._factors, self._pivots, self._scales = factors, pivots, scales

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        getrs = linalg.get_lapack_funcs("getrs", (self._factors,))
        # getrs changes the pivots while it runs, so threads cannot share them.
        solved = getrs(self._factors, self._pivots.copy(), gradient.conj() * self._scales)[0]
        bound = float(linalg.norm(solved, check_finite=False))
        return (bound, bound) if bound < math.inf else (math.inf, math.inf)


def row_sample_cost(problem: Problem) -> Cost:
    n = problem.n
    # Few sparse rows seldom reach all the columns.
    is_full = problem.total_rows >= n and problem.total_entries >= problem.total_rows * min(n, 20)
    seconds = OVERHEAD / 2 + flop_seconds(problem) * n**3 * 2 / 3 + 2 * COPY * n * n
    return Cost(seconds if is_full else math.inf, 2 * factor_dtype(problem).itemsize * n * n)


def row_sample(problem: Problem, deadline: Deadline) -> RowSample | None:
    return problem.group.from_leader(lambda: _factor(problem, deadline))


def _factor(problem: Problem, deadline: Deadline) -> RowSample | None:
    rows = problem.matrix.some_rows(problem.n)
    rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
    if len(rows) < problem.n:
        return None
    rows = rows.astype(factor_dtype(problem), copy=False)
    # The pivots are chosen among A's columns, so those have to be in like units.
    scales = 1 / np.sqrt(np.einsum("ij,ij->j", rows, rows.conj()).real)
    if not np.isfinite(scales).all():
        return None
    rows *= scales
    getrf = linalg.get_lapack_funcs("getrf", (rows,))
    factors, pivots, singular = deadline.wait_for(
        lambda: getrf(rows.T, overwrite_a=True), row_sample_cost(problem).seconds
    )
    return None if singular else RowSample(factors, pivots, scales)
