"""The stopping test for lower ≤ Ax ≤ upper."""

import math
from typing import Any

from ..._problem.interval_system import IntervalSystem, nearest_zero
from ..._support import Array
from .conditions import allowed_excess_fraction
from .criteria import CheckContext, ResidualCriterion

# tests/engines/family/test_inequalities.py covers both constants, and the `inequalities` benchmark
# runs the proof on an infeasible system.
#
# How many least-squares fits one proof may make. With fewer, proofs fail that one more fit would
# have completed. With more, a proof that fails anyway takes longer.
_MOST_FITS = 8
# The tolerance of each fit, as a fraction of the caller's. With a larger value, the error of the
# fit would use up the proof's margin. A smaller value costs iterations.
_FIT_TOLERANCE_FRACTION = 1e-3


class IntervalCriterion(ResidualCriterion):
    """The residual test for inequalities, where r = clip(Ax, lower, upper) − Ax is the violation.

    Only the proof differs from that for equations, because ‖r‖² is only piecewise quadratic.
    """

    label = "||clip(Ax, lower, upper) - Ax||"
    _system: IntervalSystem

    def _unproven_by(
        self, x: Array, r: Array, gradient: Array, objective: Any, context: CheckContext
    ) -> Any:
        """Find a lower bound for min ‖r‖ and compare `objective` with it. Return 0 for a proof.

        1. Treat the violated rows as equations, each at the side that it violates, and fit them by
           least squares.
        2. Suppose that the fit still violates each of those rows on the same side. Then the fit
           also minimises the violation of those rows as inequalities, since that function is convex
           and has the same gradient there. The other rows can only add to the violation, so the
           fit's residual norm is a lower bound.
        3. Otherwise leave out the rows that have crossed their side, and fit again.
        """
        system, problem = self._system, self._problem
        tolerance = max(self.relative, problem.epsilon)
        allowed = allowed_excess_fraction(tolerance)
        fit_tolerance = max(_FIT_TOLERANCE_FRACTION * tolerance, 10 * problem.epsilon)
        is_equation = system.sides[0] == system.sides[1]
        r = nearest_zero(*system.gaps_to_sides(x))
        rows = (r != 0) | is_equation
        for _ in range(_MOST_FITS):
            fit = system.fit_rows(system, rows, r, x, fit_tolerance)
            left = (r - system.products(fit.move)) * rows
            if not fit.is_least:
                break
            has_crossed = (left * (r > 0) < 0) | (left * (r < 0) > 0)
            has_crossed &= ~is_equation
            least = problem.norm(left)
            # A row that holds with equality at the optimum may cross by rounding alone, so tiny
            # crossings are ignored.
            if problem.norm(left * has_crossed) <= 100 * problem.epsilon * least:
                miss = math.sqrt(max(0.0, 1 - (least / objective) ** 2)) / allowed
                return miss if miss > 1 else 0.0
            if not (rows := rows & ~has_crossed).any():
                break
        return math.inf
