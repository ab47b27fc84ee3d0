"""The least sum of |r|, by Mehrotra's interior-point method.

Each residual is split as r = p − q with p, q > 0, and has a slope u in (−1, 1). The method follows
the path on which p(1 − u) = q(1 + u) = μ, as μ falls to 0. A Newton step along it is a weighted
least-squares problem, in which the damping and the bounds on x stay as they are.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import Array
from .losses import ABSOLUTE, Candidate
from .steps import Point, Solve, Steps

# A step goes this share of the way to where p, q or 1 ± u would become 0.
_SHARE_OF_THE_WAY = 0.9995
# μ need not fall below this many rounding errors of a residual.
_LEAST_GAP = 100
# A proof allows the loss 1e4 times the tolerance of μ. This much of that goes to the slopes.
_ROOM_IN_A_PROOF = 500
# After this many steps, one that leaves this share of μ shows that rounding may have taken over.
_LATE, _STUCK = 25, 0.9


class _State(NamedTuple):
    p: Array
    q: Array
    below: Array  # 1 − u
    above: Array  # 1 + u. Both are kept, since either can be far smaller than the rounding of u.

    @property
    def gap(self) -> float:
        """The mean μ."""
        sums = np.einsum("i,i", self.p, self.below) + np.einsum("i,i", self.q, self.above)
        return float(sums) / (2 * len(self.p))

    def moved(self, move: "_State", is_free: bool) -> "_State":
        """Only without damping and bounds may r and u take steps of different lengths."""
        nearest = [-float((change / part).min()) for part, change in zip(self, move, strict=True)]
        primal, dual = (
            _SHARE_OF_THE_WAY / max(*two, _SHARE_OF_THE_WAY) for two in (nearest[:2], nearest[2:])
        )
        shares = (primal, primal, dual, dual) if is_free else 4 * (min(primal, dual),)
        return _State(*(a + s * b for a, s, b in zip(self, shares, move, strict=True)))


def least_absolute(steps: Steps, point: Point, tolerance: float) -> Iterator[Candidate]:
    """x is offered as final once μ is below `tolerance` times a typical residual."""
    r, ones = point.r, np.ones(len(point.r))
    margin = max(float(np.abs(r).mean()), _LEAST_GAP * steps.rounding(point), 1e-300)
    state = _State(np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin, ones, ones)
    best, least = point, ABSOLUTE.at(point)
    early: Array | None = None
    has_offered = False
    for count in itertools.count():
        weights = 1 / (state.p / state.below + state.q / state.above)
        solve, gap = steps.solver(weights / 2), state.gap
        _, trial = _newton(solve, point, state, weights, 0.0, 0.0)
        aim = gap * (state.moved(trial, steps.is_free).gap / gap) ** 3
        aims = aim - trial.p * trial.below, aim - trial.q * trial.above
        point, move = _newton(solve, point, state, weights, *aims)
        del solve  # and its factor
        state = state.moved(move, steps.is_free)
        # Gross outliers can hide the last gains in the rounding of the sum, so a tie counts too.
        if (loss := ABSOLUTE.at(point)) <= least * (1 + 1e-13):
            best, least = point, loss
        typical = float(np.median(np.abs(best.r)))
        is_final = state.gap <= max(tolerance * typical, _LEAST_GAP * steps.rounding(best))
        is_final |= state.gap > _STUCK * gap and count >= _LATE
        slopes = (state.above - state.below) / 4
        # The last steps sharpen x, but their rounding errors can blur the slopes. So the first
        # proof is tried with the earliest slopes that are good enough for one.
        if early is None and state.gap * len(r) <= _ROOM_IN_A_PROOF * tolerance * least:
            early = slopes
        if is_final and not has_offered and early is not None:
            slopes, has_offered = early, True
        yield Candidate(best, ABSOLUTE, slopes if is_final else None)


def _newton(
    solve: Solve,
    point: Point,
    state: _State,
    weights: Array,
    p_aim: Array | float,
    q_aim: Array | float,
) -> tuple[Point, _State]:
    """The x and the move with which p(1 − u) and q(1 + u) reach their aims, to first order."""
    p, q, below, above = state
    new_p, new_q = p_aim / below, q_aim / above  # if u stayed as it is
    solved = solve(point, point.r + (above - below) / (2 * weights) - new_p + new_q)
    du = weights * (solved.r - new_p + new_q)
    return solved, _State(new_p - p + p * du / below, new_q - q - q * du / above, -du, du)
