"""The stopping test for lower ≤ Ax ≤ upper."""

import math
from typing import Any

from ..._problem.interval_system import IntervalSystem, nearest_zero
from ..._support import Array
from .conditions import allowed_share
from .criteria import CheckContext, ResidualCriterion

_MOST_FITS = 8
# The fit inside a proof is this much more exact than the proof, so that it uses none of the margin.
_TIGHTER = 1e-3


class IntervalCriterion(ResidualCriterion):
    """‖r‖ is small, or else no x is proven to have a much smaller one."""

    label = "||clip(Ax, lower, upper) - Ax||"
    _system: IntervalSystem

    def _unproven_by(
        self, x: Array, r: Array, gradient: Array, objective: Any, context: CheckContext
    ) -> Any:
        """Take some of the violated rows as equations, and fit them by least squares.

        If that fit still violates each of them on the same side, it also has the least ‖r‖ for
        those rows as inequalities. Further rows can only add to that, so it is a lower bound. A row
        that the fit satisfies is left out, and the rest are fitted again.
        """
        system, problem = self._system, self._problem
        tolerance = max(self.relative, problem.epsilon)
        allowed, inner = allowed_share(tolerance), max(_TIGHTER * tolerance, 10 * problem.epsilon)
        is_equation = system.sides[0] == system.sides[1]
        r = nearest_zero(*system.room(x))
        rows = (r != 0) | is_equation
        for _ in range(_MOST_FITS):
            fit = system.fit_rows(system, rows, r, x, inner)
            left = (r - system.products(fit.move)) * rows
            if not fit.is_least:
                break
            has_crossed = (left * (r > 0) < 0) | (left * (r < 0) > 0)
            has_crossed &= ~is_equation
            least = problem.norm(left)
            # A row that holds with equality at the optimum crosses by rounding alone.
            if problem.norm(left * has_crossed) <= 100 * problem.epsilon * least:
                miss = math.sqrt(max(0.0, 1 - (least / objective) ** 2)) / allowed
                return miss if miss > 1 else 0.0
            if not (rows := rows & ~has_crossed).any():
                break
        return math.inf
