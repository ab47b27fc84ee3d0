"""A proof of optimality from the LU factors of n rows of a tall A, with no pass over A.

For any square matrix S of rows of A, AᴴA is at least SᴴS. So the excess gᴴH⁻¹g is at most ‖S⁻ᴴg‖².
The bound is loose, but a well-conditioned problem meets it with digits to spare. An invertible S
also shows that A has full rank.

This factor only proves, and cannot solve. A is refused if the sampled rows are singular, or so
nearly singular that rounding could hide it.
"""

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
from .costs import COPY_SECONDS, OVERHEAD_SECONDS, Cost, factor_dtype, flop_seconds, single_dtype
from .inverse_iteration import least_singular_value_by
from .row_side import densified

# These two constants trade safety. A larger value makes more true proofs fail, and a smaller one
# risks false proofs. tests/driver/stopping/test_verdicts.py covers them.
# Rounding changes the factors by a few ε. They are trusted if the least singular value of S, on
# unit columns, is above this many ε.
_LEAST_SINGULAR_VALUE_IN_EPSILONS = 300
# The bound is the computed ‖S⁻ᴴg‖ times this number.
_BOUND_MARGIN = 2

# The others trade speed. The `auto` benchmark shows this proof, on the Gaussian matrix with noise.
# From this many unknowns on, single precision is tried first. It is faster, but if it fails the
# factorisation is repeated in double precision.
_LEAST_UNKNOWNS_FOR_SINGLE = 200
# A few very sparse rows seldom reach all the columns. So the rows must have this many entries on
# average, or be full. A smaller value would waste more factorisations on singular samples.
_LEAST_ENTRIES_PER_ROW = 20
# Without a factor, a proof is taken to cost this many passes of further iterations, plus these
# seconds. With larger values the plan counts on this proof for larger n.
_PASSES_OF_A_PROOF = 40
_NEGLIGIBLE_SECONDS = 5e-4


class RowSample(Factor):
    """LAPACK's LU factors of (S·diag(scales))ᵀ, where `scales` gives S unit columns."""

    def __init__(self, factors: Array, pivots: Array, scales: Array) -> None:
        self._factors, self._pivots, self._scales = factors, pivots, scales

    def _solve(self, vector: Array, transpose: int = 0) -> Array:
        """Solve with the factored matrix, or with its adjoint if `transpose` is 2.

        The vector must have a norm of about 1, so that single precision can hold it.
        """
        getrs = linalg.get_lapack_funcs("getrs", (self._factors,))
        # getrs changes the pivots while it runs, so threads cannot share them.
        pivots, vector = self._pivots.copy(), vector.astype(self._factors.dtype)
        return getrs(self._factors, pivots, vector, transpose)[0]

    def is_far_from_singular(self, epsilon: float) -> bool:
        solves = self._solve, functools.partial(self._solve, transpose=2), self._solve
        return (
            least_singular_value_by(len(self._scales), solves)
            > _LEAST_SINGULAR_VALUE_IN_EPSILONS * epsilon
        )

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        norm = functools.partial(linalg.norm, check_finite=False)
        length = float(norm(scaled := gradient.conj() * self._scales))
        bound = length and _BOUND_MARGIN * length * float(norm(self._solve(scaled / length)))
        return (bound, bound) if bound < math.inf else (math.inf, math.inf)


def row_sample_cost(problem: Problem) -> Cost:
    n = problem.n
    least_entries = problem.total_rows * min(n, _LEAST_ENTRIES_PER_ROW)
    may_have_full_rank = problem.total_rows >= n > 0 and problem.total_entries >= least_entries
    seconds = OVERHEAD_SECONDS / 2 + flop_seconds(problem) * n**3 / 2 + 2 * COPY_SECONDS * n * n
    return Cost(
        seconds if may_have_full_rank else math.inf, 3 * factor_dtype(problem).itemsize * n * n
    )


def is_cheap_proof(problem: Problem, seconds: float) -> bool:
    """Return whether `seconds` is at most what a proof by further iterations would cost."""
    return seconds <= _PASSES_OF_A_PROOF * problem.pass_seconds + _NEGLIGIBLE_SECONDS


def row_sample(problem: Problem, deadline: Deadline) -> RowSample | None:
    """Return the factor of n of the leader's rows, or None if they are refused."""
    return problem.group.from_leader(lambda: _factor(problem, deadline))


def _factor(problem: Problem, deadline: Deadline) -> RowSample | None:
    rows = densified(problem.matrix.some_rows(problem.n))
    if len(rows) < problem.n:
        return None
    # The pivots are chosen among A's columns, so the columns are scaled to norm 1 first.
    double = factor_dtype(problem)
    scales = 1 / np.sqrt(np.einsum("ij,ij->j", rows, rows.conj(), dtype=double).real)
    if not (np.isfinite(scales).all() and scales.all()):
        return None
    single = single_dtype(problem)
    for dtype in (single, double) if problem.n >= _LEAST_UNKNOWNS_FOR_SINGLE else (double,):
        scaled = np.multiply(rows, scales, out=np.empty(rows.shape, dtype), casting="same_kind")
        factors, pivots, singular = stepwise.lu(scaled.T, deadline)
        sample = RowSample(factors, pivots, scales)
        if not singular and sample.is_far_from_singular(
            max(limits(dtype).epsilon, problem.epsilon)
        ):
            return sample
    return None
