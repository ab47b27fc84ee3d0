"""The solve of one right-hand side: batches of iterations, with checks of x between them."""

import dataclasses
import math
import time

from .._engines.base import Engine, Goal, Iteration, StageRecord
from .._engines.sweeps.between import WithProx
from .._input.request import Request
from .._kernels.interface.control import Exit
from .._methods import Auto, Method
from .._problem.deadline import OutOfTime
from .._problem.passes import UpcomingCheck, Work, alone
from .._problem.system import System
from .._result import Status
from .._support import Array
from .._support.cached import cached_property
from .history import NoRecorder
from .messages import explain
from .outcome import BestChecked, Outcome, outcome_of
from .progress import fraction_done
from .stopping.choice import choose_criterion
from .stopping.criteria import CheckContext, Verdict
from .stopping.stalls import Stall, StallDetector

# The longest that a batch of iterations should take. Python sees Ctrl-C and max_time only between
# batches, so a larger value responds later. A smaller one spends more time in Python, which any
# long solve would show, as in the `greedy` benchmark.
BATCH_SECONDS = 0.05
# After a failed proof, the engine must lower its gradient by the margin times the factor by which
# the proof missed. A smaller margin risks another failed proof, and a larger one costs iterations.
# The factor is capped, because by then the budget may allow a proof that needs no smaller gradient.
# The `real` and `auto` benchmarks show both, on their problems with noise.
_TIGHTENING_MARGIN = 2
_MOST_TIGHTENING_FACTOR = 1e4
# Each call of `_LeastSquaresProbe.ending` gets this many iterations beyond its budget. More
# recognise an inconsistent system sooner, and cost more on a consistent one. No benchmark measures
# that. tests/driver/stopping/test_advice.py covers the probe.
_EXTRA_PROBE_ITERATIONS = 50
# The stalls that a stronger route may get past.
_CURED_BY_ESCALATION = Stall.PRECISION, Stall.UNPROVEN
# The reason in `Result.plan` for a method that has no plan of its own.
_AS_ASKED = "it is the method that was asked for"


