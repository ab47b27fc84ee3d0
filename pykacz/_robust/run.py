"""The fit of one right-hand side: its iterations, its proof and its message."""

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
from .steps import Point, Steps

_MOST_ITERATIONS = 300
# A run has stalled when this many proofs in a row have come no nearer.
_PATIENCE = 6
# Residuals of this many rounding errors count as 0, up to this share of a typical entry of b.
_ROUNDING, _EXACT = 30, 1e-10
_ENDINGS = {
    Status.CONVERGED: "Converged: {found}, {proof}.",
    Status.MAX_ITER: "Reached the limit of {count} iterations with {found}. Raise maxiter.",
    Status.MAX_TIME: "Reached max_time with {found}. Raise it.",
    Status.STOPPED: "The callback stopped the run with {found}.",
    Status.STALLED: "Stalled with {found}, but without proof that no other x is better. A may be "
    "too ill-conditioned for {dtype}. Loosen rtol or add damp{or_widen}.",
}


class Run:
    """`norm_of(x)` is the plain ‖b − Ax‖ of the column k."""

    def __init__(
        self,
        name: str,
        steps: Steps,
        request: Request,
        collector: Collector,
        k: int,
        norm_of: Callable[[Array], float],
    ) -> None:
        self._name, self._steps, self._request = name, steps, request
        self._collector, self._k, self._norm_of = collector, k, norm_of
        self._began, self._count = time.perf_counter(), 0
        start = collector.x[k]
        self._dtype = start.dtype
        self._latest = self._unsettled(steps.point(start.astype(np.result_type(start, float))))
        self._least_gap, self._failures = math.inf, 0

    def _unsettled(self, point: Point) -> Candidate:
        is_huber = self._name == "huber"
        return Candidate(point, Loss(1.0, huber_threshold(point.r)) if is_huber else ABSOLUTE)

    def _candidates(self) -> Iterator[Candidate]:
        """The first is the least-squares fit, unless the caller has a start of their own."""
        steps, point, rtol = self._steps, self._latest.point, self._request.rtol
        if self._request.x0 is None or not len(point.r):
            point = steps.solver(1.0, is_rough=True)(point, point.r)
            first = self._unsettled(point)
            is_exact = np.abs(point.r).max(initial=0) <= _ROUNDING * steps.rounding(point)
            yield first._replace(slopes=0 * point.r) if is_exact else first
        if self._name == "huber":
            yield from huber(steps, point, min(max(10 * rtol, 1e-9), 1e-2))
        elif point.r.dtype.kind == "c":
            yield from smoothed_absolute(steps, point, min(max(10 * rtol, 1e-7), 1e-2))
        else:
            yield from least_absolute(steps, point, min(max(rtol / 100, 1e-13), 1e-4))

    def finish(self) -> Status:
        """Leaves x and its residual norm with the collector."""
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
        while self._count < (_MOST_ITERATIONS if request.maxiter is None else request.maxiter):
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
            if candidate.slopes is not None and (status := self._judge()):
                return status
        return Status.MAX_ITER

    def _returned(self) -> Array:
        return self._latest.point.x.astype(self._dtype)

    def _record(self) -> None:
        if self._request.history:
            x = self._returned()
            self._collector.record(self._k, self._count, x, self._norm_of(x))

    def _judge(self) -> Status | None:
        """The loss is that of x as it is returned, which may be in single precision."""
        point, loss, _ = self._latest
        returned = self._steps.point(self._returned().astype(point.x.dtype))
        value, bound = loss.at(returned), lower_bound(self._steps, self._latest)
        # A large x has large rounding errors, but must not excuse a poor fit by them.
        precision, size = float(np.finfo(self._dtype).eps), self._steps.typical_b
        errors = min(
            _ROUNDING * self._steps.rounding(point) * self._steps.unevenness, _EXACT * size
        )
        errors = max(errors, _ROUNDING * precision * size)
        rounding = loss.at(point._replace(r=np.full(len(point.r), errors), penalised=point.r[:0]))
        allowed = max(100 * self._request.rtol * bound, self._request.atol, rounding)
        gap = value - bound
        self._failures = 0 if gap < 0.9 * self._least_gap else self._failures + 1
        self._least_gap = min(gap, self._least_gap)
        if gap <= allowed:
            return Status.CONVERGED
        return Status.STALLED if self._failures >= _PATIENCE else None

    def discounts(self) -> Array:
        """Huber's weights. The absolute loss has no threshold, so it is given the one of its r."""
        point = self._latest.point
        return huber_weights(point.r, self._threshold())

    def _threshold(self) -> float:
        point, loss, _ = self._latest
        own = loss.limit if loss.curvature else huber_threshold(point.r)
        return max(own, 1e3 * _ROUNDING * self._steps.rounding(point))

    def plan(self) -> Plan:
        routes = ", ".join(self._steps.routes) or "no route"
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
            f"{self._threshold():.3g} and are discounted: see robust_weights.{self._steps.hint}"
        )
