"""The proof that no x within the bounds has an objective much below this one's.

With g the gradient and H = AᴴA + damp²I, the excess F(x)² − min F² is at most gᴴH⁺g. A small g
alone proves nothing, since H may have an eigenvalue that no iteration has met yet. So each proof
here rests on a lower bound for H, and the cheapest one that works is taken.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._engines.base import DEFAULT_TOLERANCE, LOOSE_TOLERANCE, Evidence
from ..._engines.least_squares.direct import refine
from ..._problem.factors.base import Factor, inverse_or_zero
from ..._problem.factors.costs import rounding_cutoff
from ..._problem.factors.penalty_bound import penalty_bound
from ..._problem.factors.recipes import CHOLESKY, ORTHOGONAL, ROW_SAMPLE
from ..._problem.system import System
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.masks import choose, every, larger, smaller, some
from ..._support.scaling import is_zero
from .conditions import allowed_share
from .duality import duality_gap

# Without a factor, a proof takes about as many iterations again as the run has had. A factor is
# made if it costs less than that, or next to nothing.
_BUDGET_PER_SECOND_RUN, _LEAST_BUDGET = 1.2, 5e-4
# What nearly null directions add to Ax changes the objective in the first order. Below this share
# of the promise, it is not worth a closer look.
_NEGLIGIBLE_LEAK = 0.05
# The usual rounding error of Ax, as a share of the precision times the norm of x on unit columns.
_ROUNDING_OF_PRODUCTS = 0.2


class Proof:
    """That x is optimal. Each attempt gives a bound for √excess, over what is allowed.

    The system may be a `Block`, for which only the damping and the evidence's factor are tried.
    """

    def __init__(
        self,
        system: System,
        x: Array,
        r: Array,
        gradient: Array,
        objective: Any,
        tolerance: Any,
        evidence: Evidence | None,
    ) -> None:
        self._system, self._problem, self._x, self._r = system, system.problem, x, r
        tightest = tolerance.min() if isinstance(tolerance, np.ndarray) else tolerance
        self._tolerance = tolerance = max(tightest, system.problem.epsilon)
        self._gradient, self._objective = gradient, objective
        self._evidence = evidence or Evidence()
        divisor = choose(objective > 0, objective, math.inf)  # nothing is below zero
        self._allowed = allowed_share(tolerance) * divisor
        self._allowed_at_worst = allowed_share(max(tolerance, DEFAULT_TOLERANCE)) * divisor
        self._is_projected = system.lower is not None and bool(
            (x <= system.lower).any() or (x >= system.upper).any()
        )

    def missed_by(self, seconds: float) -> Any:
        """0, or how many times smaller the gradient has to be. The run has cost `seconds`."""
        least = math.inf
        for ratio in self._attempts(_LEAST_BUDGET + _BUDGET_PER_SECOND_RUN * seconds):
            least = smaller(least, *self._problem.group.share(None, ratio))
            if every(least <= 1):
                break
        return choose(least <= 1, 0.0, least)

    def _attempts(self, budget: float) -> Iterator[Any]:
        """From cheap to dear."""
        problem, system, factor = self._problem, self._system, self._evidence.factor
        if every(self._objective == 0):
            yield 0.0
        if problem.damp:
            yield problem.norm(self._gradient) / problem.damp / self._allowed
        yield from self._by_factor(factor)
        if self._x.ndim == 2:
            return
        if problem.damp and self._by_recurrence:
            gradient, offset = self._by_recurrence
            yield (problem.norm(gradient) / problem.damp + offset) / self._allowed
        if problem.has_penalty:
            yield from self._by_factor(problem.shared(penalty_bound))
        has_factor = bool(factor and not factor.is_diagonal)
        limit = min(budget, 40 * problem.pass_seconds + _LEAST_BUDGET)
        if not has_factor and ROW_SAMPLE.seconds(problem, system.reserved_memory) <= limit:
            yield from self._by_factor(ROW_SAMPLE.factor(problem, system.deadline))
        if not self._may_leak(factor):
            yield self._by_unit_columns(self._gradient, 0.0)
            if self._by_recurrence:
                yield self._by_unit_columns(*self._by_recurrence)
        if system.lower is not None:
            yield math.sqrt(duality_gap(system, self._x, self._r)) / self._allowed
        for recipe in (CHOLESKY, ORTHOGONAL) if self._evidence.may_factor else ():
            seconds = recipe.seconds(problem, system.reserved_memory)
            if seconds < budget and (factor := recipe.factor(problem, system.deadline)):
                yield from self._by_factor(factor)
                break

    @cached_property
    def _by_recurrence(self) -> tuple[Array, float] | None:
        """The gradient for the engine's own residual y, and ‖r − y‖, which adds to any bound."""
        y = self._evidence.residual
        if y is None:
            return None
        return self._system.descent(self._x, y), self._problem.norm(self._r - y, over_rows=True)

    def _by_factor(self, factor: Factor | None) -> Iterator[Any]:
        if not factor:
            return
        # A factor sets the null space aside, but damping makes any part of x in it count.
        damp, waste, gradient, pull = self._problem.damp, 0.0, self._gradient, 0.0
        if damp and (rest := factor.without_null_part(self._x)) is not self._x:
            null_part = self._x - rest
            waste, pull = damp * self._problem.norm(null_part), damp**2 * null_part
            gradient = gradient + pull
        waste += self._error_of_residual
        if self._may_leak(factor):
            waste += self._loss_by_leak(factor)
        yield self._ratio(*factor.excess(gradient, self._is_projected), waste)
        yield (factor.excess_in(self._r) + waste) / self._allowed
        if self._by_recurrence:
            gradient, offset = self._by_recurrence
            yield self._ratio(*factor.excess(gradient + pull, self._is_projected), waste + offset)

    @cached_property
    def _error_of_residual(self) -> Any:
        """Roughly what rounding has added to the computed r, where x is so large that it counts."""
        problem = self._problem
        rounding = _ROUNDING_OF_PRODUCTS * problem.epsilon
        if every(rounding * problem.rough_frobenius * problem.norm(self._x) < self._allowed / 100):
            return 0.0
        return rounding * self._system.size_on_unit_columns(self._x)

    def _may_leak(self, factor: Factor | None) -> bool:
        """Whether x goes so far along directions that were taken for null that its fit may suffer.

        The gradient does not show that, since those directions have next to no slope.
        """
        share = _NEGLIGIBLE_LEAK * allowed_share(max(self._tolerance, DEFAULT_TOLERANCE)) ** 2
        is_large = factor and some(factor.leak(self._x) > share * self._objective)
        return bool(self._problem.group.share(None, float(bool(is_large)))[0])

    def _loss_by_leak(self, factor: Factor) -> Any:
        """√excess of x by way of z, the solution that has no part along those directions."""
        system, problem = self._system, self._problem
        z = refine(system, factor.unprojected() or factor, np.zeros_like(self._x)).x
        r, gradient = system.linearised(z)
        least2 = problem.norm(r, over_rows=True) ** 2 + (problem.damp * problem.norm(z)) ** 2
        least2 -= smaller(factor.excess(gradient, False)[0], factor.excess_in(r)) ** 2
        # This difference has the first power of the rounding errors in it, and not their square.
        # They point anywhere, so only about 1/√m of them lies along the residual.
        doubt = 4 * self._objective * self._error_of_residual / math.sqrt(problem.total_rows)
        return larger(self._objective**2 - least2 + doubt, 0.0) ** 0.5

    def _ratio(self, estimate: Any, bound: Any, offset: Any) -> Any:
        """A tolerance below the default tightens the estimate, down to the rounding of x."""
        # Each process's BLAS rounds in its own way, and what follows may start collectives.
        estimate, bound = self._problem.group.share(None, estimate, bound)
        ratio = (bound + offset) / self._allowed_at_worst
        is_too_rough = (ratio <= 1) & (estimate > self._allowed)
        if not some(is_too_rough):
            return ratio
        size = self._system.size_on_unit_columns(self._x) + self._objective
        rounding = 4 * self._problem.epsilon * size
        return choose(is_too_rough, estimate / larger(self._allowed, rounding), ratio)

    def _by_unit_columns(self, gradient: Array, offset: float) -> float:
        """Every direction that counts has a singular value above the cutoff."""
        problem, norms = self._problem, self._problem.column_norms
        if not np.isfinite(norms).all() or not is_zero(gradient[norms == 0]):
            return math.inf  # a column's squares are out of range
        largest = max(1.0, self._evidence.matrix_norm / (norms.max(initial=0) or 1))
        slope = allowed_share(DEFAULT_TOLERANCE) * rounding_cutoff(problem)
        if self._tolerance > DEFAULT_TOLERANCE:
            ends = np.log([DEFAULT_TOLERANCE, LOOSE_TOLERANCE, 1]).tolist()
            slope = math.exp(
                np.interp(math.log(self._tolerance), ends, [math.log(slope), *ends[1:]])
            )
        noise = 2 * problem.gradient_error
        scaled = problem.norm(gradient * inverse_or_zero(norms))
        room = 1 - offset / self._allowed_at_worst
        return (
            scaled / (max(room * slope * largest, noise) * self._objective)
            if room > 0
            else math.inf
        )
