"""The proof that no x within the bounds has an objective much below this one's.

With g the gradient and H = AᴴA + damp²I, the excess F(x)² − min F² is at most gᴴH⁺g. A small g
alone proves nothing, since H may have an eigenvalue that no iteration has met yet. So each proof
here rests on a lower bound for H, and the cheapest one that works is taken.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..._engines.base import DEFAULT_TOLERANCE, LOOSE_TOLERANCE, Evidence
from ..._problem.factors.base import Factor, inverse_or_zero
from ..._problem.factors.costs import rounding_cutoff
from ..._problem.factors.penalty_bound import penalty_bound
from ..._problem.factors.recipes import CHOLESKY, ORTHOGONAL, ROW_SAMPLE
from ..._problem.system import System
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.scaling import is_zero
from .conditions import allowed_share
from .duality import duality_gap

# Without a factor, a proof takes about as many iterations again as the run has had. A factor is
# made if it costs less than that, or next to nothing.
_BUDGET_PER_SECOND_RUN, _LEAST_BUDGET = 1.2, 5e-4


class Proof:
    """That x is optimal. Each attempt gives a bound for √excess, over what is allowed."""

    def __init__(
        self,
        system: System,
        x: Array,
        r: Array,
        gradient: Array,
        objective: float,
        tolerance: float,
        evidence: Evidence | None,
    ) -> None:
        self._system, self._problem, self._x, self._r = system, system.problem, x, r
        self._tolerance = tolerance = max(tolerance, system.problem.epsilon)
        self._gradient, self._objective = gradient, objective
        self._evidence = evidence or Evidence()
        self._allowed = allowed_share(tolerance) * objective
        self._allowed_at_worst = allowed_share(max(tolerance, DEFAULT_TOLERANCE)) * objective
        self._is_projected = system.lower is not None and bool(
            (x <= system.lower).any() or (x >= system.upper).any()
        )

    def missed_by(self, seconds: float) -> float:
        """0, or how many times smaller the gradient has to be. The run has cost `seconds`."""
        least = math.inf
        for ratio in self._attempts(_LEAST_BUDGET + _BUDGET_PER_SECOND_RUN * seconds):
            (ratio,) = self._problem.group.share(None, ratio)
            if ratio <= 1:
                return 0.0
            least = min(least, ratio)
        return least

    def _attempts(self, budget: float) -> Iterator[float]:
        """From cheap to dear."""
        problem, system = self._problem, self._system
        if not self._objective:
            yield 0.0
        if problem.damp:
            yield problem.norm(self._gradient) / problem.damp / self._allowed
        if problem.has_penalty:
            yield from self._by_factor(problem.shared(penalty_bound))
        if self._evidence.factor:
            yield from self._by_factor(self._evidence.factor)
        if ROW_SAMPLE.seconds(problem) <= min(budget, 40 * problem.pass_seconds + _LEAST_BUDGET):
            yield from self._by_factor(ROW_SAMPLE.factor(system))
        yield self._by_unit_columns(self._gradient, 0.0)
        if self._by_recurrence:
            yield self._by_unit_columns(*self._by_recurrence)
        if system.lower is not None:
            yield math.sqrt(duality_gap(system, self._x, self._r)) / self._allowed
        for recipe in (CHOLESKY, ORTHOGONAL):
            seconds = recipe.seconds(problem)
            if seconds < budget and (factor := recipe.factor(system)):
                yield from self._by_factor(factor)
                break

    @cached_property
    def _by_recurrence(self) -> tuple[Array, float] | None:
        """The gradient for the engine's own residual y, and ‖r − y‖, which adds to any bound."""
        y = self._evidence.residual
        if y is None:
            return None
        return self._system.descent(self._x, y), self._problem.norm(self._r - y, over_rows=True)

    def _by_factor(self, factor: Factor | None) -> Iterator[float]:
        if not factor:
            return
        # A factor sets the null space aside, but damping makes any part of x in it count.
        damp, waste, pull = self._problem.damp, 0.0, np.zeros_like(self._x)
        if damp:
            null_part = self._x - factor.without_null_part(self._x)
            waste, pull = damp * self._problem.norm(null_part), damp**2 * null_part
        yield self._ratio(*factor.excess(self._gradient + pull, self._is_projected), waste)
        if self._by_recurrence:
            gradient, offset = self._by_recurrence
            yield self._ratio(*factor.excess(gradient + pull, self._is_projected), waste + offset)

    def _ratio(self, estimate: float, bound: float, offset: float) -> float:
        """A tolerance below the default tightens the estimate, down to the rounding of x."""
        # Each process's BLAS rounds in its own way, and what follows may start collectives.
        estimate, bound = self._problem.group.share(None, estimate, bound)
        ratio = (bound + offset) / self._allowed_at_worst
        if ratio <= 1 and estimate > self._allowed:
            rounding = 4 * self._problem.epsilon * self._scaled_size
            return estimate / max(self._allowed, rounding)
        return ratio

    @cached_property
    def _scaled_size(self) -> float:
        return self._problem.norm(self._problem.column_norms * self._x) + self._objective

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
