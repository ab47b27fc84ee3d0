"""Schedules the runs of all right-hand sides, in waves, and calls the callback between turns.

A wave is a group of right-hand sides that run together. See `waves` and `wave_size`.
"""

import math
import time

import numpy as np

from .._engines.base import Iteration
from .._input.request import Request
from .._methods import Method
from .._problem.block_products import BlockProducts
from .._problem.deadline import Deadline
from .._problem.gathering import together
from .._problem.interval_system import IntervalSystem
from .._problem.passes import UpcomingCheck, Work
from .._problem.problem import Problem
from .._problem.system import System
from .._result import Status
from .first_iterates import end_not_begun
from .history import NoRecorder, Recorder
from .noise_runs import run_class
from .outcome import Outcomes
from .progress import ProgressBar
from .row_fits import fit_rows
from .run import BATCH_SECONDS, Run
from .wave_size import WaveSize
from .waves import SharingWave, Wave

# MPI processes agree on an interruption by taking the largest index into this tuple.
_INTERRUPTIONS = (None, Status.MAX_TIME, Status.STOPPED)
# For this long after max_time, a right-hand side that has not begun still gets a check, which its
# first iterate may pass. The remaining ones are ended in bulk, as MAX_TIME. A larger value overruns
# max_time by more. No benchmark sets max_time; tests/driver/test_columns.py covers it.
_SECONDS_OF_GRACE = 0.05


