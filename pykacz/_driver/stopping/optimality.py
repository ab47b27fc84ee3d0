"""The proof of the promise: no x within the bounds has an objective much below F(x).

The package docstring defines the notation. Let H = AᴴA + damp²I, and let H⁺ be its pseudoinverse.
F² is quadratic, so

    excess = F(x)² − min F² ≤ gᴴH⁺g,

with equality if there are no bounds. With bounds, the entries of g that point out of the bounds are
set to zero first. The promise holds if

    √excess ≤ allowed_excess_fraction(tolerance)·F(x).

A small g alone proves nothing. H may have a tiny eigenvalue that the iteration has not met yet, and
H⁺ magnifies the part of g along its eigenvector. So a proof needs more knowledge of H. These are
the sources, in the order in which they are tried:

1. Damping. H ≥ damp²I, so √excess ≤ ‖g‖/damp.
2. The engine's factor, which stands for a matrix close to H and so bounds gᴴH⁺g.
3. The penalty matrix alone, or a factor of a sample of the rows. Leaving rows out can only make H
   smaller, so the bound stays valid.
4. Rounding. A direction of A whose singular value on unit columns is below a cutoff does not count,
   since rounding hides it. For the other directions, √excess ≤ ‖g‖/cutoff on unit columns. This
   needs no factor, but a very small g.
5. The bounds on x, which limit how far x can move. See `duality`.
6. A Cholesky or QR factor made for the proof, if the budget allows.

Without bounds, √excess is also the length of the projection of r onto the range of A (with the
damping as further rows). So errors add up by the triangle inequality: a bound that was computed
from a vector y in place of r holds for r after adding ‖r − y‖.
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
from ..._problem.factors.row_sample import is_cheap_proof
from ..._problem.system import System
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.masks import choose, every, larger, smaller, some
from ..._support.scaling import is_zero
from .conditions import allowed_excess_fraction
from .duality import duality_gap

# The next two constants set the budget of a proof, in estimated seconds. A larger budget makes
# factors where a few more iterations would have been cheaper. A smaller one iterates where a factor
# would have been cheaper. The `real` and `auto` benchmarks show both, on their problems with noise.
#
# Without a factor, a proof takes about as many iterations again as the run has had. So a factor may
# cost this many times the run so far.
_BUDGET_PER_SECOND_RUN = 1.2
# A factor this cheap is always allowed.
_LEAST_BUDGET_SECONDS = 5e-4

# A leak d (see `Proof._may_leak`) is ignored if d·F(x) is below this fraction of the allowed
# excess. A larger value risks a false proof. A smaller one costs an extra solve more often.
_NEGLIGIBLE_LEAK_FRACTION = 0.05
# The usual rounding error of Ax, as a fraction of ε times the norm of x on unit columns. A smaller
# value risks a false proof for a huge x. A larger one leaves right answers unproven.
_ROUNDING_OF_PRODUCTS = 0.2


class Proof:
    """The attempts to prove the promise for one x.

    Each attempt yields a ratio: its upper bound for √excess, divided by the √excess that is
    allowed. A ratio of at most 1 is a proof.

    The system may be a `Block`. Only the damping and the engine's factor are then tried.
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
        # An objective of 0 is the minimum, so it is allowed anything, and its ratios are 0.
        divisor = choose(objective > 0, objective, math.inf)
        self._allowed = allowed_excess_fraction(tolerance) * divisor
        # A strict bound is never held to less than the default tolerance. See `_ratio_from_factor`.
        self._allowed_for_bound = (
            allowed_excess_fraction(max(tolerance, DEFAULT_TOLERANCE)) * divisor
        )
        # If x is on a bound, entries of the gradient may have been set to zero.
        self._is_projected = system.lower is not None and bool(
            (x <= system.lower).any() or (x >= system.upper).any()
        )

    def missed_by(self, seconds: float) -> Any:
        """Return 0 if an attempt succeeds, and otherwise the least ratio of all attempts.

        That ratio is about the factor by which ‖g‖ must still fall. `seconds` is the estimated cost
        of the run so far, and sets the budget for new factors.
        """
        least = math.inf
        for ratio in self._attempts(_LEAST_BUDGET_SECONDS + _BUDGET_PER_SECOND_RUN * seconds):
            least = smaller(least, *self._problem.group.share(None, ratio))
            if every(least <= 1):
                break
        return choose(least <= 1, 0.0, least)

    def _attempts(self, budget: float) -> Iterator[Any]:
        """Yield the ratio of each attempt, cheapest first. `budget` is in estimated seconds."""
        problem, system, factor = self._problem, self._system, self._evidence.factor
        if every(self._objective == 0):
            yield 0.0
        if problem.damp:
            yield problem.norm(self._gradient) / problem.damp / self._allowed
        yield from self._by_factor(factor)
        if self._x.ndim == 2:
            return
        if problem.damp and self._from_engine_residual:
            gradient, offset = self._from_engine_residual
            yield (problem.norm(gradient) / problem.damp + offset) / self._allowed
        if problem.has_penalty:
            yield from self._by_factor(problem.shared(penalty_bound))
        has_factor = bool(factor and not factor.is_diagonal)
        if not has_factor:
            # A sample of rows may prove nothing, so its factor has to be cheap as well as in
            # budget.
            seconds = ROW_SAMPLE.seconds(problem, system.reserved_memory)
            if seconds <= budget and is_cheap_proof(problem, seconds):
                yield from self._by_factor(ROW_SAMPLE.factor(problem, system.deadline))
        if not self._may_leak(factor):
            yield self._by_unit_columns(self._gradient, 0.0)
            if self._from_engine_residual:
                yield self._by_unit_columns(*self._from_engine_residual)
        if system.lower is not None:
            yield math.sqrt(duality_gap(system, self._x, self._r)) / self._allowed
        for recipe in (CHOLESKY, ORTHOGONAL) if self._evidence.may_factor else ():
            seconds = recipe.seconds(problem, system.reserved_memory)
            if seconds < budget and (factor := recipe.factor(problem, system.deadline)):
                yield from self._by_factor(factor)
                break

    @cached_property
    def _from_engine_residual(self) -> tuple[Array, float] | None:
        """The gradient computed from the engine's own residual y, and ‖r − y‖. None without a y.

        Rounding x to its dtype puts a floor under the true gradient. y is free of that rounding, so
        its gradient can be much smaller. A bound from y holds for r after adding ‖r − y‖.
        """
        y = self._evidence.residual
        if y is None:
            return None
        return self._system.descent(self._x, y), self._problem.norm(self._r - y, over_rows=True)

    def _by_factor(self, factor: Factor | None) -> Iterator[Any]:
        """Yield the ratios that a factor gives from g, from r, and from the engine's residual.

        `extra` collects the parts of √excess that the factor cannot see.
        """
        if not factor:
            return
        # A factor ignores the null space of A. But with damping, a part of x in the null space adds
        # exactly (damp·‖part‖)² to the excess. So count that part directly, and take its term out
        # of the gradient.
        damp, extra, gradient, null_pull = self._problem.damp, 0.0, self._gradient, 0.0
        if damp and (rest := factor.without_null_part(self._x)) is not self._x:
            null_part = self._x - rest
            extra, null_pull = damp * self._problem.norm(null_part), damp**2 * null_part
            gradient = gradient + null_pull
        extra += self._error_of_residual
        if self._may_leak(factor):
            extra += self._excess_with_leak(factor)
        yield self._ratio_from_factor(*factor.excess(gradient, self._is_projected), extra)
        yield (factor.excess_in(self._r) + extra) / self._allowed
        if self._from_engine_residual:
            gradient, offset = self._from_engine_residual
            yield self._ratio_from_factor(
                *factor.excess(gradient + null_pull, self._is_projected), extra + offset
            )

    @cached_property
    def _error_of_residual(self) -> Any:
        """Roughly the rounding error in r, or 0 if that is under 1% of the allowed √excess."""
        problem = self._problem
        rounding = _ROUNDING_OF_PRODUCTS * problem.epsilon
        if every(rounding * problem.rough_frobenius * problem.norm(self._x) < self._allowed / 100):
            return 0.0
        return rounding * self._system.size_on_unit_columns(self._x)

    def _may_leak(self, factor: Factor | None) -> bool:
        """Whether the leak of x may be large enough to matter to the promise.

        A factor treats directions with tiny singular values as null. They are only nearly null, so
        a huge part of x along them does add something to Ax. That addition is the leak. A leak of
        length d can change F² by about 2·d·F, and yet hardly shows in g, since Aᴴ shrinks it by the
        same tiny singular values.
        """
        negligible = (
            _NEGLIGIBLE_LEAK_FRACTION
            * allowed_excess_fraction(max(self._tolerance, DEFAULT_TOLERANCE)) ** 2
        )
        is_large = factor and some(factor.leak(self._x) > negligible * self._objective)
        return bool(self._problem.group.share(None, float(bool(is_large)))[0])

    def _excess_with_leak(self, factor: Factor) -> Any:
        """Return a bound for √excess that compares x with a solution z that has no leak.

        z is solved for afresh with the factor. Then min F² ≥ F(z)² − (the excess of z), and the
        excess of x is at most F(x)² less that lower bound.
        """
        system, problem = self._system, self._problem
        z = refine(system, factor.unprojected() or factor, np.zeros_like(self._x)).x
        r, gradient = system.linearised(z)
        least2 = problem.norm(r, over_rows=True) ** 2 + (problem.damp * problem.norm(z)) ** 2
        least2 -= smaller(factor.excess(gradient, False)[0], factor.excess_in(r)) ** 2
        # An error e in r changes F² by about 2·⟨r, e⟩, and the difference below has two such terms.
        # Rounding errors point in no particular direction, so only about 1/√m of e lies along r.
        rounding = 4 * self._objective * self._error_of_residual / math.sqrt(problem.total_rows)
        return larger(self._objective**2 - least2 + rounding, 0.0) ** 0.5

    def _ratio_from_factor(self, estimate: Any, bound: Any, offset: Any) -> Any:
        """Return the ratio for a factor's estimate of √excess and its strict upper bound.

        The bound plus `offset` must keep the promise of the default tolerance, or of the caller's
        if that is looser. A tighter tolerance is applied to the estimate only, and asks for no less
        than the rounding errors of x.
        """
        # Each MPI process rounds in its own way. All must take the same branch below, since it may
        # start collective calls.
        estimate, bound = self._problem.group.share(None, estimate, bound)
        ratio = (bound + offset) / self._allowed_for_bound
        is_too_rough = (ratio <= 1) & (estimate > self._allowed)
        if not some(is_too_rough):
            return ratio
        size = self._system.size_on_unit_columns(self._x) + self._objective
        rounding = 4 * self._problem.epsilon * size
        return choose(is_too_rough, estimate / larger(self._allowed, rounding), ratio)

    def _by_unit_columns(self, gradient: Array, offset: float) -> float:
        """Return the ratio that follows from ignoring the directions that rounding hides.

        Let ĝ be the gradient on unit columns, and σ the largest singular value of unit columns.
        Every direction that counts has a singular value of at least cutoff·σ. So
        √excess ≤ ‖ĝ‖/(cutoff·σ), and the promise holds if

            ‖ĝ‖ / (σ·F) ≤ allowed_excess_fraction·cutoff.

        The left side is the relative gradient on unit columns, and the right side is
        `allowed_gradient`. `offset` is ‖r − y‖ if the gradient comes from the engine's residual y.
        The offset uses up part of the allowed √excess, and `room` is the fraction left.
        """
        problem, norms = self._problem, self._problem.column_norms
        if not np.isfinite(norms).all() or not is_zero(gradient[norms == 0]):
            return math.inf  # a column's norm has overflowed, or underflowed to 0
        # A lower bound for σ.
        matrix_norm = max(1.0, self._evidence.matrix_norm / (norms.max(initial=0) or 1))
        allowed_gradient = allowed_excess_fraction(DEFAULT_TOLERANCE) * rounding_cutoff(problem)
        # A loose tolerance usually means noisy data, in which weak directions do not count either.
        # So `allowed_gradient` rises on a logarithmic scale, until it equals the tolerance from
        # LOOSE_TOLERANCE on.
        if self._tolerance > DEFAULT_TOLERANCE:
            ends = np.log([DEFAULT_TOLERANCE, LOOSE_TOLERANCE, 1]).tolist()
            allowed_gradient = math.exp(
                np.interp(math.log(self._tolerance), ends, [math.log(allowed_gradient), *ends[1:]])
            )
        # No gradient is asked to be smaller than its own rounding errors.
        rounding = 2 * problem.gradient_error
        scaled = problem.norm(gradient * inverse_or_zero(norms))
        room = 1 - offset / self._allowed_for_bound
        return (
            scaled / (max(room * allowed_gradient * matrix_norm, rounding) * self._objective)
            if room > 0
            else math.inf
        )
