"""The loop of the single-row methods, for a column that shares its rows with others."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.sweeps import RowRule
from ..._problem.passes import LEAST_SECONDS_TO_SHARE, Draw, Steps, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array

_SECONDS_AT_ONCE = 5e-3  # nominal, and for one column
# Interleaving costs about as much for each entry of x as a step does for each entry of A.
_LEAST_ENTRIES_PER_UNKNOWN = 2


def row_seconds(problem: Problem) -> float:
    return problem.pass_seconds / max(problem.m, 1) + problem.backend.STEP_OVERHEAD / 4


def _least_rows(problem: Problem) -> float:
    return _LEAST_ENTRIES_PER_UNKNOWN * problem.n * problem.m / max(problem.total_entries, 1)


def gathering_pays(problem: Problem, window: int) -> bool:
    is_long = window * row_seconds(problem) >= LEAST_SECONDS_TO_SHARE
    return is_long and window >= _least_rows(problem)


class GatheredSweeper:
    """A `Sweeper` for a rule that reads no rows, and a monitor that tracks no error."""

    def __init__(
        self, system: System, x: Array, b: Array, rule: RowRule, relaxation: float, window: int
    ) -> None:
        self._problem = problem = system.problem
        self._vectors = x, b, system.lower, system.upper
        self._rule, self._shared = rule, (relaxation, problem.damp, problem.rows.scales)
        self._most = 1 + int(max(_SECONDS_AT_ONCE / row_seconds(problem), 4 * _least_rows(problem)))
        # A shuffled order is state of its own, which another column's draw would leave behind.
        self._rng = system.rng if isinstance(rule, problem.backend.Drawn) else None
        self._drawn = np.empty(0, np.intp)  # and not yet taken
        self._steps = self._steps_in_window = 0
        self._distances, self.window, self.estimate = 0.0, window, math.inf

    def _draw(self, count: int) -> Work[Array]:
        if self._rng is None:
            return self._rule.take(count)
        return (yield Draw(self._rule, self._rng, count))

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, int]]:
        problem, done = self._problem, 0
        while True:
            size = min(count - done, self.window - self._steps_in_window, self._most)
            if not len(self._drawn):
                self._drawn = yield from self._draw(size)
            size, distances = yield Steps(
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