class Run:
    """The solve of one right-hand side.

    The constructor checks the first iterate, which may end the run at once. The caller then calls
    `advance` until `outcome` is set, or ends the run with `stop`. The engine is created at the
    first `advance`, and released at the end.

    The methods that return `Work` are generators, which yield their passes over A so that several
    runs can share them. They do nothing until `alone` or `together` runs them.
    """

    # A run that must end before this one begins. Only `GuidedNoiseRun` has one.
    guide: "Run | None" = None

    def __init__(
        self, method: Method, system: System, request: Request, recorder: NoRecorder
    ) -> None:
        self._method, self._system, self._request = method, system, request
        self._criterion, self._recorder = choose_criterion(method, system, request), recorder
        self._engine: Engine | None = None
        self.outcome: Outcome | None = None
        # `_ran` is the name for `Result.method`: the routes that have run so far.
        self.iteration, self._ran = 0, method._first_name(request)
        start = system.start()
        verdict = self._judge(start)
        if verdict.status is None and self._criterion.is_met_only_by_zero():
            start[:] = 0
            verdict = self._judge(start)
        self._best = BestChecked(start, verdict)
        recorder.record(0, start, verdict.residual_norm)
        if verdict.status or request.maxiter == 0:
            self._end(verdict.status or Status.MAX_ITER, start, verdict)

    def _judge(self, x: Array) -> Verdict:
        """Check x without the engine's evidence. If time runs out in a proof, x does not pass."""
        try:
            return self._criterion.judge(x, CheckContext())
        except OutOfTime:
            norm = self._system.residual_norm(x)
            return Verdict(None, norm, math.inf, self._criterion.tolerance)

    def _goal(self) -> Goal:
        """Return what the engine should aim for, and remember the criterion's current aim."""
        request, criterion, first = self._request, self._criterion, self._best.first
        self._aim = criterion.aim
        return Goal(
            residual=criterion.residual_target,
            tolerance=criterion.relative,
            thresholds=criterion.thresholds(),
            reduction=1 / first.ratio if first.ratio else 1.0,
            maxiter=math.inf if request.maxiter is None else request.maxiter,
            is_fixed_count=request.fixed_count,
            stops_at_noise=request.stop_on_noise,
            columns=request.count,
            reserved_memory=self._system.reserved_memory,
        )

    def _start(self) -> Engine:
        """Create the engine, its stall detector and the monitor that its kernel reports to."""
        system, request, criterion = self._system, self._request, self._criterion
        kind, first, goal = self._method._iteration, self._best.first, self._goal()
        self._began = time.perf_counter()
        self._engine = engine = self._new_engine(system, goal)
        probe = _LeastSquaresProbe(system, request)
        self._stalls = StallDetector(
            self._method, system, request, criterion, engine, first, probe.ending
        )
        on_error = criterion.error_target >= 0
        # With stop="error", the kernel usually watches the error itself. The driver does so after
        # each iteration if iterations are whole passes, or under MPI, where each kernel would go by
        # its own process's copy of x.
        self._checks_error = on_error and (
            kind == Iteration.PASS or not system.problem.holds_all_rows
        )
        error_target = -1.0 if self._checks_error else criterion.error_target
        x_true = system.x_true if on_error or request.history else None
        self._monitor = system.problem.backend.Monitor(x_true, error_target)
        return engine

    def _new_engine(self, system: System, goal: Goal) -> Engine:
        is_split = system.problem.rows_per_equation > 1
        method = self._method._on_split_rows() if is_split else self._method
        engine, prox = method._engine(system, goal), self._request.prox
        return engine if prox is None else WithProx(engine, prox, system, goal)

    def advance(self, until: float, seconds: float) -> Work[None]:
        """Take one batch of about `seconds`, not past iteration `until`, and record it."""
        system, recorder = self._system, self._recorder
        try:
            if self._engine is None and system.shares_passes:
                yield UpcomingCheck(system, self._best.x, 0)
            engine = self._engine or self._start()
            yield from self._advance(engine, until, seconds)
            # The record comes last, so that it cannot change how the run's passes are grouped.
            if recorder.wants_x and not self.outcome:
                x = engine.shown_solution()
                if system.shares_passes and recorder.wants_residual:
                    yield UpcomingCheck(system, x, self.iteration, is_for_history=True)
                recorder.record(self.iteration, x)
        except OutOfTime:
            yield from self.stop(Status.MAX_TIME)

    def _advance(self, engine: Engine, until: float, seconds: float) -> Work[None]:
        """Take one batch, and check x if the engine asks for that or a checkpoint is due."""
        system, recorder = self._system, self._recorder
        due = self._stalls.next_check
        # The engine is told neither `until` nor the time, so that no watcher can steer it.
        leaf, length = engine.next_batch(due - self.iteration)
        last = min(until, recorder.last_iteration_of_batch(engine, self.iteration))
        most, seconds = system.problem.group.batch_limits(
            seconds, engine.step_seconds + 1e-8 * system.problem.n, self.iteration
        )
        count = 1 if self._checks_error else int(min(length, last - self.iteration, most))
        self._monitor.start(seconds, recorder.begin_batch(engine, self.iteration))
        done, reason = yield from leaf.iterate(count, self._monitor)
        self.iteration += done
        if done:
            recorder.end_batch(engine, self._monitor, self.iteration)
        if system.shares_passes and (reason or done == length):
            yield UpcomingCheck(system, leaf.solution(), self.iteration)
        reason = engine.end_batch(done, reason)
        self._ran = engine.name
        is_near = (
            self._checks_error and system.error_norm(engine.solution()) <= self._criterion.tolerance
        )
        if reason or is_near or self.iteration >= due:
            self._check(engine, reason)
            recorder.count_time()

    @property
    def step_seconds(self) -> float:
        """The estimated seconds of one iteration. Infinite while there is no engine."""
        return self._engine.step_seconds if self._engine else math.inf

    def _check(self, engine: Engine, reason: Exit) -> None:
        """Judge the engine's x. Then end the run, or tell the engine how to go on."""
        is_cut_short = self.iteration >= self._stalls.maxiter and not reason
        x = self._system.agreed(engine.best_solution() if is_cut_short else engine.solution())
        context = CheckContext(
            engine.evidence(), self.iteration * engine.step_seconds, reason == Exit.EXHAUSTED
        )
        verdict = self._criterion.judge(x, context)
        # x passes, but is not yet the minimum-norm solution. The engine has to finish first.
        if verdict.status and engine.is_provisional:
            if self.iteration < self._stalls.maxiter:
                return engine.finish()
            verdict = verdict._replace(status=None)
        # The check may have found a dominant part in b, and lowered the aim.
        if not verdict.status and self._criterion.aim < self._aim:
            engine.retarget(self._goal())
        ending = verdict.status or self._stalls.ending(self.iteration, x, verdict, reason)
        if ending in _CURED_BY_ESCALATION and engine.escalate(ending == Stall.UNPROVEN):
            self._stalls.forget_restarts()
        elif ending:
            # Before giving up, judge x once more with the allowances of a last check.
            if ending == Stall.PRECISION and not context.is_last:
                verdict = self._criterion.judge(x, context._replace(is_last=True))
            has_stalled = ending in _CURED_BY_ESCALATION and not verdict.status
            if has_stalled and (best := engine.best_solution()) is not x:
                x = self._system.agreed(best)
                verdict = self._judge(x)._replace(status=None, unproven_by=verdict.unproven_by)
            self._end(verdict.status or ending, x, verdict)
        elif verdict.unproven_by and reason != Exit.EXHAUSTED:
            factor = min(_TIGHTENING_MARGIN * verdict.unproven_by, _MOST_TIGHTENING_FACTOR)
            # Only the proof is missing, and a smaller gradient may bring it.
            engine.tighten(reason, factor)
        else:
            self._best.offer(x, verdict)
            engine.resume(reason, verdict.ratio)

    def stop(self, status: Status) -> Work[None]:
        """End the run for max_time or for the callback. An x that passes is still a success."""
        engine, x = self._engine, self._best.x
        if engine:
            x = engine.shown_solution() if status == Status.STOPPED else engine.best_solution()
        if self._system.shares_passes:
            yield UpcomingCheck(self._system, x, self.iteration)
        verdict = self._judge(x := self._system.agreed(x))
        if engine and engine.is_provisional:
            verdict = verdict._replace(status=None)
        self._end(verdict.status or status, x, verdict)

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        """Set `outcome`, make the last record, and release the engine."""
        system, request, method, ran = self._system, self._request, self._method, self._ran
        # A method such as "rk" returns its last iterate even if an earlier one was better, unless
        # the run has stalled.
        may_go_back = method._may_go_back(system.problem.is_damped) or isinstance(ending, Stall)
        # At the limit of precision, a step on an ill-conditioned block magnifies the rounding
        # errors of b. So the last iterate of a row method can be far worse than an earlier one.
        is_row_method = method._iteration != Iteration.PASS
        wants_best = ending == Stall.PRECISION and is_row_method and not request.fixed_count
        x, verdict = self._best.final_iterate(x, verdict, may_go_back, wants_best)
        engine, criterion, stages = self._engine, self._criterion, []
        is_provisional = bool(engine and engine.is_provisional)
        message = explain(
            ending, verdict, self.iteration, ran, method, criterion, system, request, is_provisional
        )
        if engine:
            message += f" {engine.note}" if engine.note and verdict.status else ""
            seconds = time.perf_counter() - self._began
            stages = engine.stages() or [StageRecord(ran, _AS_ASKED, self.iteration, seconds)]
        self.outcome = outcome_of(
            ending, x, verdict, message, self.iteration, ran, stages, system, request
        )
        self._recorder.record(self.iteration, x, verdict.residual_norm)
        if engine:
            del self._stalls
        self._engine = None  # frees its vectors

    def current_x(self) -> Array:
        """Return a copy of the current x, in the caller's units."""
        if self.outcome:
            return self.outcome.x.copy()
        engine = self._engine
        return self._system.caller_x(engine.shown_solution() if engine else self._best.x)

    def fraction_done(self) -> float:
        """Return the progress of the run, from 0 to 1, for the progress bar."""
        if (engine := self._engine) is None:
            unfinished = (Status.STALLED, Status.MAX_TIME, Status.STOPPED)
            return float(self.outcome is not None and self.outcome.status not in unfinished)
        counted, error_target = self.iteration / self._stalls.maxiter, self._criterion.error_target
        return fraction_done(engine, self._system, self._best.first.ratio, error_target, counted)


class _LeastSquaresProbe:
    """A run of the default solver, which tells whether a stalled method's system is consistent.

    The run is created on first use. Each call of `ending` continues it.
    """

    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request

    @cached_property
    def _run(self) -> Run:
        plain = dataclasses.replace(
            self._request.without_hooks(), maxiter=None, stop_on_error=False, stop_on_noise=False
        )
        return Run(Auto(), self._system, plain, NoRecorder())

    def ending(self, seconds: float) -> Status | None:
        """Advance for about that many estimated seconds. Return the status, if it has ended."""
        run = self._run
        affordable = seconds // (2 * self._system.problem.pass_seconds + 1e-6)
        until = run.iteration + _EXTRA_PROBE_ITERATIONS + affordable
        while not run.outcome and run.iteration < until:
            self._system.deadline.check()
            alone(run.advance(until, BATCH_SECONDS))
        return run.outcome.status if run.outcome else None
