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

# The most right-hand sides in a wave. A larger wave shares each pass among more of them, and takes
# more memory. The `slices` benchmark shows the gain from sharing, with 32.
_MOST_RUNS_IN_A_WAVE = 128

# The next five constants budget the memory of the runs. Underestimates overrun max_memory, and
# overestimates make waves needlessly small. tests/driver/test_columns.py covers them.
#
# At most what a run holds, in its vectors and its part of the shared panels: numbers for each row
# of A, numbers for each unknown, and a fixed number of bytes.
_NUMBERS_PER_ROW = 12
_NUMBERS_PER_UNKNOWN = 20
_BYTES_PER_RUN = 20_000
# stop="noise" takes the memory of this many runs: the run, its twin, and the kept iterates.
_RUNS_TO_STOP_AT_NOISE = 3
# The runs may take this fraction of max_memory. The remainder is left for factors.
_FRACTION_OF_MEMORY = 0.5

# At max_time, each unfinished run still needs a check. So only as many runs are kept unfinished as
# can be checked in _SECONDS_TO_END_ALL estimated seconds, but at least _LEAST_UNFINISHED_RUNS.
# Keeping more overruns max_time by more. Keeping fewer ends runs early that could have had another
# turn. No benchmark sets max_time; tests/driver/test_columns.py covers it.
_SECONDS_TO_END_ALL = 0.25
_SECONDS_TO_END_A_RUN = 2e-4  # the time in Python, beside the pass
_LEAST_UNFINISHED_RUNS = 8


class WaveSize(NamedTuple):
    """The limits on the runs that exist at one time."""

    size: int  # right-hand sides that run together
    room: float  # how many unfinished runs may be kept
    memory: float  # the bytes of `max_memory` that the unfinished runs take


_ONE_COLUMN = WaveSize(1, math.inf, 0.0)


def plan_waves(method: Method, problem: Problem, request: Request) -> WaveSize:
    """Return the wave size that suits the method and fits in max_memory.

    The size of a wave affects the rounding of x. So it must not depend on watchers or on max_time.
    """
    if request.count <= 1 or not problem.holds_all_rows:
        return _ONE_COLUMN
    size, settings = _largest_wave(method, problem, request), problem.settings
    numbers = _NUMBERS_PER_ROW * problem.m + _NUMBERS_PER_UNKNOWN * problem.n
    numbers *= _RUNS_TO_STOP_AT_NOISE if request.stop_on_noise else 1
    each = max(problem.dtype.itemsize, 8) * numbers + _BYTES_PER_RUN
    panels = (problem.workers + 1) * problem.n * PANEL_BYTES
    quickly_ended = int(_SECONDS_TO_END_ALL / (problem.pass_seconds + _SECONDS_TO_END_A_RUN))
    room = min(request.count, max(quickly_ended, 2 * size, _LEAST_UNFINISHED_RUNS))
    if not settings.allows((room * each + panels) / _FRACTION_OF_MEMORY):
        room = max(1, int((_FRACTION_OF_MEMORY * settings.max_memory - panels) // each))
    # The vectors of a single run are not counted against max_memory.
    return WaveSize(min(size, room), room, room * each + panels if room > 1 else 0.0)


def _largest_wave(method: Method, problem: Problem, request: Request) -> int:
    """Return the largest useful wave. It is 1 if sharing passes is impossible or does not pay."""
    if not (method._shares_passes and problem.matrix.is_stored):
        return 1
    seconds = problem.pass_seconds
    if method._iteration == Iteration.ROW:
        # How many row steps a run takes before it next evaluates its estimate or its error.
        rows = problem.m if request.fixed_count else min(problem.m, 2 * problem.n)
        seconds = 0 if request.stop_on_error else rows * row_seconds(problem)
    if seconds <= LEAST_SECONDS_TO_SHARE:
        return 1
    lanes = problem.workers * PANEL_BYTES // problem.dtype.itemsize
    return min(request.count, lanes, _MOST_RUNS_IN_A_WAVE)
