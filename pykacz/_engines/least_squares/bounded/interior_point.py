"""Mehrotra's predictor-corrector method for a quadratic within bounds."""

import math

import numpy as np

from ...._problem.deadline import Deadline
from ...._support import Array
from .gram import Gram, Solve
from .model import Point

_MOST_ITERATIONS, _GAP_REDUCTION, _TO_BOUNDARY = 60, 1e-12, 0.995
# A bound this many times further away than the step is expected to go is left to the clipping.
_OUT_OF_REACH = 1e15


def interior_point(
    gram: Gram, point: Point, shift: float, trial: Array, deadline: Deadline
) -> tuple[Array, Array]:
    """Nearly the step of `Model.step`, and the sides on which bounds seem to hold it.

    `trial` is a step of about the right size.
    """
    path = _CentralPath(gram, point, shift, trial)
    first_gap = path.gap
    for _ in range(_MOST_ITERATIONS):
        if not path.gap > _GAP_REDUCTION * first_gap:
            break
        path.advance(deadline)
    return np.clip(path.d, point.lower, point.upper), path.sides


class _CentralPath:
    """Bound k keeps slack[k] = sign[k]·(d[at[k]] − end[k]) positive, with the multiplier z[k]."""

    def __init__(self, gram: Gram, point: Point, shift: float, trial: Array) -> None:
        self._gram, self._gradient, self._shift = gram, point.gradient, shift
        n, is_movable = len(trial), point.lower < point.upper
        self._movable, self.d, self.sides = np.flatnonzero(is_movable), np.zeros(n), np.zeros(n)
        pull = np.clip(point.gradient, point.lower, point.upper)
        force = math.sqrt(np.mean(pull * pull)) + point.noise
        length = math.sqrt(np.mean(trial * trial)) + force
        ends = np.concatenate([point.lower, point.upper])
        bounds = np.flatnonzero(np.tile(is_movable, 2) & (np.abs(ends) < _OUT_OF_REACH * length))
        self._at, self._sign, self._end = bounds % n, np.where(bounds < n, 1, -1), ends[bounds]
        self._slack = np.maximum(np.abs(self._end), length)
        self._z = force * length / self._slack

    @property
    def gap(self) -> float:
        return float(np.sum(self._slack * self._z))

    def _scatter(self, values: Array) -> Array:
        return np.bincount(self._at, values, len(self.d))

    def advance(self, deadline: Deadline) -> None:
        slack, z, gap = self._slack, self._z, self.gap
        diagonal = self._shift + self._scatter(z / slack)[self._movable]
        solve = self._gram.solver(self._movable, diagonal, deadline)
        pull = self._gradient - self._gram.times(self.d) - self._shift * self.d
        _, slack_step, z_step, share = self._direction(solve, pull, 0.0)
        centring = (np.sum((slack + share * slack_step) * (z + share * z_step)) / gap) ** 3
        products = centring * gap / len(z) - share * slack_step * z_step
        d_step, slack_step, z_step, share = self._direction(solve, pull, products)
        self.d += share * d_step
        self._slack, self._z = slack + share * slack_step, z + share * z_step
        # Where a bound holds, its slack falls faster than its multiplier (Tapia's indicator).
        self.sides = -self._scatter(self._sign * (slack_step / slack < z_step / z))

    def _direction(
        self, solve: Solve, pull: Array, products: Array | float
    ) -> tuple[Array, Array, Array, float]:
        """Newton's steps to slack·z = `products`, and the share of them that stays positive."""
        slack, z, sign, at = self._slack, self._z, self._sign, self._at
        mismatch = sign * (self.d[at] - self._end) - slack
        d_step = np.zeros_like(self.d)
        total = pull + self._scatter(sign * (products - z * mismatch) / slack)
        d_step[self._movable] = solve(total[self._movable])
        slack_step = sign * d_step[at] + mismatch
        z_step = (products - z * slack_step) / slack - z
        steepest = -min((slack_step / slack).min(), (z_step / z).min())
        return d_step, slack_step, z_step, _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
