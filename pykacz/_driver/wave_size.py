"""How many right-hand sides run together, and how many may wait unfinished."""

import math
from typing import NamedTuple

from .._engines.base import Iteration
from .._engines.sweeps.gathered import row_seconds
from .._input.request import Request
from .._kernels.interface.matrix import PANEL_BYTES
from .._methods import Method
from .._problem.passes import LEAST_SECONDS_TO_SHARE
from .._problem.problem import Problem

_LARGEST_WAVE = 128
# For each row and column of A: what a run's vectors and its lanes of the panels hold at most.
_NUMBERS_PER_ROW, _NUMBERS_PER_UNKNOWN, _BYTES_PER_RUN = 12, 20, 20_000
_RUNS_TO_STOP_AT_NOISE = 3  # the run, its twin, and the iterates that are kept
_SHARE_OF_MEMORY = 0.5
# At max_time each unfinished run still needs a true check. So only as many are kept as can be
# checked in this nominal time, with this much of Python for each.
_SECONDS_TO_END_ALL, _SECONDS_TO_END_A_RUN = 0.25, 2e-4
_LEAST_ROOM = 8


class WaveSize(NamedTuple):
    size: int  # columns that run together
    room: float  # how many unfinished columns may be kept
    memory: float  # the bytes of `max_memory` that those take


_ONE_COLUMN = WaveSize(1, math.inf, 0.0)


def plan_waves(method: Method, problem: Problem, request: Request) -> WaveSize:
    """It reads no watcher and no time limit, since the size of a wave shows in the bits of x."""
    if request.count <= 1 or not problem.holds_all_rows:
        return _ONE_COLUMN
    size, settings = _largest_wave(method, problem, request), problem.settings
    numbers = _NUMBERS_PER_ROW * problem.m + _NUMBERS_PER_UNKNOWN * problem.n
    numbers *= _RUNS_TO_STOP_AT_NOISE if request.stop_on_noise else 1
    each = max(problem.dtype.itemsize, 8) * numbers + _BYTES_PER_RUN
    panels = (problem.workers + 1) * problem.n * PANEL_BYTES
    quickly_ended = int(_SECONDS_TO_END_ALL / (problem.pass_seconds + _SECONDS_TO_END_A_RUN))
    room = min(request.count, max(quickly_ended, 2 * size, _LEAST_ROOM))
    if not settings.allows((room * each + panels) / _SHARE_OF_MEMORY):
        room = max(1, int((_SHARE_OF_MEMORY * settings.max_memory - panels) // each))
    # The vectors of a single run are not counted against max_memory.
    return WaveSize(min(size, room), room, room * each + panels if room > 1 else 0.0)


def _largest_wave(method: Method, problem: Problem, request: Request) -> int:
    if not (method._shares_passes and problem.matrix.is_stored):
        return 1
    seconds = problem.pass_seconds
    if method._iteration == Iteration.ROW:
        # The steps that a column takes between two looks at its estimate or at its error
        rows = problem.m if request.fixed_count else min(problem.m, 2 * problem.n)
        seconds = 0 if request.stop_on_error else rows * row_seconds(problem)
    if seconds <= LEAST_SECONDS_TO_SHARE:
        return 1
    lanes = problem.workers * PANEL_BYTES // problem.dtype.itemsize
    return min(request.count, lanes, _LARGEST_WAVE)
