"""Kaczmarz sweeps with an exact line search after each, and a judgement of their progress.

On a consistent system a round of projections from x to z tells the error's component along
d = z − x: ⟨x* − x, d⟩ = (‖d‖² + Σ|rᵢ|²/wᵢ)/2, over the residuals met on the way (Gearhart and
Koshy). The step goes that far along d, made orthogonal to the last few steps. Noise in b breaks
the identity and can make the iterates explode, so the best one is kept.
"""

import collections
import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.linear_map import GOLDEN_SECTION
from ..._problem.passes import Sweep, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..base import Goal, RowActionEngine

_DIRECTIONS_KEPT = 3
_RUNS_OF_ROWS = 256
_ROWS_PER_UNKNOWN_IN_A_ROUND = 8
_ENTRIES_IN_A_STAGE = range(2**18, 2**25)
_STAGES_IN_A_ROUND = 8
_EXPLOSION = 10


def plan_rounds(problem: Problem) -> list[list[Array]]:
    """One pass over A, as rounds of stages of (start, stop) ranges of rows.

    Progress is judged after each round, and the residual is estimated after each stage. Ranges are
    long, for the sake of memory and disks, and come in golden-section order, so that any stage is
    a fair sample of A and neighbours, which are often nearly parallel, are far apart.
    """
    m, n, entries = problem.m, problem.n, problem.total_entries
    rounds = m // max(_ROWS_PER_UNKNOWN_IN_A_ROUND * n, 1024)
    rounds = max(1, min(rounds, entries // _ENTRIES_IN_A_STAGE.start))
    stages = min(entries // (rounds * _ENTRIES_IN_A_STAGE.start), _STAGES_IN_A_ROUND)
    stages = min(max(stages, 1 + entries // (rounds * _ENTRIES_IN_A_STAGE.stop)), m // rounds)
    per_stage = max(1, min(_RUNS_OF_ROWS, m // 2) // (rounds * stages))
    runs = rounds * stages * per_stage
    stride = round(GOLDEN_SECTION * runs)
    while math.gcd(stride, runs) != 1:
        stride += 1
    order = np.arange(runs) * stride % runs
    ranges = (order[:, None] + np.arange(2)) * m // runs
    return [list(round_) for round_ in ranges.reshape(rounds, stages, per_stage, 2)]


class AcceleratedSweeps(RowActionEngine):
    """Exits as EXHAUSTED, at its best iterate, once it has gone `patience` rounds without
    halving its residuals."""

    name = "sweeps"

    def __init__(self, system: System, goal: Goal, x: Array, patience: int) -> None:
        problem = system.problem
        self._system, self._backend, self._patience = system, problem.backend, patience
        self._matrix = problem.matrix  # `problem.rows` would cost a pass for their norms
        self._rounds = problem.shared(plan_rounds)
        self._round = self._stage = 0
        self._x = x
        self._round_start, self._best = self._x.copy(), self._x.copy()
        self._directions: collections.deque[tuple[Array, float]] = collections.deque(
            maxlen=_DIRECTIONS_KEPT
        )
        self._distances, self._rows = 0.0, 0  # of this round
        self._all_weights, self._all_rows = 0.0, 0
        self._best_level = self._halved_level = math.inf
        self._halved_round = 0
        self.step_seconds = 3 * problem.pass_seconds
        self.target = goal.residual

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        done = 0
        while True:
            reason = yield from self._sweep_stage()
            done += bool(reason) or (self._stage == 0 and self._round % len(self._rounds) == 0)
            if reason or done == count or monitor.late():
                return done, reason

    def _sweep_stage(self) -> Work[Exit]:
        system, stages = self._system, self._rounds[self._round % len(self._rounds)]
        if self._stage == 0 and self._round:
            # Put off until now, so that the x which others see is one that has been judged.
            if system.lower is None:
                self._extrapolate()
            self._round_start[:] = self._x
            self._distances, self._rows = 0.0, 0
        ranges = stages[self._stage]
        vectors = self._x, system.b, system.lower, system.upper
        distances, weights, rows = yield Sweep(self._matrix, vectors, ranges)
        self._distances += distances
        self._rows += rows
        self._all_weights += weights
        self._all_rows += int((ranges[:, 1] - ranges[:, 0]).sum())
        if rows:
            total_weight = self._all_weights * system.problem.m / self._all_rows
            self._estimate = math.sqrt(distances / rows * total_weight)
        self._stage = (self._stage + 1) % len(stages)
        self._round += self._stage == 0
        if not math.isfinite(distances + weights) or (self._stage == 0 and not self._pays()):
            self._x[:] = self._best
            return Exit.EXHAUSTED
        return Exit.TARGET if rows and self._estimate <= self.target else Exit.RUNNING

    def _pays(self) -> bool:
        level = math.sqrt(self._distances / max(self._rows, 1))
        if level < self._best_level:
            self._best_level, self._best[:] = level, self._x
        if level < self._halved_level / 2:
            self._halved_level, self._halved_round = level, self._round
        return (
            level < _EXPLOSION * self._best_level
            and self._round - self._halved_round < self._patience
        )

    def _extrapolate(self) -> None:
        backend = self._backend
        direction = self._x - self._round_start
        moved2 = backend.norm2(direction)
        for earlier, length2 in self._directions:
            backend.add_scaled(direction, -backend.inner(earlier, direction) / length2, earlier)
        length2 = backend.norm2(direction)
        if not length2 > 1e-6 * moved2:
            self._directions.clear()
            return
        self._x[:] = self._round_start
        backend.add_scaled(self._x, (moved2 + self._distances) / (2 * length2), direction)
        self._directions.append((direction, length2))
