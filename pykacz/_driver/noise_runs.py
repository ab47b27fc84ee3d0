"""The runs of stop="noise", which return the iterate from before they began to fit the noise.

Their iterates are the same as without stop="noise". `stopping/noise.py` explains the scores.
"""

import dataclasses
import math

from .._engines.base import Engine, Goal, Iteration
from .._input.request import Request
from .._methods import Auto, Method
from .._problem.passes import UpcomingCheck, Work, alone
from .._problem.system import System
from .._result import Status
from .._support import Array
from .history import NoRecorder
from .run import BATCH_SECONDS, Run
from .stopping.criteria import Verdict
from .stopping.noise import BestIterate, CrossValidation, Scored, cannot_be_fitted, fits_only_noise
from .stopping.stalls import Stall

# These three constants trade the quality of x. tests/driver/test_noise.py covers them.
#
# The guide's rtol if the caller's is 0. A larger value may take faint noise for clean data. A
# smaller one costs iterations on clean data.
_GUIDE_RTOL = 1e-5
# The guide may take this many iterations, however small the caller's maxiter. With fewer, it may
# end before it has recognised the noise. More cost time on clean data.
_LEAST_GUIDE_ITERATIONS = 500
# The best iterate must be within this fraction of the first iterate's distance from the guide's x.
# A larger value accepts ruined images, and a smaller one reports usable images as stalled.
_MOST_DISTANCE_FRACTION = 0.7

# The statuses with which a guide has found b to be noisy.
_NOISY = Status.NOISE_LEVEL, Status.LEAST_SQUARES
_LIMITS = Status.MAX_ITER, Status.MAX_TIME


def run_class(method: Method, request: Request) -> type[Run]:
    if not request.stop_on_noise:
        return Run
    return ConjugateNoiseRun if method._needs_only_products else GuidedNoiseRun


class NoiseRun(Run):
    """A run that scores x after some of its epochs, and can end with the best iterate."""

    _iterates: BestIterate | None = None
    _validation: CrossValidation
    _patience = 1.0  # see `BestIterate`

    def _score(self, x: Array) -> Work[Scored]:
        best = self._iterates.best if self._iterates else None
        return (yield from self._validation.score(self.iteration, x, best, BATCH_SECONDS))

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall | None:
        """Return how to end now that the wait for a better iterate is over, or None to go on."""
        raise NotImplementedError

    def _set_up_validation(self, system: System, goal: Goal) -> None:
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
            if iterates.has_waited_enough and (ending := self._ending_after_best(iterates)):
                self._end_at(iterates.best, ending)

    def _end_at(self, scored: Scored, ending: Status | Stall) -> None:
        """End the run with an earlier iterate, and name its iteration in the message."""
        status = Status.NOISE_LEVEL if ending == Status.NOISE_LEVEL else None
        verdict = self._judge(scored.x)._replace(status=status)
        Run._end(self, ending, scored.x, verdict)
        assert self.outcome
        message = f"{self.outcome.message} x is that of iteration {scored.iteration}."
        self.outcome = self.outcome._replace(message=message)


class ConjugateNoiseRun(NoiseRun):
    """The noise stop for conjugate gradients, which are fast enough to recognise noise unaided."""

    _was_noise = False

    def _new_engine(self, system: System, goal: Goal) -> Engine:
        self._set_up_validation(system, goal)
        return super()._new_engine(system, goal)

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall | None:
        # The test must hold twice in a row, since the twin falls out of step now and then.
        is_noise = fits_only_noise(self._system, iterates)
        is_sure, self._was_noise = is_noise and self._was_noise, is_noise
        if is_sure or cannot_be_fitted(self._system, iterates.latest.x):
            return Status.NOISE_LEVEL
        # With an inexact adjoint, the run may never reach a minimum. The mismatch between the two
        # operators then acts as noise.
        if self._system.problem.inexact_adjoint and iterates.has_levelled_off:
            return Stall.UNPROVEN if iterates.latest.may_be_bias else Status.NOISE_LEVEL
        return None

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        """End with the best iterate if x is overfitted, or is clearly worse at a limit."""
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
    """The noise stop for the other methods, such as sweeps, with conjugate gradients as a guide.

    The residual of such a method may hardly fall, or may mostly reflect the order of the rows. So
    its iterates cannot tell noise from slow convergence. A `ConjugateNoiseRun`, the guide,
    therefore runs first. If the guide finds no noise, this run is an ordinary one. Otherwise the
    best iterate is the one nearest to the guide's x.

    With prox, an iterate may well be better than the guide's x. The best one is then found by
    cross-validation.
    """

    _patience = 0.4  # a shorter wait, because these scores vary more smoothly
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
            self.guide = None  # frees its vectors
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
            self._set_up_validation(system, goal)
        return super()._new_engine(system, goal)

    def _advance(self, engine: Engine, until: float, seconds: float) -> Work[None]:
        return (Run if self._guide_x is None else NoiseRun)._advance(self, engine, until, seconds)

    def _score(self, x: Array) -> Work[Scored]:
        if self._request.prox:
            return (yield from super()._score(x))
        return Scored(self.iteration, x, self._distance_to_guide(x))

    def _distance_to_guide(self, x: Array) -> float:
        assert self._guide_x is not None
        return self._system.problem.norm(x - self._guide_x)

    def _ending_after_best(self, iterates: BestIterate) -> Status | Stall:
        size = self._distance_to_guide(self._system.start())
        is_near = self._distance_to_guide(iterates.best.x) <= _MOST_DISTANCE_FRACTION * size
        return Status.NOISE_LEVEL if is_near else Stall.ABOVE_NOISE

    def stop(self, status: Status) -> Work[None]:
        """End the run. If only the guide has iterated so far, end with the guide's x."""
        if not self.guide or not self.guide.iteration:
            return (yield from super().stop(status))
        x = self._system.agreed(self._system.own_x(self.guide.current_x()))
        yield UpcomingCheck(self._system, x, 0)
        self._ran = self.guide._ran
        return self._end(status, x, self._judge(x)._replace(status=None))

    def _end(self, ending: Status | Stall, x: Array, verdict: Verdict) -> None:
        """End with the best iterate in place of x, after a stall on noisy data or at a limit."""
        iterates = self._iterates
        if iterates and ending in (Stall.INCONSISTENT, Stall.SLOW):
            iterates.add(alone(self._score(x.copy())))
            return self._end_at(iterates.best, self._ending_after_best(iterates))
        if iterates and ending in _LIMITS and iterates.best is not iterates.latest:
            return self._end_at(iterates.best, ending)
        return super()._end(ending, x, verdict)
