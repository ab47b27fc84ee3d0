"""An upper bound for the excess F(x)² − min F² that needs nothing but the bounds on x."""

import math

import numpy as np

from ..._problem.system import System
from ..._support import Array


def duality_gap(system: System, x: Array, r: Array) -> float:
    """Bounds limit how far x can go along a weak direction, whatever the condition number.

    For any y, the excess is at most ‖r − y‖² plus twice the most that ⟨Aᴴy, z − x⟩ can be for z
    within the bounds. Where a side is open, y = r − t·Ax turns the gradient away from it, as
    it can for x ≥ 0 if A has no negative entries.
    """
    assert system.lower is not None
    assert system.upper is not None
    gradient = system.gradient(x, r)
    room = np.where(gradient > 0, system.upper, system.lower) - x
    is_open, shift2 = np.isinf(room) & (gradient != 0), 0.0
    if is_open.any():
        fit = system.b - r
        pull = system.adjoint(fit) + system.problem.damp**2 * x
        t = 1.01 * float((gradient[is_open] / pull[is_open]).max())
        if not 0 < t < 1:
            return math.inf
        gradient = gradient - t * pull
        room = np.where(gradient > 0, system.upper, system.lower) - x
        shift2 = t * t * system.problem.backend.inner(x, pull)
    gap = 2 * float(np.sum(gradient * room, where=gradient != 0, dtype=float))
    return max(gap + shift2, 0)
