"""The solve of one right-hand side: its engine advances a slice at a time, between true checks."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._engines.base import Engine, Goal, Iteration
from .._engines.sweeps.between import WithProx
from .._input.request import Request
from .._kernels.interface.control import Exit
from .._methods import Auto, Method
from .._problem.deadline import OutOfTime
from .._problem.system import System
from .._result import Status
from .._support import Array
from .._support.scaling import is_zero
from .history import NoRecorder
from .messages import explain
from .outcome import Outcome
from .stopping.choice import choose_criterion
from .stopping.criteria import Occasion, Verdict
from .stopping.stalls import Checkpoints, Restarts, Stall, default_maxiter

# Kernels come back this often, which is when Python sees Ctrl-C.
SLICE_SECONDS = 0.05
_LARGEST_RESIDUAL = 1e150
# A gradient is asked to fall at most this much before the next check, when more proofs may pay.
_MOST_TIGHTENING = 1e4


class _Checked(NamedTuple):
    x: Array
    verdict: Verdict


class Run:
    """`outcome` is None until the run has ended."""

    def __init__(
        self, method: Method, system: System, request: Request, recorder: NoRecorder
    ) -> None:
        self._method, self._system, self._request = method, system, request
        self._criterion, self._recorder = choose_criterion(method, system, request), recorder
        self._engine: Engine | None = None
        self._checkpoints: Checkpoints | None = None
        self._probe: Run | None = None
        self.outcome: Outcome | None = None
        self.iteration, self._ran = 0, method._first_name()
        start = system.start()
        verdict = self._judge(start)
        if verdict.status is None and self._only_zero_will_do():
            start = np.zeros_like(start)
            verdict = self._judge(start)
        self._first, self._best = verdict, _Checked(start, verdict)
        recorder.record(0, start, verdict.residual_norm)
        if verdict.status or request.maxiter == 0:
            self._end(verdict.status or Status.MAX_ITER, start, verdict)

    def _judge(self, x: Array) -> Verdict:
        """A check for which there may be no time to prove anything."""
        try:
            return self._criterion.judge(x, Occasion())
        except OutOfTime:
            norm = self._system.residual_norm(x)
            return Verdict(None, norm, math.inf, self._criterion.tolerance)

    def _only_zero_will_do(self) -> bool:
        """If rtol multiplies 0, as with b = 0, no iteration from x0 would meet the tolerance."""
        system, request = self._system, self._request
        if not self._criterion.has_zero_reference or request.atol or request.fixed_count:
            return False
        if request.stop_on_error and system.b_norm:
            return False  # x_true is a yardstick, and must not become the answer
        return system.lower is None or not np.clip(0, system.lower, system.upper).any()

    def _start(self) -> Engine:
        system, request, criterion = self._system, self._request, self._criterion
        kind, first = self._method._iteration, self._first
        goal = Goal(
            residual=criterion.residual_target,
            tolerance=criterion.relative,
            thresholds=criterion.thresholds(),
            reduction=1 / first.ratio if first.ratio else 1.0,
            maxiter=math.inf if request.maxiter is None else request.maxiter,
            is_fixed_count=request.fixed_count,
            stops_at_noise=request.stop_on_noise,
            may_be_stopped=request.callback is not None,
            reads_x_often=bool(request.callback or system.x_true is not None)
            or (
                request.history
                and (system.problem.is_damped or not system.problem.has_plain_residual)
            ),
            history_every=request.report_every if request.history else 0,
        )
        self._engine = engine = self._new_engine(system, goal)
        limit = default_maxiter(kind, engine, system) if request.maxiter is None else None
        self._maxiter, self._restarts = request.maxiter or limit or 0, Restarts()
        # A fixed count has no stall to find, but a kept residual has to be refreshed.
        if kind != Iteration.PASS and (self._method._is_greedy or not request.fixed_count):
            self._checkpoints = Checkpoints(
                system, criterion, engine, kind, first, limit, self._least_squares_ending
            )
        on_error = criterion.error_target >= 0
        # A kernel that judged the error itself would go by its own process's copy of x.
        self._checks_error = on_error and (
            kind == Iteration.PASS or not system.problem.holds_all_rows
        )
        error_target = -1.0 if self._checks_error else criterion.error_target
        tracks_error = on_error or (request.history and engine.keeps_residual)
        self._monitor = system.problem.backend.Monitor(
            system.x_true if tracks_error else None, error_target, request.history
        )
        return engine

    def _new_engine(self, system: System, goal: Goal) -> Engine:
        is_split = system.problem.rows_per_equation > 1
        method = self._method._on_split_rows() if is_split else self._method
        engine, prox = method._engine(system, goal), self._request.prox
        return engine if prox is None else WithProx(engine, prox, system, goal)

    def advance(self, until: float, seconds: float) -> None:
        """Iterate for about `seconds`, but not past iteration `until`."""
        try:
            self._advance(self._engine or self._start(), until, seconds)
        except OutOfTime:
            self.stop(Status.MAX_TIME)

    def _advance(self, engine: Engine, until: float, seconds: float) -> None:
        system, recorder = self._system, self._recorder
        due = min(self._maxiter, self._checkpoints.next if self._checkpoints else math.inf)
        last = min(until, due, recorder.last_iteration_of_slice(engine, self.iteration))
        most, seconds = system.problem.group.slice_limits(
            seconds, engine.step_seconds + 1e-8 * system.problem.n, self.iteration
        )
        count = 1 if self._checks_error else int(min(last - self.iteration, most))
        recorder.begin_slice()
        self._monitor.start(seconds)
        done, reason = engine.advance(count, self._monitor)
        self.iteration, self._ran = self.iteration + done, engine.name
        if done:
            recorder.end_slice(engine, self._monitor, self.iteration)
        is_near = (
            self._checks_error and system.error_norm(engine.solution()) <= self._criterion.tolerance
        )
        if reason or is_near or self.iteration >= due:
            self._check(engine, reason)
            recorder.count_time()

    def _check(self, engine: Engine, reason: Exit) -> None:
        is_cut_short = self.iteration >= self._maxiter and not reason
        x = self._system.agreed(engine.best_solution() if is_cut_short else engine.solution())
        occasion = Occasion(
            engine.evidence(), self.iteration * engine.step_seconds, reason == Exit.EXHAUSTED
        )
        verdict = self._verdict(engine, x, occasion)
        ending = verdict.status or self._failure(engine, x, verdict, reason)
        if ending in (Stall.PRECISION, Stall.UNPROVEN) and engine.escalate():
            self._restarts = Restarts()
        elif ending:
            if ending == Stall.PRECISION and not occasion.is_last:
                verdict = self._verdict(engine, x, occasion._replace(is_last=True))
            has_stalled = ending in (Stall.PRECISION, Stall.UNPROVEN) and not verdict.status
            if has_stalled and (best := engine.best_solution()) is not x:
                x = self._system.agreed(best)
                verdict = self._judge(x)._replace(status=None, doubt=verdict.doubt)
            self._end(verdict.status or ending, x, verdict)
        elif verdict.doubt and reason != Exit.EXHAUSTED:
            engine.tighten(reason, min(2 * verdict.doubt, _MOST_TIGHTENING))
        else:
            if verdict.measure < self._best.verdict.measure:
                self._best = _Checked(x.copy(), verdict)
            engine.resume(reason, verdict.ratio)

    def _verdict(self, engine: Engine, x: Array, occasion: Occasion) -> Verdict:
        if engine.is_provisional:
            return self._judge(x)._replace(status=None)
        return self._criterion.judge(x, occasion)

    def _failure(
        self, engine: Engine, x: Array, verdict: Verdict, reason: Exit
    ) -> Status | Stall | None:
        """Why a run that has not converged must end now, if it must."""
        system = self._system
        if not verdict.residual_norm < _LARGEST_RESIDUAL:
            in_range = system.x_exponent and np.isfinite(x).all()
            return Stall.OUT_OF_RANGE if in_range else Stall.DIVERGED
        if self._criterion.fails_by_range(x):
            return Stall.OUT_OF_RANGE
        if self.iteration >= self._maxiter:
            return Status.MAX_ITER
        stall = None
        if reason == Exit.EXHAUSTED or (reason and engine.restarts_at_checks and not verdict.doubt):
            stall = self._stall_at_restart(x, verdict)
        if not stall and self._checkpoints and self.iteration >= self._checkpoints.next:
            self._checkpoints.next = 2 * self.iteration
            if not self._request.fixed_count:
                stall = self._checkpoints.stall(self.iteration, x, verdict)
        if stall and system.x_exponent and is_zero(system.representable(x)) and not is_zero(x):
            return Stall.OUT_OF_RANGE
        return stall

    def _stall_at_restart(self, x: Array, verdict: Verdict) -> Stall | None:
        if self._restarts.has_moved(self.iteration) and (
            self._request.fixed_count or not self._restarts.are_fruitless(verdict)
        ):
            return None
        if self._method._minimises:
            is_unproven = verdict.doubt and not self._request.fixed_count
            return Stall.UNPROVEN if is_unproven else Stall.PRECISION
        return Stall.PRECISION if self._criterion.is_rounding(x, verdict) else Stall.INCONSISTENT

    def _least_squares_ending(self, seconds: float) -> Status | None:
        """How the default solver ends on this system, after that much more of nominal time."""
        if self._probe is None:
            request = dataclasses.replace(
                self._request.unwatched(), maxiter=None, stop_on_error=False, stop_on_noise=False
            )
            self._probe = Run(Auto(), self._system, request, NoRecorder())
        probe = self._probe
        until = probe.iteration + 50 + seconds // (2 * self._system.problem.pass_seconds + 1e-6)
        while not probe.outcome and probe.iteration < until:
            self._system.deadline.check()
            probe.advance(until, SLICE_SECONDS)
        return probe.outcome.status if probe.outcome else None

    def stop(self, status: Status) -> None:
        """End a run that the clock or the callback has stopped, unless x is good enough."""
        engine, x = self._engine, self._best.x
        if engine:
            x = engine.solution() if status == Status.STOPPED else engine.best_solution()
        verdict = self._judge(x := self._system.agreed(x))
        if engine and engine.is_provisional:
            verdict = verdict._replace(status=None)
        self._end(verdict.status or status, x, verdict)

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        system, request, method = self._system, self._request, self._method
        is_worse = not (verdict.status or verdict.doubt or verdict.measure <= self._first.measure)
        # The iterates of a named method are returned as they are, unless it has failed.
        may_go_back = method._may_go_back(system.problem.is_damped) or isinstance(ending, Stall)
        if not verdict.residual_norm < _LARGEST_RESIDUAL or (is_worse and may_go_back):
            x, verdict = self._best
        is_wanted = ending == Status.STOPPED or (
            request.fixed_count and ending in (Status.MAX_ITER, Stall.PRECISION)
        )
        self.outcome = Outcome(
            system.caller_x(x),
            ending if isinstance(ending, Status) else Status.STALLED,
            explain(
                ending, verdict, self.iteration, self._ran, method, self._criterion, system, request
            ),
            self.iteration,
            system.caller_residual(x, verdict.residual_norm),
            self._ran,
            not (verdict.status or is_wanted),
        )
        self._recorder.record(self.iteration, x, verdict.residual_norm)
        self._engine = self._checkpoints = self._probe = None  # and their vectors

    def current_x(self) -> Array:
        """A new vector in the caller's units."""
        if self.outcome:
            return self.outcome.x.copy()
        return self._system.caller_x(self._engine.solution() if self._engine else self._best.x)

    def fraction_done(self) -> float:
        """On a logarithmic scale from the first residual to the tolerance."""
        engine, first = self._engine, self._first
        if engine is None:
            unfinished = (Status.STALLED, Status.MAX_TIME, Status.STOPPED)
            return float(self.outcome is not None and self.outcome.status not in unfinished)
        counted = self.iteration / self._maxiter
        if engine.target > 0:
            left = engine.estimate / engine.target
        elif self._criterion.error_target > 0:
            left = self._system.error_norm(engine.solution(), is_shared=False) / first.tolerance
        else:
            return counted
        if not (1 < first.ratio < math.inf and left < math.inf):
            return counted
        return min(max(1 - math.log(max(left, 1)) / math.log(first.ratio), counted), 0.999)