class WaveScheduler:
    """Solves the right-hand sides that have no outcome yet.

    The waves take turns. A turn lasts until the wave ends, reaches the iteration of the next
    callback, or has used its part of max_time. An unfinished wave is then paused. Without a
    callback or max_time, each wave thus runs to its end in one turn.

    A wave's runs are created at its first turn. After its end, only the outcomes and the history
    records are kept.
    """

    def __init__(
        self,
        method: Method,
        problem: Problem,
        request: Request,
        outcomes: Outcomes,
        began: float,
        deadline: Deadline,
        waves: WaveSize,
        bar: ProgressBar | None,
    ) -> None:
        self._method, self._problem, self._request, self._bar = method, problem, request, bar
        self._outcomes, self._began, self._end = outcomes, began, began + request.max_time
        self._deadline = deadline
        self._next_call = request.report_every if request.callback else math.inf
        self._wave_size, self._products = waves, BlockProducts()
        # Right-hand sides can share row steps only if they draw the same rows. So they get one
        # seed, even if the caller gave none.
        shares_rows = request.count > 1 and method._iteration == Iteration.ROW
        self._seed = np.random.SeedSequence() if shares_rows and method._shares_passes else None
        self._not_begun = outcomes.pending()
        self._paused: list[Wave] = []
        self.recorders: dict[int, Recorder] = {}

    def finish(self) -> None:
        """Give every right-hand side an outcome."""
        # If a direct route has solved everything, a callback may be due for its one iteration.
        interruption = None if len(self._not_begun) else self._interruption()
        while (self._paused or len(self._not_begun)) and not interruption:
            self._give_each_wave_a_turn()
            interruption = self._interruption()
        if interruption:
            self._stop_all(interruption)

    def _give_each_wave_a_turn(self) -> None:
        """Advance the paused waves that are short of the next callback, then begin new waves.

        The time that is left is shared among the waves, so that a slow one cannot use all of it.
        """
        waves, behind = self._paused, []
        # `waiting` counts the right-hand sides yet to have this turn, and `kept` the paused runs.
        waiting, kept = len(self._not_begun), 0
        if waves:
            self._paused = [wave for wave in waves if wave.iteration >= self._next_call]
            behind = [wave for wave in reversed(waves) if wave.iteration < self._next_call]
            waiting += sum(len(wave.runs) for wave in behind)
            kept = sum(len(wave.runs) for wave in waves)
        while waiting:
            if behind:
                wave = behind.pop()
                size = len(wave.runs)
                kept -= size
            else:
                size = min(self._wave_size.size, waiting)
                wave = self._begin_wave()
            self._advance(wave, size / waiting)
            waiting -= size
            if wave.runs and self._has_room(kept + len(wave.runs)):
                kept += len(wave.runs)
                self._paused.append(wave)
            elif wave.runs:
                self._stop(wave, Status.MAX_TIME)
            if waiting and self._is_past(self._end):
                break
        self._paused += reversed(behind)

    def _has_room(self, unfinished: int) -> bool:
        """Whether that many runs can be kept, beside those of the next wave to begin."""
        if self._request.callback:
            return True  # the callback sees all of x at one iteration, so all runs must be kept
        return unfinished + min(self._wave_size.size, len(self._not_begun)) <= self._wave_size.room

    def _begin_wave(self) -> Wave:
        columns = self._not_begun[: self._wave_size.size].tolist()
        self._not_begun = self._not_begun[len(columns) :]
        if len(columns) == 1:
            (k,) = columns
            wave = Wave({k: self._new_run(k, self._system(k, False))})
        else:
            wave = SharingWave({}, self._method._iteration, self._products, self._deadline)
            together([self._join(wave, k) for k in columns], self._products)
        self._collect(wave)
        return wave

    def _join(self, wave: Wave, k: int) -> Work[None]:
        """Add the run of right-hand side k to the wave, sharing the pass of its first check."""
        system = self._system(k, True)
        yield UpcomingCheck(system, system.start(), 0)  # a run begins with a check
        wave.runs[k] = self._new_run(k, system)

    def _system(self, k: int, shares_passes: bool) -> System:
        column = self._request.column(k)
        if column.rng is None and self._seed is not None:
            column = column._replace(rng=np.random.default_rng(self._seed))
        if (sides := self._request.sides) is not None:
            return IntervalSystem(self._problem, column, self._deadline, sides, fit_rows)
        return System(self._problem, column, self._deadline, shares_passes, self._wave_size.memory)

    def _new_run(self, k: int, system: System) -> Run:
        method, request, recorder = self._method, self._request, NoRecorder()
        if request.history:
            recorder = self.recorders[k] = Recorder(system, request, method._iteration, self._began)
        return run_class(method, request)(method, system, request, recorder)

    def _advance(self, wave: Wave, fraction: float) -> None:
        """Advance until the next callback, or until `fraction` of the time left is used.

        The wave takes at least one batch, unless max_time has passed.
        """
        now = time.perf_counter()
        moment = now + fraction * (self._end - now)
        while wave.runs and (left := self._deadline.moment - time.perf_counter()) > 0:
            wave.advance(self._next_call, min(BATCH_SECONDS, fraction * left / len(wave.runs)))
            self._collect(wave)
            if not wave.runs or wave.iteration >= self._next_call or self._is_past(moment):
                break

    def _is_past(self, moment: float) -> bool:
        """Whether the call has a max_time, and the clock of any process has reached `moment`."""
        is_timed = self._end < math.inf
        return is_timed and bool(self._problem.group.agree(time.perf_counter() >= moment, None))

    def _collect(self, wave: Wave) -> None:
        """Update the progress bar, and move the outcomes of ended runs out of the wave."""
        for k, run in list(wave.runs.items()):
            if self._bar:
                self._bar.show(k, run.fraction_done(), run.iteration)
            if run.outcome:
                self._outcomes.store(k, run.outcome)
                del wave.runs[k]

    def _stop(self, wave: Wave, status: Status) -> None:
        wave.stop(status)
        self._collect(wave)

    def _stop_all(self, status: Status) -> None:
        """End every right-hand side that has no outcome.

        Only max_time can leave some that have not begun. A callback is called once all have begun.
        """
        while self._paused:
            self._stop(self._paused.pop(), status)
        while len(self._not_begun) and not self._is_past(self._end + _SECONDS_OF_GRACE):
            self._stop(self._begin_wave(), status)
        if len(self._not_begun):
            name = self._method._first_name(self._request)
            end_not_begun(self._not_begun, name, self._problem, self._request, self._outcomes)

    def _interruption(self) -> Status | None:
        """Call the callback if it is due. Return STOPPED or MAX_TIME if the runs must end."""
        request, error = self._request, None
        if not (request.callback or self._end < math.inf):
            return None
        interruption = Status.MAX_TIME if time.perf_counter() >= self._end else None
        reached = [wave.iteration for wave in self._paused] or [self._outcomes.most_iterations]
        if min(reached) == self._next_call and not len(self._not_begun):
            self._next_call += request.report_every
            try:
                self._call_back()
            except StopIteration:
                interruption = Status.STOPPED
            except BaseException as raised:
                error = raised
        return _INTERRUPTIONS[self._problem.group.agree(_INTERRUPTIONS.index(interruption), error)]

    def _call_back(self) -> None:
        """Pass a copy of the whole x to the callback, and keep its time out of the history."""
        request, now = self._request, time.perf_counter()
        assert request.callback
        try:
            x = self._outcomes.x.copy("K")
            for wave in self._paused:
                for k, run in wave.runs.items():
                    x[k] = run.current_x()
            request.callback(self._outcomes.as_given(x))
        finally:
            spent = time.perf_counter() - now
            for recorder in self.recorders.values():
                recorder.leave_out(spent)
