"""The robust fit of one right-hand side: its iterations, its stopping test and its message."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from .._input.request import Request
from .._model.columns import Collector
from .._problem.deadline import OutOfTime
from .._result import Plan, Stage, Status
from .._support import Array
from .absolute import least_absolute
from .huber import huber, smoothed_absolute
from .losses import ABSOLUTE, Candidate, Loss, lower_bound
from .scale import huber_threshold, huber_weights
from .system import Point, RobustSystem

# These constants trade safety and patience. tests/judging/test_robust.py covers them.
#
# The iteration limit of a call without maxiter. Each iteration makes a weighted solve.
_DEFAULT_MAXITER = 300
# A run has stalled when this many proofs in a row have not brought the gap below this fraction of
# the least gap before. Larger values give up later, and each proof costs a solve.
_MOST_FRUITLESS_PROOFS = 6
_IMPROVEMENT_RATIO = 0.9
# A residual of up to this many rounding errors counts as 0. In double precision, that allowance is
# at most this fraction of a typical entry of b. With smaller values, exact fits stall for lack of a
# proof. With larger ones, a poor fit with a huge x could pass.
_ROUNDING_ERRORS_IN_ZERO = 30
_MOST_ZERO_FRACTION_OF_B = 1e-10
_ENDINGS = {
    Status.CONVERGED: "Converged: {found}, {proof}.",
    Status.MAX_ITER: "Reached the limit of {count} iterations with {found}. Raise maxiter.",
    Status.MAX_TIME: "Reached max_time with {found}. Raise it.",
    Status.STOPPED: "The callback stopped the run with {found}.",
    Status.STALLED: "Stalled with {found}, but without proof that no other x is better. A may be "
    "too ill-conditioned for {dtype}. Loosen rtol or add damp{or_widen}.",
}


class RobustRun:
    """Minimises the loss called `name` for right-hand side k, and reports to the collector.

    `norm_of(x)` returns the unweighted ‖b − Ax‖ of that right-hand side.
    """

    def __init__(
        self,
        name: str,
        system: RobustSystem,
        request: Request,
        collector: Collector,
        k: int,
        norm_of: Callable[[Array], float],
    ) -> None:
        self._name, self._system, self._request = name, system, request
        self._collector, self._k, self._norm_of = collector, k, norm_of
        self._began, self._count = time.perf_counter(), 0
        start = collector.x[k]
        self._dtype = start.dtype
        self._latest = self._without_duals(system.point(start.astype(np.result_type(start, float))))
        self._least_gap, self._failures = math.inf, 0

    def _without_duals(self, point: Point) -> Candidate:
        is_huber = self._name == "huber"
        return Candidate(point, Loss(1.0, huber_threshold(point.r)) if is_huber else ABSOLUTE)

    def _candidates(self) -> Iterator[Candidate]:
        """Yield the candidate of each iteration. Without x0, the first is the least-squares fit."""
        system, point, rtol = self._system, self._latest.point, self._request.rtol
        if self._request.x0 is None or not len(point.r):
            point = system.solver(1.0, is_rough=True)(point, point.r)
            first = self._without_duals(point)
            is_exact = np.abs(point.r).max(initial=0) <= _ROUNDING_ERRORS_IN_ZERO * system.rounding(
                point
            )
            yield first._replace(duals=0 * point.r) if is_exact else first
        # Each of the three methods has its own measure of having settled. The tolerance for that
        # measure follows rtol, within limits, and decides when a proof is tried.
        if self._name == "huber":
            yield from huber(system, point, min(max(10 * rtol, 1e-9), 1e-2))
        elif point.r.dtype.kind == "c":
            yield from smoothed_absolute(system, point, min(max(10 * rtol, 1e-7), 1e-2))
        else:
            yield from least_absolute(system, point, min(max(rtol / 100, 1e-13), 1e-4))

    def finish(self) -> Status:
        """Iterate to the end, store x and ‖b − Ax‖ in the collector, and return the status."""
        self._record()
        try:
            status = self._iterate()
        except OutOfTime:
            status = Status.MAX_TIME
        except FloatingPointError:  # the weights have left the range of doubles
            status = Status.STALLED
        collector, x = self._collector, self._returned()
        collector.x[self._k], collector.residual_norm[self._k] = x, self._norm_of(x)
        self._record()
        return status

    def _iterate(self) -> Status:
        request, candidates = self._request, self._candidates()
        while self._count < (_DEFAULT_MAXITER if request.maxiter is None else request.maxiter):
            candidate = next(candidates)
            if not np.isfinite(candidate.point.x.astype(self._dtype)).all():
                return Status.STALLED
            self._latest, self._count = candidate, self._count + 1
            if not self._count % request.report_every:
                self._record()
                try:
                    self._collector.call_back(self._k, self._returned())
                except StopIteration:
                    return Status.STOPPED
            if candidate.duals is not None and (status := self._judge()):
                return status
        return Status.MAX_ITER

    def _returned(self) -> Array:
        """Return the latest x in the dtype that the caller gets."""
        return self._latest.point.x.astype(self._dtype)

    def _record(self) -> None:
        if self._request.history:
            x = self._returned()
            self._collector.record(self._k, self._count, x, self._norm_of(x))

    def _judge(self) -> Status | None:
        """Try to prove the latest candidate. Return CONVERGED, STALLED, or None to go on.

        The gap is the objective less its lower bound. It must be at most 100·rtol times the bound,
        or atol, or the loss of residuals that are mere rounding. The objective is that of x as the
        caller gets it, which may be in single precision.
        """
        point, loss, _ = self._latest
        returned = self._system.point(self._returned().astype(point.x.dtype))
        value, bound = loss.at(returned), lower_bound(self._system, self._latest)
        # A large x has large rounding errors, but must not excuse a poor fit by them.
        precision, size = float(np.finfo(self._dtype).eps), self._system.typical_b
        errors = min(
            _ROUNDING_ERRORS_IN_ZERO * self._system.rounding(point) * self._system.unevenness,
            _MOST_ZERO_FRACTION_OF_B * size,
        )
        errors = max(errors, _ROUNDING_ERRORS_IN_ZERO * precision * size)
        rounding = loss.at(point._replace(r=np.full(len(point.r), errors), penalised=point.r[:0]))
        allowed = max(100 * self._request.rtol * bound, self._request.atol, rounding)
        gap = value - bound
        self._failures = 0 if gap < _IMPROVEMENT_RATIO * self._least_gap else self._failures + 1
        self._least_gap = min(gap, self._least_gap)
        if gap <= allowed:
            return Status.CONVERGED
        return Status.STALLED if self._failures >= _MOST_FRUITLESS_PROOFS else None

    def discounts(self) -> Array:
        """Return Huber's weight of each row, for `Result.robust_weights`.

        The absolute loss has no threshold of its own, so one is estimated from its residuals.
        """
        point = self._latest.point
        return huber_weights(point.r, self._threshold())

    def _threshold(self) -> float:
        point, loss, _ = self._latest
        own = loss.limit if loss.curvature else huber_threshold(point.r)
        return max(own, self._system.least_threshold(point))

    def plan(self) -> Plan:
        routes = ", ".join(self._system.routes) or "no route"
        reason = f"loss='{self._name}' takes weighted least-squares solves, here by {routes}"
        return Plan([Stage(self._name, reason, self._count, time.perf_counter() - self._began)])

    def message(self, status: Status) -> str:
        point, loss, _ = self._latest
        value = loss.at(point)
        found = f"the {self._name} loss {'is' if status == Status.CONVERGED else 'at'} {value:.6g}"
        proof = f"at most {max(self._least_gap, 0):.2g} above the least"
        discounted = np.count_nonzero(self.discounts() < 1)
        ending = _ENDINGS[status].format(
            found=found,
            proof=proof,
            count=self._count,
            dtype=self._dtype.name,
            or_widen=", or use double precision" if self._dtype.char in "fF" else "",
        )
        return (
            f"{ending} {discounted} of {len(point.r)} rows have residuals above "
            f"{self._threshold():.3g} and are discounted: see robust_weights.{self._system.hint}"
        )
