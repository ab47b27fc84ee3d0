"""The stopping tests on the residual, on the damped gradient and on the error.

A `Criterion` belongs to one run. Its `judge` recomputes the residual from x and returns a
`Verdict`. The package docstring defines the notation and "the promise".

`ResidualCriterion` and `DampedCriterion` also accept a `Block` of right-hand sides as the system.
Each norm and each condition is then an array with an entry for each right-hand side. That is why
their logic uses `&`, `|` and the functions of `_support.masks` in place of `and`, `or` and `if`.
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
    """What the run tells a check, beside x."""

    evidence: Evidence | None = None  # given if the engine takes x for a least-squares solution
    seconds: float = 0.0  # estimated seconds of the run so far, which set the budget of a proof
    # The engine cannot improve x any further. A proof then has no budget limit, and a gradient at
    # the level of rounding is accepted.
    is_last: bool = False


class Verdict(NamedTuple):
    """The result of checking one x. The norms are in the `System`'s units, not the caller's."""

    status: Status | None  # None if x is not good enough
    residual_norm: float
    measure: float  # the quantity that the tolerance applies to, such as ‖r‖ or ‖g‖
    tolerance: float
    # Nonzero if x has passed every condition but the proof. It is then the factor by which ‖g‖
    # would have to fall for the proof to succeed, and may be infinite.
    unproven_by: float = 0.0

    @property
    def ratio(self) -> float:
        """The measure as a multiple of the tolerance."""
        return self.measure / self.tolerance if self.tolerance else math.inf


class VerdictMasks(NamedTuple):
    """A `Verdict` in a form that suits a block: each field is a scalar or an array of them."""

    is_converged: Any
    is_least_squares: Any
    measure: Any
    unproven_by: Any = 0.0


class Criterion:
    """The base of the stopping tests: a measure of x must be at most max(rtol·reference, atol).

    A subclass overrides either `_masks`, if it can judge blocks, or `_judge_with_residual`.

    Attributes:

        reference   what rtol multiplies, such as ‖b‖
        tolerance   max(rtol·reference, atol)
        relative    tolerance / reference: the rtol that would give the same tolerance without atol
        aim         the value of the measure that the engine should reach
        exponent    the measure times 2**exponent is in the caller's units
        label       the name of the measure in messages
    """

    label = "||b - Ax||"
    error_target = -1.0  # the tolerance for ‖x − x_true‖, or negative if that is not the measure
    ignores_outliers = False

    def __init__(
        self, system: System, request: Request, tests_rest_of_b: Callable[[], bool] = bool
    ) -> None:
        """If `tests_rest_of_b()` is true, x must also pass the stricter test of `dominant_part`.

        It is a function because its answer may take work, and is needed only once x has passed the
        plain test. The default, `bool`, returns False.
        """
        self._system, self._problem, self._request = system, system.problem, request
        self._tests_rest_of_b = tests_rest_of_b
        self.exponent, reference = self._reference()
        self.reference, self._has_zero_reference = reference, reference == 0
        self._atol = shifted_number(request.atol, -self.exponent)
        self.tolerance = larger(request.rtol * reference, self._atol)
        self.relative = request.rtol
        if self._atol:
            fraction = self.tolerance / choose(self._has_zero_reference, math.inf, reference)
            self.relative = larger(smaller(fraction, 1e300), request.rtol)
        # The aim starts at the tolerance. `_fits_rest_of_b` may lower it.
        self.aim = self.tolerance

    def _reference(self) -> tuple[int, float]:
        """Return `exponent` and `reference`, as the class describes them."""
        return self._system.b_exponent, self._system.b_norm

    @property
    def residual_target(self) -> float:
        """The value of ‖r‖ at which a row method should return for a check."""
        return self.tolerance

    def thresholds(self) -> Thresholds:
        """Return the thresholds at which a least-squares engine should return for a check."""
        b_norm, epsilon = self._system.b_norm, self._problem.epsilon
        return conditions.residual_thresholds(b_norm, 0.0, 0.0, False, epsilon)

    def is_met_only_by_zero(self) -> bool:
        """Whether the run should start from x = 0 in place of x0, because the tolerance is 0.

        With b = 0 and no atol, the test is ‖r‖ ≤ 0. Iterations from x0 would never meet it, but
        x = 0 does, provided that the bounds allow it.
        """
        system, request = self._system, self._request
        if not self._has_zero_reference or request.atol or request.fixed_count:
            return False
        if request.stop_on_error and system.b_norm:
            return False  # x_true = 0 only measures the error, and must not become the answer
        return system.lower is None or not np.clip(0, system.lower, system.upper).any()

    def judge(self, x: Array, context: CheckContext) -> Verdict:
        """Check x as the caller would get it, after any overflow or underflow in their units."""
        return self._judge_as_is(self._system.representable(x), context)

    def fails_by_range(self, x: Array) -> bool:
        """Whether x fails only because it overflows or underflows in the caller's units."""
        if not self._system.x_exponent or np.array_equal(self._system.representable(x), x):
            return False
        return self._judge_as_is(x, CheckContext()).status is not None

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        """Whether rounding errors alone can explain why x fails the test."""
        return verdict.measure <= self._system.rounding_level(x)

    def is_out_of_reach(self, x: Array, verdict: Verdict) -> bool:
        """Whether even the exact solution of the problem is known to fail the test."""
        return False

    def judge_as_masks(self, x: Array, context: CheckContext) -> tuple[Any, VerdictMasks]:
        """Return ‖b − Ax‖ and the verdict, for one x or for a block of them."""
        r, norm = self._residual(x, context)
        return norm, self._masks(x, r, norm, context)

    def _residual(self, x: Array, context: CheckContext) -> tuple[Array, Any]:
        """Return r and ‖r‖."""
        system = self._system
        # Where the gradient is likely to be needed too, one pass gives both.
        evidence = context.evidence
        is_inverted = evidence and evidence.factor and not evidence.factor.needs_gradient
        r = system.read_only_residual(x, with_gradient=bool(evidence and not is_inverted))
        return r, system.b_norm if r is system.b else self._problem.norm(r, over_rows=True)

    def _judge_as_is(self, x: Array, context: CheckContext) -> Verdict:
        return self._judge_with_residual(x, *self._residual(x, context), context)

    def _judge_with_residual(
        self, x: Array, r: Array, norm: float, context: CheckContext
    ) -> Verdict:
        found = self._masks(x, r, norm, context)
        status = Status.LEAST_SQUARES if found.is_least_squares else None
        status = Status.CONVERGED if found.is_converged else status
        tolerance = self.tolerance if status else self.aim
        return Verdict(status, norm, found.measure, tolerance, found.unproven_by)

    def _masks(self, x: Array, r: Array, norm: Any, context: CheckContext) -> VerdictMasks:
        """Apply the test to x, given its residual r and `norm` = ‖r‖."""
        raise NotImplementedError

    def _verdict_on_measure(self, residual_norm: float, measure: float) -> Verdict:
        met = conditions.meets(measure, self.tolerance, residual_norm)
        return Verdict(Status.CONVERGED if met else None, residual_norm, measure, self.tolerance)

    def _unproven_by(
        self, x: Array, r: Array, gradient: Array, objective: Any, context: CheckContext
    ) -> Any:
        """Try to prove the promise. Return 0 on success, and otherwise `Verdict.unproven_by`."""
        if self._problem.inexact_adjoint:  # the gradient is then not that of the objective
            return choose(objective == 0, 0.0, math.inf)
        proof = Proof(self._system, x, r, gradient, objective, self.relative, context.evidence)
        return proof.missed_by(math.inf if context.is_last else context.seconds)

    def _may_excuse_rounding(self, context: CheckContext) -> Any:
        """Whether an x that fails only by rounding errors may pass.

        The engine must be unable to go further. The tolerance must also be at least ε: a smaller
        one asks for the impossible, and the run reports that as a stall.
        """
        return context.is_last and self.relative >= self._problem.epsilon

    def _gradient_is_rounding(self, x: Array, gradient_norm: Any) -> Any:
        """Whether ‖g‖ is within the rounding errors of r, multiplied by ‖A‖.

        `rounding_level` has a safety factor of 20, of which 2 is kept here.
        """
        return gradient_norm <= self._problem.frobenius * self._system.rounding_level(x) / 10

    def _rest_to_test(self, x: Array, norm: float, context: CheckContext) -> Rest | None:
        """Return the rest of b that x must also fit, or None if the plain test is enough.

        No further test is needed if a direct route has computed x to all the digits that its factor
        can give. Such an x fits the rest of b as well as any x can.
        """
        if context.evidence and context.evidence.has_all_digits:
            return None
        return rest_of_b(self._system, x, norm) if norm and self._tests_rest_of_b() else None


