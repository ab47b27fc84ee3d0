"""The stopping test of the quantile method, which assumes that some entries of b are grossly wrong.

The distance of x from row i is |rᵢ|/‖Aᵢ‖. Rows far beyond the q-quantile of the distances count as
outliers, and the usual residual test is applied to the other rows.

That alone could accept a wrong x. If few rows involve some unknown, x can get that unknown wrong
and call those rows outliers. So x must also be the only minimiser of the sum of the distances to
all rows. `TrimmedCriterion._outvote` verifies this.
"""

import math

import numpy as np

from ..._engines.sweeps.engine import quantile_rank
from ..._input.request import Request
from ..._problem.factors.base import inverse_or_zero
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from .criteria import CheckContext, Criterion, Verdict

# These constants trade safety. tests/driver/stopping/test_verdicts.py and the quantile tests in
# tests/engines/test_solutions.py cover them.
#
# A row is an outlier if its distance is over this many times the quantile. A smaller value takes
# good rows for outliers. A larger one keeps mildly wrong rows, which then fail the test.
_OUTLIER_DISTANCE_RATIO = 10
# The votes of the rows that fit must stay below this size. At 1, a tie would be accepted, and x
# would not be the only minimiser. A smaller value refuses narrow majorities.
_LARGEST_VOTE = 0.999
# Between rounds, votes are clipped to this size. Clipping well below the limit takes fewer rounds,
# but a value that is too small leaves no balanced votes to find.
_CLIPPED_VOTE = 0.8
# Limits on the rounds of balancing and clipping, and on the iterations of one balancing. Lower
# limits refuse some right answers. Higher limits take longer to refuse a wrong one.
_MOST_ROUNDS = 12
_MOST_BALANCING_ITERATIONS = 1000
# Votes count as balanced if their weighted sum of unit rows has at most this norm. A larger value
# could overlook an outlier that nothing balances. A smaller one costs iterations.
_BALANCE_TOLERANCE = 1e-3


class TrimmedCriterion(Criterion):
    """The residual test on the rows that are not outliers, which must also outvote the outliers."""

    label = "||b - Ax|| over the rows that are not outliers"
    ignores_outliers = True

    def __init__(self, system: System, request: Request, q: float) -> None:
        super().__init__(system, request)
        self._q, self._last_refused_fits = q, np.empty(0, bool)

    def _judge_with_residual(
        self, x: Array, r: Array, norm: float, context: CheckContext
    ) -> Verdict:
        problem, weights = self._problem, self._problem.rows.weights
        rows = np.flatnonzero(weights)
        if not (len(rows) and norm < math.inf):
            return self._verdict_on_measure(norm, norm)
        distances = np.abs(r[rows]) / np.sqrt(weights[rows])
        rank = quantile_rank(self._q, len(rows))
        quantile = max(np.partition(distances, rank)[rank], problem.epsilon * problem.norm(x))
        fits = np.zeros(len(r), bool)
        fits[rows] = distances <= _OUTLIER_DISTANCE_RATIO * quantile
        # rtol multiplies only the part of b that fits, since gross errors would inflate ‖b‖.
        tolerance = max(self._request.rtol * problem.norm(self._system.b[fits]), self._atol)
        measure = problem.norm(r[fits])
        if norm <= tolerance or (measure <= tolerance and self._outvote(fits, r)):
            return Verdict(Status.CONVERGED, norm, measure, tolerance)
        return Verdict(None, norm, norm if measure <= tolerance else measure, tolerance)

    def _outvote(self, fits: Array, r: Array) -> bool:
        """Whether x is shown to be the only minimiser of Σ |rᵢ|/‖Aᵢ‖. `fits` masks the good rows.

        Give each row a vote vᵢ. An outlier's vote is the sign of rᵢ. A row that fits has rᵢ ≈ 0,
        where |rᵢ| has a corner, so its vote may be anything with |vᵢ| ≤ 1. x is a minimiser if some
        such votes are balanced: Σ vᵢ·Aᵢᴴ/‖Aᵢ‖ = 0. It is the only one, up to the null space of A,
        if two more conditions hold:

        - The rows that fit span the outlier rows. This is tested by balancing one random mixture of
          the outliers.
        - Every row that fits has |vᵢ| < 1. Such votes are sought by balancing and clipping in turn.
        """
        outliers = ~fits & (self._problem.rows.weights > 0)
        if not outliers.any():
            return True
        if np.array_equal(fits, self._last_refused_fits):
            return False
        pulls, mixture = np.zeros_like(r), np.zeros_like(r)
        pulls[outliers] = r[outliers] / np.abs(r[outliers])
        mixture[outliers] = np.random.default_rng(0).standard_normal(np.count_nonzero(outliers))
        votes = self._balanced(mixture, fits)
        for _ in range(0 if votes is None else _MOST_ROUNDS):
            if (votes := self._balanced(pulls, fits)) is None:
                break
            strengths = np.abs(votes[fits])
            if strengths.max() < _LARGEST_VOTE:
                return True
            pulls[fits] = votes[fits] * (_CLIPPED_VOTE / np.maximum(strengths, _CLIPPED_VOTE))
        self._last_refused_fits = fits
        return False

    def _balanced(self, votes: Array, fits: Array) -> Array | None:
        """Return the nearest balanced votes that differ from `votes` only on the rows `fits`.

        The change is the minimum-norm solution of an underdetermined system, found by Craig's
        method. The result is None if that method does not converge.
        """
        system, problem = self._system, self._problem
        units = (inverse_or_zero(problem.rows.weights) ** 0.5).astype(votes.real.dtype)
        # Scale the columns to like norms, so that an unknown in a tiny unit is not overlooked.
        scales = inverse_or_zero(problem.column_norms) * math.sqrt(problem.rows.total_weight)
        scales = (scales / math.sqrt(problem.n)).astype(units.dtype)
        votes, change = votes.copy(), np.empty_like(votes)
        imbalance = scales * system.adjoint(units * votes)
        direction, size2 = imbalance, problem.backend.norm2(imbalance)
        for _ in range(_MOST_BALANCING_ITERATIONS):
            if size2 <= _BALANCE_TOLERANCE**2:
                return votes
            system.deadline.check()
            problem.matrix.kernel.residual(scales * direction, None, change)
            change *= units * fits
            length2 = problem.backend.norm2(change)
            if not length2 > problem.epsilon * problem.backend.norm2(direction):
                break
            votes -= size2 / length2 * change
            imbalance = scales * system.adjoint(units * votes)
            previous, size2 = size2, problem.backend.norm2(imbalance)
            direction = imbalance + size2 / previous * direction
        return None
