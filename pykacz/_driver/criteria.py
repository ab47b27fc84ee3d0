"""The stopping tests. Each recomputes what it needs from x, and trusts no recurrence."""

import math
from typing import NamedTuple

import numpy as np

from .._engines.sweeps.engine import quantile_rank
from .._input.request import Request
from .._methods import Method, Quantile
from .._problem.system import System
from .._result import Status
from .._support import Array
from .._support.scaling import is_zero, shifted_number

# Rows this many times as far away as the quantile count as corrupted.
_OUTLIER_FACTOR = 10
_CLEAR_OF_ROUNDING = 30


class Verdict(NamedTuple):
    status: Status | None  # None if x is not good enough
    residual_norm: float
    measure: float  # what the tolerance applies to
    tolerance: float

    @property
    def ratio(self) -> float:
        return self.measure / self.tolerance if self.tolerance else math.inf


class Criterion:
    """‖b − Ax‖ ≤ max(rtol·‖b‖, atol), or else LSQR's test for a least-squares solution."""

    label = "‖b − Ax‖"

    def __init__(self, system: System, request: Request) -> None:
        self._system, self._rtol = system, request.rtol
        self.exponent, reference = self._reference()
        self.has_zero_reference = reference == 0
        self._atol = shifted_number(request.atol, -self.exponent)
        self.tolerance = max(request.rtol * reference, self._atol)
        self.relative = min(self.tolerance / reference, 1e300) if reference else request.rtol

    def _reference(self) -> tuple[int, float]:
        """The measure's units, as a power of two of the caller's, and what rtol multiplies."""
        return self._system.b_exponent, self._system.b_norm

    def judge(self, x: Array, matrix_norm: float | None = None) -> Verdict:
        """`matrix_norm` is given if x may be a least-squares solution."""
        return self._measure(self._system.representable(x), matrix_norm)

    def fails_by_range(self, x: Array) -> bool:
        """Whether an x that failed would pass, if the caller's dtype could hold it."""
        if not self._system.x_exponent or np.array_equal(self._system.representable(x), x):
            return False
        return self._measure(x, None).status is not None

    def _measure(self, x: Array, matrix_norm: float | None) -> Verdict:
        system = self._system
        if not is_zero(x):
            r = system.residual(x)
            residual_norm = system.operator.norm(r, over_rows=True)
        else:
            r, residual_norm = system.b, system.b_norm
        return self._judge(x, r, residual_norm, matrix_norm)

    def _judge(self, x: Array, r: Array, norm: float, matrix_norm: float | None) -> Verdict:
        verdict = self._verdict(norm, norm)
        if verdict.status or matrix_norm is None or not norm < math.inf:
            return verdict
        system, operator = self._system, self._system.operator
        allowed = self.relative * norm
        # If r is small but real, rounding the exact least-squares solution breaks LSQR's test.
        rounding = operator.epsilon * (matrix_norm * operator.norm(x) + system.b_norm)
        if norm > _CLEAR_OF_ROUNDING * rounding:
            allowed = max(allowed, min(rounding, self.relative * system.b_norm))
        if operator.norm(system.descent(x, r)) <= allowed * matrix_norm:
            return verdict._replace(status=Status.LEAST_SQUARES)
        return verdict

    def _verdict(self, residual_norm: float, measure: float) -> Verdict:
        met = measure <= self.tolerance and residual_norm < math.inf
        return Verdict(Status.CONVERGED if met else None, residual_norm, measure, self.tolerance)

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        """Whether rounding alone can explain what is left."""
        return verdict.measure <= self._system.rounding_level(x)


class DampedCriterion(Criterion):
    """The residual of (AᴴA + damp²I)x = Aᴴb, relative to its right-hand side."""

    label = "‖Aᴴ(b − Ax) − damp²x‖"

    def _reference(self) -> tuple[int, float]:
        system, operator = self._system, self._system.operator
        return system.b_exponent + operator.exponent, operator.norm(system.adjoint(system.b))

    def _judge(self, x: Array, r: Array, norm: float, matrix_norm: float | None) -> Verdict:
        return self._verdict(norm, self._system.operator.norm(self._system.descent(x, r)))

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        return verdict.measure <= self._system.rounding_level(x) * self._system.operator.frobenius


class ErrorCriterion(Criterion):
    label = "‖x − x_true‖"

    def _reference(self) -> tuple[int, float]:
        system = self._system
        assert system.x_true is not None
        return system.x_exponent, system.operator.norm(system.x_true)

    def _judge(self, x: Array, r: Array, norm: float, matrix_norm: float | None) -> Verdict:
        return self._verdict(norm, self._system.error_norm(x))

    def is_rounding(self, x: Array, verdict: Verdict) -> bool:
        return verdict.residual_norm <= self._system.rounding_level(x)


class TrimmedCriterion(Criterion):
    """The usual test on the rows that are not outliers, provided that those rows determine x."""

    label = "‖b − Ax‖ over the rows that are not outliers"

    def __init__(self, system: System, request: Request, q: float) -> None:
        super().__init__(system, request)
        self._q, self._undetermined = q, np.empty(0, bool)

    def _judge(self, x: Array, r: Array, norm: float, matrix_norm: float | None) -> Verdict:
        system, operator = self._system, self._system.operator
        rows = np.flatnonzero(operator.weights)
        if not (len(rows) and norm < math.inf):
            return self._verdict(norm, norm)
        distances = np.abs(r[rows]) / np.sqrt(operator.weights[rows])
        rank = quantile_rank(self._q, len(rows))
        quantile = max(np.partition(distances, rank)[rank], operator.epsilon * operator.norm(x))
        fits = distances <= _OUTLIER_FACTOR * quantile
        kept = rows[fits]
        # Not relative to all of b: gross errors would loosen the tolerance.
        tolerance = max(self._rtol * operator.norm(system.b[kept]), self._atol)
        measure = operator.norm(r[kept])
        if norm <= tolerance or (measure <= tolerance and self._determine_x(rows, fits)):
            return Verdict(Status.CONVERGED, norm, measure, tolerance)
        return Verdict(None, norm, norm if measure <= tolerance else measure, tolerance)

    def _determine_x(self, rows: Array, fits: Array) -> bool:
        """Whether the outlying rows lie in the span of the others, so that none is needed.

        If so, projections onto the others take any combination of the outlying rows to zero.
        """
        if fits.all():
            return True
        if np.array_equal(fits, self._undetermined):
            return False
        system, operator = self._system, self._system.operator
        outliers, mixture = rows[~fits], np.zeros_like(system.b)
        signs = np.random.default_rng(0).standard_normal(len(outliers))
        mixture[outliers] = signs / np.sqrt(operator.weights[outliers])
        v, zeros = system.adjoint(mixture), np.zeros_like(system.b)
        ranges = rows[fits][:, None] + np.arange(2)
        size = operator.norm(v)
        while size > 1e-3:
            operator.kernel.sweep(v, zeros, ranges, None, None)
            previous, size = size, operator.norm(v)
            if not size < 0.999 * previous:
                self._undetermined = fits
                return False
        return True


def choose_criterion(method: Method, system: System, request: Request) -> Criterion:
    if request.stop_on_error:
        return ErrorCriterion(system, request)
    if isinstance(method, Quantile):
        return TrimmedCriterion(system, request, method.q)
    return (DampedCriterion if system.operator.damp else Criterion)(system, request)
