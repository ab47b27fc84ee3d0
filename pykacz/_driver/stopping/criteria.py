"""The stopping tests. Each recomputes what it needs from x, and trusts no recurrence."""

import math
from typing import NamedTuple

import numpy as np

from ..._engines.base import Evidence
from ..._input.request import Request
from ..._kernels.interface.least_squares import Thresholds
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from ..._support.scaling import is_zero, shifted_number
from . import conditions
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


class Criterion:
    """A measure of x, which has to be at most max(rtol·reference, atol)."""

    label = "||b - Ax||"
    error_target = -1.0  # for ‖x − x_true‖, if that is the measure
    ignores_outliers = False

    def __init__(self, system: System, request: Request) -> None:
        self._system, self._problem, self._request = system, system.problem, request
        self.exponent, reference = self._reference()
        self._has_zero_reference = reference == 0
        self._atol = shifted_number(request.atol, -self.exponent)
        self.tolerance = max(request.rtol * reference, self._atol)
        self.relative = min(self.tolerance / reference, 1e300) if reference else request.rtol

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

    def _measure(self, x: Array, context: CheckContext) -> Verdict:
        system = self._system
        if is_zero(x):
            return self._judge(x, system.b, system.b_norm, context)
        r = system.residual(x)
        return self._judge(x, r, self._problem.norm(r, over_rows=True), context)

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        raise NotImplementedError

    def _verdict(self, residual_norm: float, measure: float) -> Verdict:
        met = conditions.meets(measure, self.tolerance, residual_norm)
        return Verdict(Status.CONVERGED if met else None, residual_norm, measure, self.tolerance)

    def _unproven_by(
        self, x: Array, r: Array, gradient: Array, objective: float, context: CheckContext
    ) -> float:
        proof = Proof(self._system, x, r, gradient, objective, self.relative, context.evidence)
        return proof.missed_by(math.inf if context.is_last else context.seconds)

    def _rounding_excuses(self, context: CheckContext) -> bool:
        """A tolerance below the precision asks for the impossible, and the caller is told so."""
        return context.is_last and self.relative >= self._problem.epsilon

    def _gradient_is_rounding(self, x: Array, gradient_norm: float) -> bool:
        return gradient_norm <= self._problem.frobenius * self._system.rounding_level(x) / 10


class ResidualCriterion(Criterion):
    """‖b − Ax‖ is small, or else x is proven to be a least-squares solution."""

    def thresholds(self) -> Thresholds:
        problem = self._problem
        may_be_solvable = self._system.lower is None and problem.total_rows <= problem.n
        return conditions.residual_thresholds(
            self._system.b_norm, self.tolerance, self.relative, may_be_solvable, problem.epsilon
        )

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        verdict = self._verdict(norm, norm)
        if verdict.status or not norm < math.inf:
            return verdict
        if self._rounding_excuses(context) and self._is_exact_beside_bounds(x, norm):
            return verdict._replace(status=Status.CONVERGED)
        if context.evidence is None or self._is_mere_rounding(x, norm):
            return verdict
        gradient = self._system.descent(x, r)
        if not self._is_stationary(x, norm, self._problem.norm(gradient), context):
            return verdict
        miss = self._unproven_by(x, r, gradient, norm, context)
        return verdict._replace(status=None if miss else Status.LEAST_SQUARES, unproven_by=miss)

    def _is_exact_beside_bounds(self, x: Array, norm: float) -> bool:
        """Where bounds keep x from zero, rounding follows their size and not that of a tiny b."""
        system = self._system
        if system.lower is None or not self._is_mere_rounding(x, norm):
            return False
        nearest_zero = np.clip(np.zeros_like(x), system.lower, system.upper)
        size = self._problem.norm(self._problem.column_norms * nearest_zero)
        return norm <= self._request.rtol * size

    def _is_mere_rounding(self, x: Array, norm: float) -> bool:
        problem, rest = self._problem, (self._system.b_norm, self._problem.epsilon)
        if not conditions.is_mere_rounding(norm, problem.rough_frobenius * problem.norm(x), *rest):
            return False  # known without a pass for the columns
        return conditions.is_mere_rounding(norm, problem.norm(problem.column_norms * x), *rest)

    def _is_stationary(self, x: Array, norm: float, gradient: float, context: CheckContext) -> bool:
        problem = self._problem
        assert context.evidence
        matrix_norm = problem.frobenius if context.is_last else context.evidence.matrix_norm
        norms = gradient, norm, problem.norm(x), self._system.b_norm, matrix_norm
        if conditions.is_stationary(*norms, self.relative, problem.epsilon):
            return True
        return self._rounding_excuses(context) and self._gradient_is_rounding(x, gradient)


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

    def _judge(self, x: Array, r: Array, norm: float, context: CheckContext) -> Verdict:
        system, problem = self._system, self._problem
        gradient = system.descent(x, r)
        verdict = self._verdict(norm, problem.norm(gradient))
        is_stationary = verdict.status is not None or (
            self._rounding_excuses(context) and self._gradient_is_rounding(x, verdict.measure)
        )
        if not is_stationary or not norm < math.inf:
            return verdict
        objective = math.hypot(norm, problem.damp * problem.norm(x))
        # An atol that is meant for the gradient says nothing of how small an objective will do.
        is_small = objective <= self._request.rtol * system.b_norm
        miss = 0.0 if is_small else self._unproven_by(x, r, gradient, objective, context)
        return verdict._replace(status=None if miss else Status.CONVERGED, unproven_by=miss)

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
