"""The LU factors of n rows of a tall matrix: a proof of optimality that needs no pass over A."""

import functools
import math

import numpy as np
from scipy import linalg

from ..._support import Array
from ..._support.scaling import limits
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .base import Factor
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds
from .inverse_iteration import least_stretch
from .row_side import densified

# Rounding changes the factors by some ε. They show the true S if its least singular value on unit
# columns is this many times larger. Single precision is tried first from this size on.
_CLEAR_OF_ROUNDING, _LEAST_FOR_SINGLE = 300, 200
_PASSES_OF_A_PROOF, _NEGLIGIBLE_SECONDS = 40, 5e-4


class RowSample(Factor):
    """For any rows S of A, AᴴA is at least SᴴS, and so gᴴ(AᴴA)⁻¹g is at most ‖S⁻ᴴg‖².

    The bound is loose, but a well-conditioned problem meets it with digits to spare. That there is
    such an S also shows that A has full rank.
    """

    def __init__(self, factors: Array, pivots: Array, scales: Array) -> None:
        self._factors, self._pivots, self._scales = factors, pivots, scales

    def _solve(self, vector: Array, transpose: int = 0) -> Array:
        """For a vector of length 1, which single precision can hold."""
        getrs = linalg.get_lapack_funcs("getrs", (self._factors,))
        # getrs changes the pivots while it runs, so threads cannot share them.
        pivots, vector = self._pivots.copy(), vector.astype(self._factors.dtype)
        return getrs(self._factors, pivots, vector, transpose)[0]

    def is_regular(self, epsilon: float) -> bool:
        solves = self._solve, functools.partial(self._solve, transpose=2), self._solve
        return least_stretch(len(self._scales), solves) > _CLEAR_OF_ROUNDING * epsilon

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        norm = functools.partial(linalg.norm, check_finite=False)
        length = float(norm(scaled := gradient.conj() * self._scales))
        bound = length and 2 * length * float(norm(self._solve(scaled / length)))
        return (bound, bound) if bound < math.inf else (math.inf, math.inf)


def row_sample_cost(problem: Problem) -> Cost:
    n = problem.n
    # Few sparse rows seldom reach all the columns.
    is_full = problem.total_rows >= n > 0 and problem.total_entries >= problem.total_rows * min(
        n, 20
    )
    seconds = OVERHEAD / 2 + flop_seconds(problem) * n**3 / 2 + 2 * COPY * n * n
    return Cost(seconds if is_full else math.inf, 3 * factor_dtype(problem).itemsize * n * n)


def is_cheap_proof(problem: Problem, seconds: float) -> bool:
    """Whether it costs less than the iterations that would otherwise prove an answer."""
    return seconds <= _PASSES_OF_A_PROOF * problem.pass_seconds + _NEGLIGIBLE_SECONDS


def row_sample(problem: Problem, deadline: Deadline) -> RowSample | None:
    return problem.group.from_leader(lambda: _factor(problem, deadline))


def _factor(problem: Problem, deadline: Deadline) -> RowSample | None:
    rows = densified(problem.matrix.some_rows(problem.n))
    if len(rows) < problem.n:
        return None
    # The pivots are chosen among A's columns, so those have to be in like units.
    wide = factor_dtype(problem)
    scales = 1 / np.sqrt(np.einsum("ij,ij->j", rows, rows.conj(), dtype=wide).real)
    if not (np.isfinite(scales).all() and scales.all()):
        return None
    single = np.dtype(np.complex64 if wide.kind == "c" else np.float32)
    for dtype in (single, wide) if problem.n >= _LEAST_FOR_SINGLE else (wide,):
        scaled = np.multiply(rows, scales, out=np.empty(rows.shape, dtype), casting="same_kind")
        factors, pivots, singular = stepwise.lu(scaled.T, deadline)
        sample = RowSample(factors, pivots, scales)
        if not singular and sample.is_regular(max(limits(dtype).epsilon, problem.epsilon)):
            return sample
    return None
