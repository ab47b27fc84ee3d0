"""The loop of the single-row methods, for one of several right-hand sides.

Under `cyclic` and `rk`, the order of the rows does not depend on b. So one read of a row can serve
the steps of all right-hand sides. This loop does not take its steps itself. It yields them as
`RowSteps` requests, and `_problem/gathering.py` answers equal requests together.
"""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.sweeps import RowRule
from ..._problem.passes import LEAST_SECONDS_TO_SHARE, Draw, RowSteps, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array

# The estimated seconds of one request, for one right-hand side. Longer requests would delay Ctrl-C
# and `max_time`, and shorter ones would spend more time in Python. The `slices` benchmark shows it.
_REQUEST_SECONDS = 5e-3
# For each request, the vectors x of all right-hand sides are copied into one array and back. That
# costs about as much for an entry of x as a step does for an entry of A. So steps are shared only
# if a window's rows have this many entries for each unknown. A smaller value would share steps that
# do not repay the copies, and a larger one would forgo sharing that does. The `slices` and
# `few-sweeps` benchmarks show it.
_LEAST_ENTRIES_PER_UNKNOWN = 2


def row_seconds(problem: Problem) -> float:
    """The estimated seconds for the step on one row, for one right-hand side."""
    return problem.pass_seconds / max(problem.m, 1) + problem.backend.STEP_OVERHEAD / 4


def _least_rows(problem: Problem) -> float:
    """The fewest rows in a request that repay copying x."""
    return _LEAST_ENTRIES_PER_UNKNOWN * problem.n * problem.m / max(problem.total_entries, 1)


def gathering_pays(problem: Problem, window: int) -> bool:
    """Whether requests of `window` steps are long enough to be worth sharing."""
    is_long = window * row_seconds(problem) >= LEAST_SECONDS_TO_SHARE
    return is_long and window >= _least_rows(problem)


class GatheredSweeper:
    """Does the work of the kernel `Sweeper` by yielding requests.

    The rule must choose its rows without reading A or x, and the monitor must not track the error
    of x at each step.
    """

    def __init__(
        self, system: System, x: Array, b: Array, rule: RowRule, relaxation: float, window: int
    ) -> None:
        self._problem = problem = system.problem
        self._vectors = x, b, system.lower, system.upper
        self._rule, self._shared = rule, (relaxation, problem.damp, problem.rows.scales)
        self._most_steps_in_a_request = 1 + int(
            max(_REQUEST_SECONDS / row_seconds(problem), 4 * _least_rows(problem))
        )
        # Random draws can be shared too, if the rule's only state is its generator. A shuffling
        # rule also holds its order, which a draw by another right-hand side would not update.
        self._rng = system.rng if isinstance(rule, problem.backend.Drawn) else None
        self._drawn = np.empty(0, np.intp)  # rows that are drawn, but not yet stepped on
        self._steps = self._steps_in_window = 0
        self._distances, self.window, self.estimate = 0.0, window, math.inf

    def _draw(self, count: int) -> Work[Array]:
        if self._rng is None:
            return self._rule.take(count)
        return (yield Draw(self._rule, self._rng, count))

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, int]]:
        problem, done = self._problem, 0
        while True:
            size = min(
                count - done, self.window - self._steps_in_window, self._most_steps_in_a_request
            )
            if not len(self._drawn):
                self._drawn = yield from self._draw(size)
            size, distances = yield RowSteps(
                problem.rows.unscaled,
                self._vectors,
                self._steps,
                self._drawn[:size],
                None,
                self._shared,
            )
            monitor.note_steps(self._drawn[:size], None, self._vectors[0])
            self._drawn, self._distances = self._drawn[size:], self._distances + distances
            done, self._steps = done + size, self._steps + size
            self._steps_in_window += size
            if self._steps_in_window >= self.window:
                mean = self._distances / self.window
                self.estimate = math.sqrt(mean * problem.rows.total_weight)
                self._distances = self._steps_in_window = 0
                if not monitor.target < self.estimate < math.inf:
                    return done, Exit.TARGET
            if done == count or monitor.late():
                return done, Exit.RUNNING