class ResidualCriterion(Criterion):
    """The test without damping: ‖r‖ is small, or else x is a proven least-squares solution."""

    def thresholds(self) -> Thresholds:
        problem = self._problem
        may_be_solvable = self._system.lower is None and problem.total_rows <= problem.n
        return conditions.residual_thresholds(
            self._system.b_norm, self.aim, self.relative, may_be_solvable, problem.epsilon
        )

    @property
    def residual_target(self) -> float:
        return self.aim

    def _masks(self, x: Array, r: Array, norm: Any, context: CheckContext) -> VerdictMasks:
        """Apply the test in four steps, cheapest first, and return as soon as all is decided.

        `fits` is the plain test ‖r‖ ≤ tolerance. `is_enough` says that x is accepted for its
        residual alone, which may take more than `fits` (step 1). An x that is proven to be a
        least-squares solution is `CONVERGED` if it fits, and `LEAST_SQUARES` otherwise.
        """
        # 1. Is the residual small, also beside the rest of b if one part of b dwarfs the rest?
        fits = is_enough = conditions.meets(norm, self.tolerance, norm)
        if some(fits) and (rest := self._rest_to_test(x, norm, context)):
            is_enough = self._fits_rest_of_b(x, r, norm, rest)
        is_undecided = unless(norm < math.inf, is_enough)
        if not some(is_undecided):
            return VerdictMasks(is_enough, False, norm)
        # 2. With bounds, is the residual as small as rounding allows?
        if self._system.lower is not None:
            is_enough |= self._may_excuse_rounding(context) & self._is_exact_beside_bounds(x, norm)
        # 3. The least-squares test follows only if the engine takes x for the minimiser. An x that
        #    misses the tolerance by mere rounding is left out, because its system may well be
        #    consistent, and `LEAST_SQUARES` would say that it is not.
        if context.evidence is None:
            return VerdictMasks(is_enough, False, norm)
        is_undecided = unless(
            is_undecided, is_enough | unless(self._is_mere_rounding(x, norm), fits)
        )
        if some(is_undecided):
            gradient = self._system.descent(x, r)
            is_undecided &= self._is_stationary(x, norm, self._problem.norm(gradient), context)
        if not some(is_undecided):
            return VerdictMasks(is_enough, False, norm)
        # 4. The gradient is small. Is there a proof of the promise?
        miss = choose(is_undecided, self._unproven_by(x, r, gradient, norm, context), 0.0)
        is_proven = is_undecided & (miss == 0)
        return VerdictMasks(is_enough | (is_proven & fits), unless(is_proven, fits), norm, miss)

    def _fits_rest_of_b(self, x: Array, r: Array, norm: float, rest: Rest) -> bool:
        """Whether ‖r‖ ≤ max(rtol·‖rest‖, atol), or r is mere rounding. If not, lower `aim`."""
        wanted = max(self._request.rtol * rest.norm, self._atol)
        if rest.row_scales is None:
            is_enough = norm <= wanted or self._is_mere_rounding(x, norm)
        else:
            # Scale the heavy rows down, since their rounding errors alone may exceed `wanted`.
            scaled = self._problem.norm(rest.row_scales * r, over_rows=True)
            is_enough = scaled <= wanted or conditions.is_mere_rounding(
                scaled, rest.norm, rest.norm, self._problem.epsilon
            )
        if not is_enough:
            self.aim = min(self.aim, wanted)
        return is_enough

    def _is_exact_beside_bounds(self, x: Array, norm: Any) -> Any:
        """Whether r is mere rounding, and small beside the least x that the bounds allow.

        If the bounds keep x far from zero while b is tiny, the rounding errors of Ax can exceed
        rtol·‖b‖ for every allowed x. So rtol is applied to the size of the allowed point nearest to
        zero, on unit columns.
        """
        system = self._system
        nearest_zero = np.clip(np.zeros_like(x), system.lower, system.upper)
        if not nearest_zero.any():
            return False
        is_small = norm <= self._request.rtol * system.size_on_unit_columns(nearest_zero)
        return is_small & self._is_mere_rounding(x, norm)

    def _is_mere_rounding(self, x: Array, norm: Any) -> Any:
        """Whether rounding explains r. A rough ‖A‖‖x‖ is tried before the size on unit columns."""
        problem, b_and_epsilon = self._problem, (self._system.b_norm, self._problem.epsilon)
        may_be_rounding = conditions.is_mere_rounding(
            norm, problem.rough_frobenius * problem.norm(x), *b_and_epsilon
        )
        if not some(may_be_rounding):
            return False  # this saves the pass that computes the column norms
        size = self._system.size_on_unit_columns(x)
        return may_be_rounding & conditions.is_mere_rounding(norm, size, *b_and_epsilon)

    def _is_stationary(self, x: Array, norm: Any, gradient_norm: Any, context: CheckContext) -> Any:
        """Whether x passes LSQR's test, with the engine's lower bound for ‖A‖₂ as the norm of A."""
        problem = self._problem
        assert context.evidence

        def passes(matrix_norm: float) -> Any:
            norms = gradient_norm, norm, problem.norm(x), self._system.b_norm, matrix_norm
            return conditions.is_stationary(*norms, self.relative, problem.epsilon)

        # The Frobenius norm is larger, so more passes the test with it. But computing it may take a
        # pass over A, so only the last check uses it.
        if every(found := passes(context.evidence.matrix_norm)) or not context.is_last:
            return found
        is_rounding = self._may_excuse_rounding(context) & self._gradient_is_rounding(
            x, gradient_norm
        )
        return found | passes(problem.frobenius) | is_rounding


