"""Mehrotra's predictor-corrector method for a quadratic within bounds."""

import math

import numpy as np

from ...._problem.deadline import Deadline
from ...._support import Array
from .gram import Gram, Solve
from .model import Linearisation

# tests/engines/least_squares/bounded/test_bounded.py runs this method. No benchmark is aimed at it.
# It ends when the duality gap has fallen to this fraction, or after these iterations. Each
# iteration costs a factorisation. Ending sooner gives block pivoting a worse guess.
_GAP_REDUCTION = 1e-12
_MOST_ITERATIONS = 60
# A step goes at most this fraction of the way to where a slack or a multiplier would be 0. A
# smaller value takes more iterations, and a larger value can get stuck at the boundary.
_FRACTION_TO_BOUNDARY = 0.995
# A bound that is this many times further away than the expected step is ignored until the final
# clipping. That includes the infinite bounds.
_DISTANT_BOUND_RATIO = 1e15


def interior_point(
    gram: Gram, point: Linearisation, shift: float, trial: Array, deadline: Deadline
) -> tuple[Array, Array]:
    """Returns nearly the step of `QuadraticModel.step`, and a guess at the held unknowns.

    The guess has the form of `sides` in block pivoting. `trial` is a step of about the right size,
    which sets the scale of the start.
    """
    path = _CentralPath(gram, point, shift, trial)
    first_gap = path.gap
    for _ in range(_MOST_ITERATIONS):
        if not path.gap > _GAP_REDUCTION * first_gap:
            break
        path.advance(deadline)
    return np.clip(path.d, point.lower, point.upper), path.sides


class _CentralPath:
    """The iterate: the step d, and a positive slack and multiplier z for each finite bound.

    Bound k limits the unknown at[k] to the value end[k]. Its sign is 1 for a lower bound and −1 for
    an upper one. At convergence, slack[k] = sign[k]·(d[at[k]] − end[k]).
    """

    def __init__(self, gram: Gram, point: Linearisation, shift: float, trial: Array) -> None:
        self._gram, self._gradient, self._shift = gram, point.gradient, shift
        n, is_movable = len(trial), point.lower < point.upper
        self._movable, self.d, self.sides = np.flatnonzero(is_movable), np.zeros(n), np.zeros(n)
        pull = np.clip(point.gradient, point.lower, point.upper)
        force = math.sqrt(np.mean(pull * pull)) + point.noise
        length = math.sqrt(np.mean(trial * trial)) + force
        ends = np.concatenate([point.lower, point.upper])
        bounds = np.flatnonzero(
            np.tile(is_movable, 2) & (np.abs(ends) < _DISTANT_BOUND_RATIO * length)
        )
        self._at, self._sign, self._end = bounds % n, np.where(bounds < n, 1, -1), ends[bounds]
        self._slack = np.maximum(np.abs(self._end), length)
        self._z = force * length / self._slack

    @property
    def gap(self) -> float:
        return float(np.sum(self._slack * self._z))

    def _scatter(self, values: Array) -> Array:
        """Sums values that belong to the bounds into a vector over the unknowns."""
        return np.bincount(self._at, values, len(self.d))

    def advance(self, deadline: Deadline) -> None:
        """Takes one iteration: a predictor and a corrector, both from the same factor."""
        slack, z, gap = self._slack, self._z, self.gap
        diagonal = self._shift + self._scatter(z / slack)[self._movable]
        solve = self._gram.solver(self._movable, diagonal, deadline)
        pull = self._gradient - self._gram.times(self.d) - self._shift * self.d
        _, slack_step, z_step, fraction = self._direction(solve, pull, 0.0)
        centring = (np.sum((slack + fraction * slack_step) * (z + fraction * z_step)) / gap) ** 3
        products = centring * gap / len(z) - fraction * slack_step * z_step
        d_step, slack_step, z_step, fraction = self._direction(solve, pull, products)
        self.d += fraction * d_step
        self._slack, self._z = slack + fraction * slack_step, z + fraction * z_step
        # Where a bound holds, its slack falls faster than its multiplier (Tapia's indicator).
        self.sides = -self._scatter(self._sign * (slack_step / slack < z_step / z))

    def _direction(
        self, solve: Solve, pull: Array, products: Array | float
    ) -> tuple[Array, Array, Array, float]:
        """Newton's steps for d, slack and z towards slack·z = `products`.

        The fourth result is the fraction of those steps that keeps slack and z positive.
        """
        slack, z, sign, at = self._slack, self._z, self._sign, self._at
        mismatch = sign * (self.d[at] - self._end) - slack
        d_step = np.zeros_like(self.d)
        total = pull + self._scatter(sign * (products - z * mismatch) / slack)
        d_step[self._movable] = solve(total[self._movable])
        slack_step = sign * d_step[at] + mismatch
        z_step = (products - z * slack_step) / slack - z
        steepest = -min((slack_step / slack).min(), (z_step / z).min())
        fraction = _FRACTION_TO_BOUNDARY / max(steepest, _FRACTION_TO_BOUNDARY)
        return d_step, slack_step, z_step, fraction
