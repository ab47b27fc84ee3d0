"""An upper bound for the excess F(x)² − min F² that uses the bounds on x, and no factor."""

import math

import numpy as np

from ..._problem.system import System
from ..._support import Array


def duality_gap(system: System, x: Array, r: Array) -> float:
    """Return an upper bound for the excess of x, or infinity if none is found.

    The bounds limit how far x can move along a weak direction, whatever the condition number. For
    any vector y and any point z, ‖b − Az‖² ≥ 2⟨y, b − Az⟩ − ‖y‖². Subtracting this from ‖r‖² gives

        excess ≤ ‖r − y‖² + 2·max ⟨Aᴴy, z − x⟩,  over all z within the bounds.

    Damping counts as further rows of A. The maximum is reached with each entry of z on the bound
    that Aᴴy points to.

    The first choice is y = r, for which Aᴴy is the gradient. If an entry of the gradient points to
    an infinite bound, the maximum is infinite. The second choice is then y = r − t·Ax, with t just
    large enough to turn all such entries around. That can work for x ≥ 0 and an A without negative
    entries, as in tomography, because AᴴAx is then positive.
    """
    assert system.lower is not None
    assert system.upper is not None
    gradient = system.gradient(x, r)
    room = np.where(gradient > 0, system.upper, system.lower) - x
    is_unbounded, shift2 = np.isinf(room) & (gradient != 0), 0.0
    if is_unbounded.any():
        fit = system.b - r
        pull = system.adjoint(fit) + system.problem.damp**2 * x
        t = 1.01 * float((gradient[is_unbounded] / pull[is_unbounded]).max())
        if not 0 < t < 1:
            return math.inf
        gradient = gradient - t * pull
        room = np.where(gradient > 0, system.upper, system.lower) - x
        shift2 = t * t * system.problem.backend.inner(x, pull)  # ‖r − y‖²
    gap = 2 * float(np.sum(gradient * room, where=gradient != 0, dtype=float))
    return max(gap + shift2, 0)
