"""The solve of one right-hand side, a slice at a time."""

import math
import time
from typing import Any

import numpy as np

from .._engines import Engine, Goal, start_engine
from .._engines.base import Iteration
from .._input.request import Column, Request
from .._kernels.interface.control import Exit
from .._methods import Auto, BlockMethod, GreedyMethod, Method, SweepMethod
from .._problem.problem import Operator
from .._problem.system import System
from .._result import Status
from .._support import Array
from .._support.scaling import is_zero
from .criteria import ErrorCriterion, Verdict, choose_criterion
from .history import Recorder
from .messages import explain
from .stalls import Stall, StallDetector, default_maxiter

# A square or wide system that looks inconsistent may only be ill-conditioned, so CG goes further.
_DOUBT_IF_NOT_TALL = 1e-3


class Run:
    """`status` is None until the run has ended. Then `x` and the other results are set."""

    def __init__(
        self, method: Method, operator: Operator, column: Column, request: Request, began: float
    ) -> None:
        self._method, self._request = method, request
        self._system = system = System(operator, column)
        self._criterion = choose_criterion(method, system, request)
        self._engine: Engine | None = None
        self._recorder = Recorder(system) if request.history else None
        self.clock_origin = began  # moves forward by the time spent on reports
        self._paused_at = 0.0  # on the history's clock
        self.iteration = self._restarted_at = 0
        self.status: Status | None = None
        self.method_name = "cgls" if isinstance(method, Auto) else method._name
        start = system.start()
        self._first = verdict = self._criterion.judge(start)
        if verdict.status is None and self._only_zero_will_do():
            start = np.zeros_like(start)
            verdict = self._criterion.judge(start)
        self._best_x, self._best = start, verdict
        self._report(start, verdict.residual_norm)
        if verdict.status or request.maxiter == 0:
            self._end(verdict.status or Status.MAX_ITER, start, verdict)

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
        on_error = isinstance(criterion, ErrorCriterion)
        relative = 0.0 if on_error else criterion.relative
        damped = bool(system.operator.damp)
        may_be_solvable = system.lower is None and system.operator.total_rows <= system.operator.n
        goal = Goal(
            residual=relative * system.b_norm if damped or on_error else criterion.tolerance,
            gradient=0.0 if on_error else criterion.tolerance,
            least_squares=relative * (_DOUBT_IF_NOT_TALL if may_be_solvable else 1),
            reduction=1 / self._first.ratio if self._first.ratio else 1.0,
            maxiter=math.inf if request.maxiter is None else request.maxiter,
            reads_x_often=bool(request.callback or system.x_true is not None)
            or (damped and request.history),
        )
        self._engine = engine = start_engine(self._method, system, goal)
        limit = default_maxiter(engine, system) if request.maxiter is None else None
        self._maxiter = request.maxiter or limit or 0
        self._stalls = StallDetector(system, criterion, engine, goal, limit)
        if request.fixed_count and isinstance(self._method, SweepMethod):
            self._stalls.checkpoint = math.inf  # nothing to refresh, and no stall to find
        self._checks_error = on_error and engine.iteration == Iteration.PASS
        tracks_error = on_error or (request.history and engine.keeps_residual)
        self._monitor = system.operator.backend.Monitor(
            system.x_true if tracks_error else None,
            criterion.tolerance if on_error else -1,
            request.history,
        )
        return engine

    def advance(self, until: float, seconds: float) -> None:
        """Iterate for about `seconds`, but not past iteration `until`."""
        engine = self._engine or self._start()
        stop = min(until, self._maxiter, self._stalls.checkpoint)
        every = self._request.report_every
        if self._recorder and not engine.keeps_residual:
            stop = min(stop, (self.iteration // every + 1) * every)
            if self._paused_at and engine.iteration != Iteration.PASS:
                # Only the history makes these kernels come back after so few steps.
                self.clock_origin = time.perf_counter() - self._paused_at
        count = 1 if self._checks_error else int(stop) - self.iteration
        if self._system.operator.group.size > 1:
            # Processes must come back together, which their clocks would not ensure.
            # A network can be far slower than its nominal cost, so slices start short and double.
            step_seconds = engine.step_seconds + 1e-4 + 1e-8 * self._system.operator.n
            count = min(count, 1 + int(seconds / step_seconds), 1 + self.iteration)
            seconds = math.inf
        began = time.perf_counter() - self.clock_origin
        self._paused_at = 0.0
        self._monitor.start(seconds)
        done, reason = engine.advance(count, self._monitor)
        self.iteration += done
        self.method_name = engine.name
        if self._recorder and done:
            self._record(engine, self._recorder, began)
        reached = self._checks_error and self._error_is_met(engine)
        if reason or reached or self.iteration >= min(self._maxiter, self._stalls.checkpoint):
            self._check(engine, reason)
            self._paused_at = 0.0

    def _error_is_met(self, engine: Engine) -> bool:
        return self._system.error_norm(engine.solution()) <= self._criterion.tolerance

    def _check(self, engine: Engine, reason: Exit) -> None:
        x = engine.solution()
        matrix_norm = engine.least_squares_norm()
        if matrix_norm is not None and reason == Exit.EXHAUSTED:
            matrix_norm = self._system.operator.frobenius  # LSQR's own, and looser, choice
        verdict = self._criterion.judge(x, matrix_norm)
        ending = verdict.status or self._failure(engine, x, verdict, reason)
        if ending:
            self._end(ending, x, verdict)
            return
        if verdict.measure < self._best.measure:
            self._best_x, self._best = x.copy(), verdict
        engine.resume(reason, verdict.ratio)

    def _failure(
        self, engine: Engine, x: Array, verdict: Verdict, reason: Exit
    ) -> Status | Stall | None:
        """Why a run that has not converged must end now, if it must."""
        system, stalls, fixed_count = self._system, self._stalls, self._request.fixed_count
        if not verdict.residual_norm < 1e150:
            system.operator.finish_check()
            in_range = system.x_exponent and np.isfinite(x).all()
            return Stall.OUT_OF_RANGE if in_range else Stall.DIVERGED
        if self._criterion.fails_by_range(x):
            return Stall.OUT_OF_RANGE
        if self.iteration >= self._maxiter:
            return Status.MAX_ITER
        stall = None
        if reason == Exit.EXHAUSTED or (reason and engine.restarts_at_checks):
            moved, self._restarted_at = self.iteration > self._restarted_at, self.iteration
            stall = None if fixed_count and moved else stalls.after_restart(x, verdict, moved)
        if not stall and self.iteration >= stalls.checkpoint:
            if fixed_count:
                stalls.checkpoint *= 2
            else:
                stall = stalls.at_checkpoint(self.iteration, x, verdict)
        if stall and system.x_exponent and is_zero(system.representable(x)) and not is_zero(x):
            return Stall.OUT_OF_RANGE
        return stall

    def stop(self, status: Status) -> None:
        """End a run that the clock or the callback has stopped, unless x is good enough."""
        x = self._engine.solution() if self._engine else self._best_x
        verdict = self._criterion.judge(x)
        self._end(verdict.status or status, x, verdict)

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        system, request = self._system, self._request
        if not verdict.status or is_zero(x):
            system.operator.finish_check()  # no residual has vouched for A's entries
        worse_than_start = not verdict.measure <= self._first.measure
        may_go_back = isinstance(self._method, Auto) or isinstance(ending, Stall)
        if not verdict.residual_norm < 1e150 or (
            may_go_back and worse_than_start and not verdict.status
        ):
            x, verdict = self._best_x, self._best
        self.status = ending if isinstance(ending, Status) else Status.STALLED
        self.is_unwanted = not (
            verdict.status
            or ending == Status.STOPPED
            or (request.fixed_count and ending in (Status.MAX_ITER, Stall.PRECISION))
        )
        self.x = system.caller_x(x)
        self.residual_norm = system.caller_residual(verdict.residual_norm)
        self.message = explain(
            ending,
            self._criterion,
            verdict,
            iterations=self.iteration,
            method=self.method_name,
            dtype=system.operator.dtype,
            bounded=request.has_bounds,
            fixed_count=request.fixed_count,
        )
        self._report(x, verdict.residual_norm)
        self._engine = None
        vars(self).pop("_stalls", None)  # it holds the engine too

    def _report(self, x: Array, residual_norm: float | None = None) -> None:
        if self._recorder:
            now, system = time.perf_counter(), self._system
            norm = system.residual_norm(x) if residual_norm is None else residual_norm
            self._recorder.add(self.iteration, now - self.clock_origin, norm, system.error_norm(x))
            self.clock_origin += time.perf_counter() - now

    def _record(self, engine: Engine, recorder: Recorder, began: float) -> None:
        now, every = time.perf_counter(), self._request.report_every
        entries, rows, recording_time = self._monitor.record()
        residual, error, elapsed, sizes = entries.T
        recorder.add_rows(engine.caller_rows(rows), sizes)
        if engine.keeps_residual:
            iteration = np.arange(self.iteration - len(entries), self.iteration) + 1
            due = iteration % every == 0
            recorder.add(iteration[due], began + elapsed[due], residual[due], error[due])
        self.clock_origin += recording_time + time.perf_counter() - now
        if len(entries) and not engine.keeps_residual and len(self._request.columns) == 1:
            self._paused_at = began + elapsed[-1]
            self.clock_origin = time.perf_counter() - self._paused_at
        if not engine.keeps_residual and self.iteration % every == 0:
            self._report(engine.solution())

    def current_x(self) -> Array:
        """A new vector in the caller's units."""
        if self.status:
            return self.x.copy()
        return self._system.caller_x(self._engine.solution() if self._engine else self._best_x)

    def fraction_done(self) -> float:
        """On a logarithmic scale from the first residual to the tolerance."""
        engine, first = self._engine, self._first
        if engine is None:
            return float(self.status in (Status.CONVERGED, Status.LEAST_SQUARES, Status.MAX_ITER))
        counted = self.iteration / self._maxiter
        if engine.target > 0:
            left = engine.estimate / engine.target
        elif isinstance(self._criterion, ErrorCriterion) and first.tolerance:
            left = self._system.error_norm(engine.solution()) / first.tolerance
        else:
            return counted
        if not (1 < first.ratio < math.inf and left < math.inf):
            return counted
        return min(max(1 - math.log(max(left, 1)) / math.log(first.ratio), counted), 0.999)

    def history(self) -> tuple[Array, Any]:
        """The recorded figures, and the rows of each iteration."""
        assert self._recorder
        kind = Iteration.PASS
        if isinstance(self._method, GreedyMethod | SweepMethod):
            kind = Iteration.BLOCK if isinstance(self._method, BlockMethod) else Iteration.ROW
        return self._recorder.figures(), self._recorder.rows(kind, self.iteration)
