"""The two objectives, and the lower bound that proves an x to be near the least of one."""

import math
from typing import NamedTuple

import numpy as np

from .._support import Array
from .scale import huber_weights
from .steps import Point, Steps


class Loss(NamedTuple):
    """ρ(r) is the largest value of 2ur − curvature·u² over all |u| ≤ limit.

    For Huber's loss the curvature is 1 and the limit is the threshold δ, so that ρ is r² up to δ
    and 2δ|r| − δ² beyond. For the absolute loss they are 0 and ½.
    """

    curvature: float
    limit: float

    def at(self, point: Point) -> float:
        sizes = np.abs(point.r)
        u = np.minimum(sizes, self.limit) if self.curvature else self.limit
        return float(np.sum(u * (2 * sizes - self.curvature * u))) + point.penalty


ABSOLUTE = Loss(0.0, 0.5)


class Candidate(NamedTuple):
    """What an iteration has reached."""

    point: Point
    loss: Loss
    slopes: Array | None = None  # the u of each row, once the iteration takes x for final


def lower_bound(steps: Steps, candidate: Candidate) -> float:
    """No x within the bounds has a smaller loss.

    Any u with |u| ≤ limit gives a function 2u·r − curvature·‖u‖² + ‖Lx‖² below the loss. Its
    minimum is known if u is the weighted residual of a least-squares solution, since x is then
    stationary. So one more solve turns the candidate's slopes into such a u. It weights all rows
    alike: the uneven weights of the iterations could hide a weak direction of A in their rounding
    errors.
    """
    (point, loss, slopes), rounding = candidate, steps.rounding(candidate.point)
    assert slopes is not None
    if not len(slopes):
        return steps.solver(1.0)(point, slopes).penalty
    weight = 1.0
    if not loss.curvature:  # this makes the change asked for about as large as the residuals
        weight = loss.limit / (max(float(np.median(np.abs(point.r))), 1e8 * rounding) or 1.0)
    solved = steps.solver(weight)(point, slopes / weight)
    if not solved.is_least:
        return 0.0
    u = slopes + weight * (solved.r - point.r)
    share = float(huber_weights(u, loss.limit).min())  # which brings u within its limit
    linear = float(np.sum((u.conj() * solved.r).real)) + solved.penalty
    linear -= rounding * float(np.sum(np.abs(u)))  # the residuals are no more exact than that
    square = loss.curvature * float(np.sum(np.abs(u) ** 2)) + solved.penalty
    bound = 2 * share * linear - share**2 * square
    return max(bound, 0.0) if math.isfinite(bound) else 0.0
