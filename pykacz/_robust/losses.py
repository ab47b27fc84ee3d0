"""The two losses, and the lower bound that proves an x to be near the minimum of either."""

from typing import NamedTuple

import numpy as np

from .._support import Array
from .scale import huber_weights
from .system import Point, RobustSystem


class Loss(NamedTuple):
    """A loss in its dual form: ρ(r) is the maximum of 2ur − curvature·u² over all |u| ≤ limit.

    For Huber's loss the curvature is 1 and the limit is the threshold δ, so that ρ is r² up to δ
    and 2δ|r| − δ² beyond. For the absolute loss they are 0 and ½, so that ρ is |r|.
    """

    curvature: float
    limit: float

    def at(self, point: Point) -> float:
        """Return the objective Σ ρ(rᵢ) + ‖Lx‖² at the point."""
        sizes = np.abs(point.r)
        u = np.minimum(sizes, self.limit) if self.curvature else self.limit
        return float(np.sum(u * (2 * sizes - self.curvature * u))) + point.penalty


ABSOLUTE = Loss(0.0, 0.5)


class Candidate(NamedTuple):
    """The point that an iteration has reached, and the loss by which to judge it."""

    point: Point
    loss: Loss
    duals: Array | None = None  # the u of each row; given once x is ready for a proof


def lower_bound(system: RobustSystem, candidate: Candidate) -> float:
    """Return a lower bound for the objective of every x within the bounds, or 0 if none is found.

    By the dual form of the loss, any u with all |uᵢ| ≤ limit gives

        objective(x) ≥ 2⟨u, r⟩ − curvature·‖u‖² + ‖Lx‖².

    The minimum of the right side over x is known if u is the weighted residual of a least-squares
    solution z with the same L and bounds. The right side is then stationary at z, so z minimises
    it. One more solve therefore turns the candidate's duals into such a u. That solve weights all
    rows alike, because the uneven weights of the iterations could hide a weak direction of A in
    rounding errors.

    The new u may exceed the limit slightly. It is then multiplied by a `scale` s ≤ 1, and the bound
    is

        2s·(⟨u, r(z)⟩ + ‖Lz‖²) − s²·(curvature·‖u‖² + ‖Lz‖²).
    """
    (point, loss, duals), rounding = candidate, system.rounding(candidate.point)
    assert duals is not None
    if not len(duals):
        return system.solver(1.0)(point, duals).penalty
    weight = 1.0
    if not loss.curvature:
        # This weight makes duals / weight about as large as the residuals.
        weight = loss.limit / (max(float(np.median(np.abs(point.r))), 1e8 * rounding) or 1.0)
    solved = system.solver(weight)(point, duals / weight)
    if not solved.is_least:
        return 0.0
    u = duals + weight * (solved.r - point.r)
    scale = float(huber_weights(u, loss.limit).min())
    linear = float(np.sum((u.conj() * solved.r).real)) + solved.penalty
    # The residuals of both points are no more exact than their rounding errors.
    linear -= (rounding + system.rounding(solved)) * float(np.sum(np.abs(u)))
    square = loss.curvature * float(np.sum(np.abs(u) ** 2)) + solved.penalty
    bound = 2 * scale * linear - scale**2 * square
    # A bound above a loss that has been reached shows that rounding has spoilt the solve.
    return bound if 0 < bound <= (1 + 1e-6) * loss.at(point) else 0.0
