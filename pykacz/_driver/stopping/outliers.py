"""The stopping test of a method that takes part of b for grossly wrong."""

import math

import numpy as np

from ..._engines.sweeps.engine import quantile_rank
from ..._input.request import Request
from ..._problem.factors.base import inverse_or_zero
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from .criteria import CheckContext, Criterion, Verdict

# Rows this many times as far away as the quantile count as corrupted.
_OUTLIER_FACTOR = 10
# A row's vote is at most 1. A tie is no majority, and clipping below the limit settles sooner.
_LARGEST_VOTE, _CLIPPED_VOTE, _MOST_RECOUNTS = 0.999, 0.8, 12
_MOST_ITERATIONS, _BALANCED = 1000, 1e-3


class TrimmedCriterion(Criterion):
    """The usual test on the rows that are not outliers, provided that they outvote the others."""

    label = "||b - Ax|| over the rows that are not outliers"
    ignores_outliers = True

    def __init__(self, system: System, request: Request, q: float) -> None:
        super().__init__(system, request)
        self._q, self._refuted = q, np.empty(0, bool)

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        problem, weights = self._problem, self._problem.rows.weights
        rows = np.flatnonzero(weights)
        if not (len(rows) and norm < math.inf):
            return self._verdict(norm, norm)
        distances = np.abs(r[rows]) / np.sqrt(weights[rows])
        rank = quantile_rank(self._q, len(rows))
        quantile = max(np.partition(distances, rank)[rank], problem.epsilon * problem.norm(x))
        fits = np.zeros(len(r), bool)
        fits[rows] = distances <= _OUTLIER_FACTOR * quantile
        # Not relative to all of b: gross errors would loosen the tolerance.
        tolerance = max(self._request.rtol * problem.norm(self._system.b[fits]), self._atol)
        measure = problem.norm(r[fits])
        if norm <= tolerance or (measure <= tolerance and self._outvote(fits, r)):
            return Verdict(Status.CONVERGED, norm, measure, tolerance)
        return Verdict(None, norm, norm if measure <= tolerance else measure, tolerance)

    def _outvote(self, fits: Array, r: Array) -> bool:
        """Whether x is the one point with the least sum of distances to all the rows.

        Each outlier pulls x along its unit row with strength 1. The rows that fit have to balance
        that with a strength below 1 each, and to span any other mixture of the outliers.
        """
        outliers = ~fits & (self._problem.rows.weights > 0)
        if not outliers.any():
            return True
        if np.array_equal(fits, self._refuted):
            return False
        pulls, mixture = np.zeros_like(r), np.zeros_like(r)
        pulls[outliers] = r[outliers] / np.abs(r[outliers])
        mixture[outliers] = np.random.default_rng(0).standard_normal(np.count_nonzero(outliers))
        votes = self._balanced(mixture, fits)
        for _ in range(0 if votes is None else _MOST_RECOUNTS):
            if (votes := self._balanced(pulls, fits)) is None:
                break
            strengths = np.abs(votes[fits])
            if strengths.max() < _LARGEST_VOTE:
                return True
            pulls[fits] = votes[fits] * (_CLIPPED_VOTE / np.maximum(strengths, _CLIPPED_VOTE))
        self._refuted = fits
        return False

    def _balanced(self, votes: Array, fits: Array) -> Array | None:
        """The nearest votes whose unit rows add up to zero, if a change on `fits` can give that."""
        system, problem = self._system, self._problem
        units = (inverse_or_zero(problem.rows.weights) ** 0.5).astype(votes.real.dtype)
        # Columns of like size, so that no unknown is overlooked for its unit.
        scales = inverse_or_zero(problem.column_norms) * math.sqrt(problem.rows.total_weight)
        scales = (scales / math.sqrt(problem.n)).astype(units.dtype)
        votes, change = votes.copy(), np.empty_like(votes)
        imbalance = scales * system.adjoint(units * votes)
        direction, size2 = imbalance, problem.backend.norm2(imbalance)
        for _ in range(_MOST_ITERATIONS):  # Craig's method
            if size2 <= _BALANCED**2:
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
