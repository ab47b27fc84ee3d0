"""How many right-hand sides run together, and on which threads."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from .._engines.base import Iteration
from .._engines.sweeps.gathered import row_seconds
from .._input.request import Request
from .._kernels.interface.matrix import PANEL_BYTES
from .._methods import Method
from .._problem.deadline import Deadline
from .._problem.gathering import LEAST_SECONDS_TO_GATHER, Server
from .._problem.problem import Problem
from .._support.lockstep import Lockstep

Jobs = Sequence[Callable[[], None]]

_MOST_THREADS = 128
# The nominal work in a pass of a whole wave that repays starting its threads.
_LEAST_SECONDS_FOR_THREADS = 2e-3
# For each row and column of A: what a run's vectors and its lanes of the panels hold at most.
_NUMBERS_PER_ROW, _NUMBERS_PER_UNKNOWN, _BYTES_PER_RUN = 12, 20, 20_000
_RUNS_TO_STOP_AT_NOISE = 3  # the run, its twin, and the iterates that are kept
_SHARE_OF_MEMORY = 0.5


class Waves(NamedTuple):
    size: int  # columns that run together
    room: float  # how many unfinished columns may be kept
    threads: int = 1  # how many of them compute at a time, between passes


def plan_waves(method: Method, problem: Problem, request: Request) -> Waves:
    count, settings = len(request.columns), problem.settings
    if count <= 1 or not problem.group.serves_any_thread:
        return Waves(1, math.inf)
    size = _largest_wave(method, problem, request)
    if size == 1 and request.max_time == math.inf:
        return Waves(1, math.inf)
    # The caller's own functions need not be fit to run in two threads at once.
    calls_out = request.prox or problem.matrix.listing.seconds or hasattr(settings.M, "matvec")
    threads = problem.workers if problem.backend.IS_NATIVE and not calls_out else 1
    numbers = _NUMBERS_PER_ROW * problem.m + _NUMBERS_PER_UNKNOWN * problem.n
    numbers *= _RUNS_TO_STOP_AT_NOISE if request.stop_on_noise else 1
    each = max(problem.dtype.itemsize, 8) * numbers + _BYTES_PER_RUN
    panels = (problem.workers + 1) * problem.n * PANEL_BYTES
    if settings.allows((count * each + panels) / _SHARE_OF_MEMORY):
        return Waves(size, math.inf, threads)
    room = max(1, int((_SHARE_OF_MEMORY * settings.max_memory - panels) // each))
    # A callback is shown every column at the same iteration, so none can wait for another's end.
    return Waves(min(size, room), math.inf if request.callback else room, threads)


def _largest_wave(method: Method, problem: Problem, request: Request) -> int:
    if not (method._shares_passes and problem.matrix.is_stored):
        return 1
    seconds = problem.pass_seconds
    if method._iteration == Iteration.ROW:
        # The steps that a column takes between two looks at its estimate, its error or its callback
        rows = problem.m if request.fixed_count else min(problem.m, 2 * problem.n)
        rows = min(rows, request.report_every) if request.callback else rows
        seconds = 0 if request.stop_on_error else rows * row_seconds(problem)
    lanes = problem.workers * PANEL_BYTES // problem.dtype.itemsize
    size = min(len(request.columns), lanes, _MOST_THREADS)
    pays = seconds >= LEAST_SECONDS_TO_GATHER and size * seconds >= _LEAST_SECONDS_FOR_THREADS
    return size if pays else 1


@contextlib.contextmanager
def in_lockstep(waves: Waves, deadline: Deadline) -> Iterator[Callable[[Jobs], None]]:
    lockstep = Lockstep(Server(waves.size), waves.threads)
    try:
        yield lambda jobs: lockstep.run(jobs) if len(jobs) > 1 else in_turn(jobs)
    finally:
        deadline.moment = -math.inf  # so that a thread leaves its factor unfinished
        lockstep.close()


def in_turn(jobs: Jobs) -> None:
    for job in jobs:
        job()