class DampedCriterion(Criterion):
    """The test with damping: ‖g‖ ≤ max(rtol·‖Aᴴb‖, atol), and F(x) is tiny or proven least.

    g is the residual of the normal equations (AᴴA + damp²I)x = Aᴴb. Those always have an exact
    solution, so the only success is `CONVERGED`. "Tiny" means F(x) ≤ rtol·‖b‖.
    """

    label = "||A^H (b - Ax) - damp^2 x||"

    def _reference(self) -> tuple[int, float]:
        system, problem = self._system, self._problem
        return system.b_exponent + problem.exponent, problem.norm(system.adjoint(system.b))

    @property
    def residual_target(self) -> float:
        return self.relative * self._system.b_norm

    def thresholds(self) -> Thresholds:
        """Return thresholds on ‖g‖ alone. A negative or infinite entry turns its condition off."""
        return Thresholds(-1.0, self.tolerance, math.inf, math.inf, -1.0, 4 * self._problem.epsilon)

    def _masks(self, x: Array, r: Array, norm: Any, context: CheckContext) -> VerdictMasks:
        system, problem = self._system, self._problem
        gradient = system.descent(x, r)
        measure = problem.norm(gradient)
        is_stationary = conditions.meets(measure, self.tolerance, norm)
        if context.is_last and not every(is_stationary):
            is_rounding = self._gradient_is_rounding(x, measure) & (norm < math.inf)
            is_stationary |= self._may_excuse_rounding(context) & is_rounding
        if not some(is_stationary):
            return VerdictMasks(False, False, measure)
        objective = np.hypot(norm, problem.damp * problem.norm(x))
        # A tiny objective needs no proof. atol plays no part here, since it is in the units of g
        # and not of F.
        is_small = (objective <= self._request.rtol * system.b_norm) & (not problem.inexact_adjoint)
        if some(is_small) and (rest := self._rest_to_test(x, objective, context)):
            is_small = objective <= self._request.rtol * rest.norm or conditions.is_mere_rounding(
                objective, system.b_norm, system.b_norm, problem.epsilon
            )
        needs_proof, miss = unless(is_stationary, is_small), 0.0
        if some(needs_proof):
            miss = choose(needs_proof, self._unproven_by(x, r, gradient, objective, context), 0.0)
        return VerdictMasks(is_stationary & (miss == 0), False, measure, miss)

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        return verdict.measure <= self._system.rounding_level(x) * self._problem.frobenius


