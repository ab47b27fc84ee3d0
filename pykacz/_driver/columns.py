"""Takes the runs of all right-hand sides to their ends, a wave at a time, between callbacks."""

import functools
import math
import time
from collections.abc import Callable

import numpy as np

from .._engines.base import Iteration
from .._input.request import Request
from .._methods import Method
from .._problem.deadline import Deadline
from .._problem.problem import Problem
from .._problem.system import System
from .._result import Status
from .._support import Array
from .history import NoRecorder, Recorder
from .noise_runs import kind_of_run
from .outcome import Outcome, side_by_side
from .progress import ProgressBar
from .run import SLICE_SECONDS, Run
from .waves import Jobs, Waves

_INTERRUPTIONS = (None, Status.MAX_TIME, Status.STOPPED)


class Columns:
    """A run begins when its turn comes, and only its outcome and record are kept after its end."""

    def __init__(
        self,
        method: Method,
        problem: Problem,
        request: Request,
        began: float,
        bar: ProgressBar | None,
    ) -> None:
        self._method, self._problem, self._request, self._bar = method, problem, request, bar
        self._began, self._end = began, began + request.max_time
        # Processes must take the same steps, so they look at the clock only where they agree on it.
        _, seconds = problem.group.slice_limits(min(request.max_time, 1e12), math.inf, 0)
        self.deadline = Deadline(began + seconds)
        self._next_call = request.report_every if request.callback else math.inf
        # Columns can share their rows only if they draw the same ones.
        shares_rows = len(request.columns) > 1 and method._iteration == Iteration.ROW
        self._seed = np.random.SeedSequence() if shares_rows and method._shares_passes else None
        self._runs: dict[int, Run] = {}
        self.outcomes: dict[int, Outcome] = {}
        self.recorders: dict[int, NoRecorder] = {}

    def finish(self, waves: Waves, do: Callable[[Jobs], None]) -> None:
        going, interruption = list(range(len(self._request.columns))), None
        while going and not interruption:
            behind = [k for k in going if self._iteration(k) < self._next_call]
            for first in range(0, len(behind), waves.size):
                # The columns share the time that is left, so that max_time leaves none untouched.
                wave, now = behind[first : first + waves.size], time.perf_counter()
                share = len(wave) / (len(behind) - first)
                moment = now + share * (self._end - now)
                do([functools.partial(self._advance, k, share, moment) for k in wave])
                if len(self._runs) + waves.size > waves.room < len(self._request.columns):
                    self._stop([k for k in wave if k in self._runs], Status.MAX_TIME, waves, do)
            going = [k for k in going if k not in self.outcomes]
            interruption = self._interruption(going)
        if interruption:
            self._stop(going, interruption, waves, do)

    def _iteration(self, k: int) -> int:
        if k in self.outcomes:
            return self.outcomes[k].iterations
        return self._runs[k].iteration if k in self._runs else 0

    def _run(self, k: int) -> Run:
        if k not in self._runs:
            request, column = self._request, self._request.columns[k]
            if column.rng is None and self._seed is not None:
                column = column._replace(rng=np.random.default_rng(self._seed))
            system = System(self._problem, column, self.deadline)
            recorder = NoRecorder()
            if request.history:
                recorder = Recorder(system, request, self._method._iteration, self._began)
                self.recorders[k] = recorder
            kind = kind_of_run(self._method, request)
            self._runs[k] = kind(self._method, system, request, recorder)
        return self._runs[k]

    def _advance(self, k: int, share: float, moment: float) -> None:
        """To the next callback, or for at least one slice and until that moment."""
        group, is_timed = self._problem.group, self._end < math.inf
        with np.errstate(all="ignore"):
            run, is_late = self._run(k), False
            while not (run.outcome or is_late) and run.iteration < self._next_call:
                if (left := self.deadline.moment - time.perf_counter()) <= 0:
                    break
                run.advance(self._next_call, min(SLICE_SECONDS, share * left))
                if is_timed and run.iteration < self._next_call:
                    is_late = bool(group.agree(time.perf_counter() >= moment, None))
                if self._bar:
                    self._bar.show(k, run.fraction_done(), run.iteration)
            self._collect(k, run)

    def _stop(
        self, columns: list[int], status: Status, waves: Waves, do: Callable[[Jobs], None]
    ) -> None:
        def stop(k: int) -> None:
            with np.errstate(all="ignore"):
                if not (run := self._run(k)).outcome:
                    run.stop(status)
                self._collect(k, run)

        for first in range(0, len(columns), waves.size):
            do([functools.partial(stop, k) for k in columns[first : first + waves.size]])

    def _collect(self, k: int, run: Run) -> None:
        if run.outcome:
            self.outcomes[k] = run.outcome
            del self._runs[k]
            if self._bar:
                self._bar.show(k, run.fraction_done(), run.iteration)

    def _interruption(self, going: list[int]) -> Status | None:
        """Calls back if that is due, and tells whether the callback or the clock ends the runs."""
        request, error = self._request, None
        if not (request.callback or self._end < math.inf):
            return None
        interruption = Status.MAX_TIME if time.perf_counter() >= self._end else None
        latest = going or [max(self.outcomes, key=self._iteration)]
        if all(self._iteration(k) == self._next_call for k in latest):
            self._next_call += request.report_every
            try:
                self._call_back()
            except StopIteration:
                interruption = Status.STOPPED
            except BaseException as raised:
                error = raised
        return _INTERRUPTIONS[self._problem.group.agree(_INTERRUPTIONS.index(interruption), error)]

    def _current_x(self, k: int) -> Array:
        return self.outcomes[k].x.copy() if k in self.outcomes else self._runs[k].current_x()

    def _call_back(self) -> None:
        request, now = self._request, time.perf_counter()
        assert request.callback
        try:
            vectors = [self._current_x(k) for k in range(len(request.columns))]
            request.callback(side_by_side(vectors, request))
        finally:
            spent = time.perf_counter() - now
            for recorder in self.recorders.values():
                recorder.leave_out(spent)
