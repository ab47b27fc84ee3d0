"""The stopping tests. Each recomputes what it needs from x, and trusts no recurrence.

The tests on the residual and on the damped gradient also take a `Block` of right-hand sides. Each
norm and each mask is then an array with an entry for each column.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._engines.base import Evidence
from ..._input.request import Request
from ..._kernels.interface.least_squares import Thresholds
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from ..._support.masks import choose, every, larger, smaller, some, unless
from ..._support.scaling import shifted_number
from . import conditions
from .dominant_part import Rest, rest_of_b
from .optimality import Proof


class CheckContext(NamedTuple):
    """What a check may use beside x."""

    evidence: Evidence | None = None  # given if x may be a least-squares solution
    seconds: float = 0.0  # the nominal cost of the run so far
    is_last: bool = False  # rounding keeps the engine from getting any closer


class Verdict(NamedTuple):
    status: Status | None  # None if x is not good enough
    residual_norm: float
    measure: float  # what the tolerance applies to
    tolerance: float
    unproven_by: float = 0.0  # if only the proof is missing: how many times too large g is

    @property
    def ratio(self) -> float:
        return self.measure / self.tolerance if self.tolerance else math.inf


class Findings(NamedTuple):
    """A verdict as masks, so that it can hold that of each column of a block."""

    is_converged: Any
    is_least_squares: Any
    measure: Any
    unproven_by: Any = 0.0


class Criterion:
    """A measure of x, which has to be at most max(rtol·reference, atol)."""

    label = "||b - Ax||"
    error_target = -1.0  # for ‖x − x_true‖, if that is the measure
    ignores_outliers = False

    def __init__(
        self, system: System, request: Request, heeds_rest: Callable[[], bool] = bool
    ) -> None:
        """If `heeds_rest()`, rtol also applies to b without any part that dwarfs the rest."""
        self._system, self._problem, self._request = system, system.problem, request
        self._heeds_rest = heeds_rest
        self.exponent, reference = self._reference()
        self.reference, self._has_zero_reference = reference, reference == 0
        self._atol = shifted_number(request.atol, -self.exponent)
        self.tolerance = larger(request.rtol * reference, self._atol)
        self.relative = request.rtol
        if self._atol:
            share = self.tolerance / choose(self._has_zero_reference, math.inf, reference)
            self.relative = larger(smaller(share, 1e300), request.rtol)
        # What an engine should aim for. It falls below the tolerance if a part of b hides the rest.
        self.aim = self.tolerance

    def _reference(self) -> tuple[int, float]:
        """The measure's units, as a power of two of the caller's, and what rtol multiplies."""
        return self._system.b_exponent, self._system.b_norm

    @property
    def residual_target(self) -> float:
        """The residual at which a row method should ask for a check."""
        return self.tolerance

    def thresholds(self) -> Thresholds:
        """Where an engine that minimises should ask for a check."""
        b_norm, epsilon = self._system.b_norm, self._problem.epsilon
        return conditions.residual_thresholds(b_norm, 0.0, 0.0, False, epsilon)

    def is_met_only_by_zero(self) -> bool:
        """If rtol multiplies 0, as with b = 0, no iteration from x0 would meet the tolerance."""
        system, request = self._system, self._request
        if not self._has_zero_reference or request.atol or request.fixed_count:
            return False
        if request.stop_on_error and system.b_norm:
            return False  # x_true is a yardstick, and must not become the answer
        return system.lower is None or not np.clip(0, system.lower, system.upper).any()

    def judge(self, x: Array, context: CheckContext) -> Verdict:
        return self._measure(self._system.representable(x), context)

    def fails_by_range(self, x: Array) -> bool:
        """Whether an x that failed would pass, if the caller's dtype could hold it."""
        if not self._system.x_exponent or np.array_equal(self._system.representable(x), x):
            return False
        return self._measure(x, CheckContext()).status is not None

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        """Whether rounding alone can explain what is left."""
        return verdict.measure <= self._system.rounding_level(x)

    def is_out_of_reach(self, x: Array, verdict: Verdict) -> bool:
        """Whether the problem's own solution is known to fail the test."""
        return False

    def findings(self, x: Array, context: CheckContext) -> tuple[Any, Findings]:
        """‖b − Ax‖, and what the test makes of x."""
        r, norm = self._residual(x, context)
        return norm, self._find(x, r, norm, context)

    def _residual(self, x: Array, context: CheckContext) -> tuple[Array, Any]:
        system = self._system
        # Where the gradient is likely to be needed too, one pass gives both.
        evidence = context.evidence
        is_inverted = evidence and evidence.factor and not evidence.factor.needs_gradient
        r = system.residual_of(x, with_gradient=bool(evidence and not is_inverted))
        return r, system.b_norm if r is system.b else self._problem.norm(r, over_rows=True)

    def _measure(self, x: Array, context: CheckContext) -> Verdict:
        return self._judge(x, *self._residual(x, context), context)

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        found = self._find(x, r, norm, context)
        status = Status.LEAST_SQUARES if found.is_least_squares else None
        status = Status.CONVERGED if found.is_converged else status
        tolerance = self.tolerance if status else self.aim
        return Verdict(status, norm, found.measure, tolerance, found.unproven_by)

    def _find(self, x: Array, r: Array, norm: Any, context: CheckContext) -> Findings:
        raise NotImplementedError

    def _verdict(self, residual_norm: float, measure: float) -> Verdict:
        met = conditions.meets(measure, self.tolerance, residual_norm)
        return Verdict(Status.CONVERGED if met else None, residual_norm, measure, self.tolerance)

    def _unproven_by(
        self, x: Array, r: Array, gradient: Array, objective: Any, context: CheckContext
    ) -> Any:
        if self._problem.inexact_adjoint:  # the gradient is then not that of the objective
            return choose(objective == 0, 0.0, math.inf)
        proof = Proof(self._system, x, r, gradient, objective, self.relative, context.evidence)
        return proof.missed_by(math.inf if context.is_last else context.seconds)

    def _rounding_excuses(self, context: CheckContext) -> Any:
        """A tolerance below the precision asks for the impossible, and the caller is told so."""
        return context.is_last and self.relative >= self._problem.epsilon

    def _gradient_is_rounding(self, x: Array, gradient_norm: Any) -> Any:
        return gradient_norm <= self._problem.frobenius * self._system.rounding_level(x) / 10

    def _hidden_rest(self, x: Array, norm: float, context: CheckContext) -> Rest | None:
        """An x with all the digits of a factor has fitted the rest as well as anything can."""
        if context.evidence and context.evidence.has_all_digits:
            return None
        return rest_of_b(self._system, x, norm) if norm and self._heeds_rest() else None