class ErrorCriterion(Criterion):
    """The test of stop="error": ‖x − x_true‖ ≤ max(rtol·‖x_true‖, atol)."""

    label = "||x - x_true||"
    residual_target = 0.0

    def _reference(self) -> tuple[int, float]:
        assert self._system.x_true is not None
        return self._system.x_exponent, self._problem.norm(self._system.x_true)

    def __init__(self, system: System, request: Request) -> None:
        super().__init__(system, request)
        self.error_target = self.tolerance

    def _judge_with_residual(
        self, x: Array, r: Array, norm: float, context: CheckContext
    ) -> Verdict:
        return self._verdict_on_measure(norm, self._system.error_norm(x))

    def _gradient_norm(self, x: Array) -> float:
        return self._problem.norm(self._system.descent(x, self._system.residual(x)))

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        if self._problem.damp:
            return self._gradient_is_rounding(x, self._gradient_norm(x) / 10)
        return verdict.residual_norm <= self._system.rounding_level(x)

    def is_out_of_reach(self, x: Array, verdict: Verdict) -> bool:
        """Whether damping is known to keep the solution too far from x_true.

        The damped solution lies within ‖g‖/damp² of x. If that distance is under a tenth of what
        the error still has to fall, the damped solution fails the test too.
        """
        damp2, gap = self._problem.damp**2, verdict.measure - self.tolerance
        return bool(damp2) and self._gradient_norm(x) < 0.1 * gap * damp2
