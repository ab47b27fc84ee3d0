"""Runs that stop before they fit the noise. Up to there, their iterates are the usual ones."""

import dataclasses
import math

from .._engines.base import Engine, Goal, Iteration
from .._input.request import Request
from .._methods import Auto, Method
from .._problem.passes import Look, Work, alone
from .._problem.system import System
from .._result import Status
from .._support import Array
from .history import NoRecorder
from .run import SLICE_SECONDS, Run
from .stopping.criteria import Verdict
from .stopping.noise import BestIterate, CrossValidation, Scored, cannot_be_fitted, fits_only_noise
from .stopping.stalls import Stall

# A guide gets these, however few iterations and however small a tolerance the caller asked for.
_GUIDE_RTOL, _LEAST_GUIDE_ITERATIONS = 1e-5, 500
# An x that differs from the guide's by more than this share has not reconstructed the same thing.
_FARTHEST_FROM_GUIDE = 0.7
_NOISY = Status.NOISE_LEVEL, Status.LEAST_SQUARES
_LIMITS = Status.MAX_ITER, Status.MAX_TIME


def kind_of_run(method: Method, request: Request) -> type[Run]:
    if not request.stop_on_noise:
        return Run
    return ConjugateNoiseRun if method._minimises else GuidedNoiseRun


class NoiseRun(Run):
    """Scores x after some of its sweeps, and returns to the best if the rest was noise."""

    _iterates: BestIterate | None = None
    _validation: CrossValidation
    _patience = 1.0

    def _score(self, x: Array) -> Work[Scored]:
        best = self._iterates.best if self._iterates else None
        return (yield from self._validation.score(self.iteration, x, best, SLICE_SECONDS))

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall | None:
        """How to end, now that no better iterate has come for long. None is to go on."""
        raise NotImplementedError

    def _validate(self, system: System, goal: Goal) -> None:
        self._validation = CrossValidation(system, lambda twin: Run._new_engine(self, twin, goal))

    def _advance(self, engine: Engine, until: float, seconds: float) -> Work[None]:
        if self._iterates is None:
            first = yield from self._score(engine.solution().copy())
            self._iterates = BestIterate(first, engine.epoch, self._patience)
        iterates = self._iterates
        yield from super()._advance(engine, min(until, iterates.next), seconds)
        if not self.outcome and self.iteration == iterates.next:
            x = self._system.agreed(engine.solution()).copy()
            iterates.add((yield from self._score(x)))
            self._recorder.count_time()
            if iterates.is_past and (ending := self._ending_after_best(iterates)):
                self._end_at(iterates.best, ending)

    def _end_at(self, scored: Scored, ending: Status | Stall) -> None:
        status = Status.NOISE_LEVEL if ending == Status.NOISE_LEVEL else None
        verdict = self._judge(scored.x)._replace(status=status)
        Run._end(self, ending, scored.x, verdict)
        assert self.outcome
        message = f"{self.outcome.message} x is that of iteration {scored.iteration}."
        self.outcome = self.outcome._replace(message=message)


class ConjugateNoiseRun(NoiseRun):
    """Conjugate gradients are fast enough to show by themselves that the rest of b is noise."""

    _was_noise = False

    def _new_engine(self, system: System, goal: Goal) -> Engine:
        self._validate(system, goal)
        return super()._new_engine(system, goal)

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall | None:
        # Twice in a row, since the twin falls out of step now and then.
        is_noise = fits_only_noise(self._system, iterates)
        is_sure, self._was_noise = is_noise and self._was_noise, is_noise
        if is_sure or cannot_be_fitted(self._system, iterates.latest.x):
            return Status.NOISE_LEVEL
        # An inexact adjoint may never come to a minimum. The mismatch is then noise of its own.
        if self._system.problem.inexact_adjoint and iterates.has_levelled_off:
            return Stall.UNPROVEN if iterates.latest.may_be_bias else Status.NOISE_LEVEL
        return None

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        """At a minimum that leaves a residual, an earlier iterate may have been better."""
        is_damped_minimum = ending == Status.CONVERGED and self._system.problem.is_damped
        # With an inexact adjoint no minimum is proven, and the run stalls near it instead.
        has_settled = isinstance(ending, Stall) and bool(self._system.problem.inexact_adjoint)
        if self._iterates and (ending == Status.LEAST_SQUARES or is_damped_minimum or has_settled):
            best, last = self._iterates.best, alone(self._score(x))
            is_overfitted = best.score < last.score and best.freedom - last.freedom >= 1
            if is_overfitted and not last.may_be_bias:
                return self._end_at(best, Status.NOISE_LEVEL)
        if self._iterates and ending in _LIMITS and self._iterates.has_clearly_worsened:
            return self._end_at(self._iterates.best, ending)
        return super()._end(ending, x, verdict)