class ResidualCriterion(Criterion):
    """‖b − Ax‖ is small, or else x is proven to be a least-squares solution."""

    def thresholds(self) -> Thresholds:
        problem = self._problem
        may_be_solvable = self._system.lower is None and problem.total_rows <= problem.n
        return conditions.residual_thresholds(
            self._system.b_norm, self.aim, self.relative, may_be_solvable, problem.epsilon
        )

    @property
    def residual_target(self) -> float:
        return self.aim

    def _find(self, x: Array, r: Array, norm: Any, context: CheckContext) -> Findings:
        fits = is_enough = conditions.meets(norm, self.tolerance, norm)
        if some(fits) and (rest := self._hidden_rest(x, norm, context)):
            is_enough = self._fits_rest(x, r, norm, rest, context)
        is_open = unless(norm < math.inf, is_enough)
        if not some(is_open):
            return Findings(is_enough, False, norm)
        if self._system.lower is not None:
            is_enough |= self._rounding_excuses(context) & self._is_exact_beside_bounds(x, norm)
        if context.evidence is None:
            return Findings(is_enough, False, norm)
        is_open = unless(is_open, is_enough | unless(self._is_mere_rounding(x, norm), fits))
        if some(is_open):
            gradient = self._system.descent(x, r)
            is_open &= self._is_stationary(x, norm, self._problem.norm(gradient), context)
        if not some(is_open):
            return Findings(is_enough, False, norm)
        miss = choose(is_open, self._unproven_by(x, r, gradient, norm, context), 0.0)
        is_least = is_open & (miss == 0)
        return Findings(is_enough | (is_least & fits), unless(is_least, fits), norm, miss)

    def _fits_rest(
        self, x: Array, r: Array, norm: float, rest: Rest, context: CheckContext
    ) -> bool:
        """If not, the aim falls to what the rest of b calls for."""
        wanted = max(self._request.rtol * rest.norm, self._atol)
        if rest.row_scales is None:
            is_enough = norm <= wanted or self._is_mere_rounding(x, norm)
        else:  # the rounding errors of the heavy rows alone may be more than that
            scaled = self._problem.norm(rest.row_scales * r, over_rows=True)
            is_enough = scaled <= wanted or conditions.is_mere_rounding(
                scaled, rest.norm, rest.norm, self._problem.epsilon
            )
        if not is_enough:
            self.aim = min(self.aim, wanted)
        return is_enough

    def _is_exact_beside_bounds(self, x: Array, norm: Any) -> Any:
        """Where bounds keep x from zero, rounding follows their size and not that of a tiny b."""
        system = self._system
        nearest_zero = np.clip(np.zeros_like(x), system.lower, system.upper)
        if not nearest_zero.any():
            return False
        is_small = norm <= self._request.rtol * system.size_on_unit_columns(nearest_zero)
        return is_small & self._is_mere_rounding(x, norm)

    def _is_mere_rounding(self, x: Array, norm: Any) -> Any:
        problem, rest = self._problem, (self._system.b_norm, self._problem.epsilon)
        may_be = conditions.is_mere_rounding(norm, problem.rough_frobenius * problem.norm(x), *rest)
        if not some(may_be):
            return False  # known without a pass for the columns
        size = self._system.size_on_unit_columns(x)
        return may_be & conditions.is_mere_rounding(norm, size, *rest)

    def _is_stationary(self, x: Array, norm: Any, gradient: Any, context: CheckContext) -> Any:
        problem = self._problem
        assert context.evidence

        def passes(matrix_norm: float) -> Any:
            norms = gradient, norm, problem.norm(x), self._system.b_norm, matrix_norm
            return conditions.is_stationary(*norms, self.relative, problem.epsilon)

        # The Frobenius norm excuses more, but may cost a pass.
        if every(found := passes(context.evidence.matrix_norm)) or not context.is_last:
            return found
        is_rounding = self._rounding_excuses(context) & self._gradient_is_rounding(x, gradient)
        return found | passes(problem.frobenius) | is_rounding


