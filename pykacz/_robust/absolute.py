"""Minimises the sum of |r| for real residuals, by Mehrotra's interior-point method.

Each residual is split as r = p − q with p, q > 0, and has a multiplier u in (−1, 1). At the
optimum, u is the sign of r wherever r is not 0, so u is twice the row's dual. The method follows
the path on which p(1 − u) = q(1 + u) = μ, as the gap μ falls to 0.

A Newton step along the path is a weighted least-squares problem, with the caller's damping and
bounds on x. Each iteration takes two such steps with one factor. The predictor aims at μ = 0. Its
progress sets the μ that the corrector aims at.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._support import Array
from .losses import ABSOLUTE, Candidate
from .system import Point, RobustSystem, Solve

# A step goes a fraction of the way to where p, q or 1 ± u would become 0. The fraction falls from
# the bold value to the cautious one as progress slows. Larger values gain more at once, but from
# near that edge all later steps are short. The `judging` benchmark shows it.
_BOLD_STEP_FRACTION = 0.9995
_CAUTIOUS_STEP_FRACTION = 0.85

# The next three constants decide when a proof is tried. tests/judging/test_robust.py covers them.
#
# μ need not fall below this many rounding errors of a residual. A smaller value spends steps on
# rounding errors. A larger one leaves x less exact.
_LEAST_GAP_IN_ROUNDING_ERRORS = 100
# The duals are saved for the first proof once Σμ is below this many times tolerance·loss. The proof
# allows about 1e4 times tolerance·loss. A larger value saves duals that are too rough for a proof.
# A smaller one saves duals that rounding may have blurred.
_EARLY_DUALS_GAP_PER_TOLERANCE = 500
# If this many steps have not halved μ, rounding has taken over, and x is offered as final. A
# smaller value may mistake slow progress for that. A larger one wastes steps.
_MOST_STEPS_TO_HALVE_GAP = 20


class _State(NamedTuple):
    """The interior-point variables of all rows, or a move of them."""

    p: Array
    q: Array
    below: Array  # 1 − u
    above: Array  # 1 + u. Both are kept, since either can be far smaller than the rounding of u.

    @property
    def gap(self) -> float:
        """μ, as the mean of all p(1 − u) and q(1 + u)."""
        sums = np.einsum("i,i", self.p, self.below) + np.einsum("i,i", self.q, self.above)
        return float(sums) / (2 * len(self.p))

    def moved(self, move: "_State", is_free: bool, fraction: float) -> "_State":
        """Return the state after `move`, cut to `fraction` of the way to where an entry reaches 0.

        `is_free` means no damping and no bounds. Only then may p and q take a step of another
        length than u.
        """
        nearest = [-float((change / part).min()) for part, change in zip(self, move, strict=True)]
        primal, dual = (fraction / max(*two, fraction) for two in (nearest[:2], nearest[2:]))
        lengths = (primal, primal, dual, dual) if is_free else 4 * (min(primal, dual),)
        return _State(*(a + s * b for a, s, b in zip(self, lengths, move, strict=True)))


def least_absolute(system: RobustSystem, point: Point, tolerance: float) -> Iterator[Candidate]:
    """Yield the best point so far after each iteration, without end.

    A candidate is final, and has duals, once μ is below `tolerance` times the median |r| or can
    fall no further.
    """
    r, ones = point.r, np.ones(len(point.r))
    margin = max(
        float(np.abs(r).mean()), _LEAST_GAP_IN_ROUNDING_ERRORS * system.rounding(point), 1e-300
    )
    state = _State(np.maximum(r, 0) + margin, np.maximum(-r, 0) + margin, ones, ones)
    best, least = point, ABSOLUTE.at(point)
    early_duals: Array | None = None
    has_offered = False
    gaps: list[float] = []
    while True:
        weights = 1 / (state.p / state.below + state.q / state.above)
        solve, gap = system.solver(weights / 2), state.gap
        # The predictor. `left` is the fraction of μ that it would leave.
        _, trial = _newton(solve, point, state, weights, 0.0, 0.0)
        left = min(state.moved(trial, system.is_free, _BOLD_STEP_FRACTION).gap / gap, 1.0)
        # The corrector, with Mehrotra's choice of μ and the predictor's second-order terms.
        aim = gap * left**3
        aims = aim - trial.p * trial.below, aim - trial.q * trial.above
        point, move = _newton(solve, point, state, weights, *aims)
        del solve  # frees its factor
        state = state.moved(
            move,
            system.is_free,
            _BOLD_STEP_FRACTION + (_CAUTIOUS_STEP_FRACTION - _BOLD_STEP_FRACTION) * left**2,
        )
        gaps.append(gap)
        # Gross outliers can hide the last gains in the rounding of the sum, so a tie counts too.
        if (loss := ABSOLUTE.at(point)) <= least * (1 + 1e-13):
            best, least = point, loss
        typical = float(np.median(np.abs(best.r)))
        is_final = state.gap <= max(
            tolerance * typical, _LEAST_GAP_IN_ROUNDING_ERRORS * system.rounding(best)
        )
        is_final |= (
            len(gaps) >= _MOST_STEPS_TO_HALVE_GAP
            and not state.gap < gaps[-_MOST_STEPS_TO_HALVE_GAP] / 2
        )
        duals = (state.above - state.below) / 4
        # The last steps sharpen x, but their rounding errors can blur the duals. So the first proof
        # uses the earliest duals that are good enough for one.
        if (
            early_duals is None
            and state.gap * len(r) <= _EARLY_DUALS_GAP_PER_TOLERANCE * tolerance * least
        ):
            early_duals = duals
        if is_final and not has_offered and early_duals is not None:
            duals, has_offered = early_duals, True
        yield Candidate(best, ABSOLUTE, duals if is_final else None)


def _newton(
    solve: Solve,
    point: Point,
    state: _State,
    weights: Array,
    p_aim: Array | float,
    q_aim: Array | float,
) -> tuple[Point, _State]:
    """Return the point and the move of a Newton step toward the aims for p(1 − u) and q(1 + u)."""
    p, q, below, above = state
    new_p, new_q = p_aim / below, q_aim / above  # if u stayed as it is
    solved = solve(point, point.r + (above - below) / (2 * weights) - new_p + new_q)
    du = weights * (solved.r - new_p + new_q)
    return solved, _State(new_p - p + p * du / below, new_q - q - q * du / above, -du, du)