class GuidedNoiseRun(NoiseRun):
    """For a method whose residual may hardly fall, or mostly shows the order of its rows.

    Its iterates cannot tell noise from slowness, so conjugate gradients run first, as a guide. If
    they find noise, the best iterate is the one nearest to theirs. With prox it may well be better
    than theirs, and is found by cross-validation.
    """

    _patience = 0.4  # its scores are smoother
    _guide_x: Array | None = None  # None unless b is noisy

    def __init__(
        self, method: Method, system: System, request: Request, recorder: NoRecorder
    ) -> None:
        super().__init__(method, system, request, recorder)
        if not self.outcome:
            self.guide = self._new_guide()

    def advance(self, until: float, seconds: float) -> Work[None]:
        if guide := self.guide:
            if not guide.outcome:
                return guide.advance(math.inf, seconds)
            if guide.outcome.status in _NOISY:
                self._guide_x = self._system.own_x(guide.outcome.x)
            self.guide = None  # and its vectors
        return super().advance(until, seconds)

    def _new_guide(self) -> Run:
        request, maxiter = self._request, self._request.maxiter
        if maxiter is not None:
            passes = maxiter if self._method._iteration == Iteration.PASS else 0
            maxiter = max(passes, _LEAST_GUIDE_ITERATIONS)
        rtol = request.rtol or _GUIDE_RTOL
        request = dataclasses.replace(request.without_hooks(), rtol=rtol, maxiter=maxiter)
        return ConjugateNoiseRun(Auto(), self._system, request, NoRecorder())

    def _new_engine(self, system: System, goal: Goal) -> Engine:
        if self._request.prox and self._guide_x is not None:
            self._validate(system, goal)
        return super()._new_engine(system, goal)

    def _advance(self, engine: Engine, until: float, seconds: float) -> Work[None]:
        return (Run if self._guide_x is None else NoiseRun)._advance(self, engine, until, seconds)

    def _score(self, x: Array) -> Work[Scored]:
        if self._request.prox:
            return (yield from super()._score(x))
        return Scored(self.iteration, x, self._gap(x))

    def _gap(self, x: Array) -> float:
        assert self._guide_x is not None
        return self._system.problem.norm(x - self._guide_x)

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall:
        size = self._gap(self._system.start())
        is_near = self._gap(iterates.best.x) <= _FARTHEST_FROM_GUIDE * size
        return Status.NOISE_LEVEL if is_near else Stall.ABOVE_NOISE

    def stop(self, status: Status) -> Work[None]:
        """Until the method has begun, the guide's x is the only one that there is."""
        if not self.guide or not self.guide.iteration:
            return (yield from super().stop(status))
        x = self._system.agreed(self._system.own_x(self.guide.current_x()))
        yield Look(self._system, x, 0)
        self._ran = self.guide._ran
        return self._end(status, x, self._judge(x)._replace(status=None))

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        iterates = self._iterates
        if iterates and ending in (Stall.INCONSISTENT, Stall.SLOW):
            iterates.add(alone(self._score(x.copy())))
            return self._end_at(iterates.best, self._ending_after_best(iterates))
        if iterates and ending in _LIMITS and iterates.best is not iterates.latest:
            return self._end_at(iterates.best, ending)
        return super()._end(ending, x, verdict)