class DampedCriterion(Criterion):
    """The residual of (AᴴA + damp²I)x = Aᴴb is small, and the objective is proven to be least."""

    label = "||A^H (b - Ax) - damp^2 x||"

    def _reference(self) -> tuple[int, float]:
        system, problem = self._system, self._problem
        return system.b_exponent + problem.exponent, problem.norm(system.adjoint(system.b))

    @property
    def residual_target(self) -> float:
        return self.relative * self._system.b_norm

    def thresholds(self) -> Thresholds:
        return Thresholds(-1.0, self.tolerance, math.inf, math.inf, -1.0, 4 * self._problem.epsilon)

    def _find(self, x: Array, r: Array, norm: Any, context: CheckContext) -> Findings:
        system, problem = self._system, self._problem
        gradient = system.descent(x, r)
        measure = problem.norm(gradient)
        is_stationary = conditions.meets(measure, self.tolerance, norm)
        if context.is_last and not every(is_stationary):
            is_rounding = self._gradient_is_rounding(x, measure) & (norm < math.inf)
            is_stationary |= self._rounding_excuses(context) & is_rounding
        if not some(is_stationary):
            return Findings(False, False, measure)
        objective = np.hypot(norm, problem.damp * problem.norm(x))
        # An atol that is meant for the gradient says nothing of how small an objective will do.
        is_small = (objective <= self._request.rtol * system.b_norm) & (not problem.inexact_adjoint)
        if some(is_small) and (rest := self._hidden_rest(x, objective, context)):
            is_small = objective <= self._request.rtol * rest.norm or conditions.is_mere_rounding(
                objective, system.b_norm, system.b_norm, problem.epsilon
            )
        needs_proof, miss = unless(is_stationary, is_small), 0.0
        if some(needs_proof):
            miss = choose(needs_proof, self._unproven_by(x, r, gradient, objective, context), 0.0)
        return Findings(is_stationary & (miss == 0), False, measure, miss)

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        return verdict.measure <= self._system.rounding_level(x) * self._problem.frobenius


class ErrorCriterion(Criterion):
    label = "||x - x_true||"
    residual_target = 0.0

    def _reference(self) -> tuple[int, float]:
        assert self._system.x_true is not None
        return self._system.x_exponent, self._problem.norm(self._system.x_true)

    def __init__(self, system: System, request: Request) -> None:
        super().__init__(system, request)
        self.error_target = self.tolerance

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        return self._verdict(norm, self._system.error_norm(x))

    def _gradient_norm(self, x: Array) -> float:
        return self._problem.norm(self._system.descent(x, self._system.residual(x)))

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        if self._problem.damp:
            return self._gradient_is_rounding(x, self._gradient_norm(x) / 10)
        return verdict.residual_norm <= self._system.rounding_level(x)

    def is_out_of_reach(self, x: Array, verdict: Verdict) -> bool:
        """The damped solution is within ‖g‖/damp² of x. Once that is near, x_true is not it."""
        damp2, gap = self._problem.damp**2, verdict.measure - self.tolerance
        return bool(damp2) and self._gradient_norm(x) < 0.1 * gap * damp2
