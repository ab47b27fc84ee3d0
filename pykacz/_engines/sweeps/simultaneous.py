"""The engines of SIRT and SART: x += λ·C·Aᴴ·R·(b − Ax), on all rows or on a block at a time.

R and C are the inverses of the absolute row and column sums of the rows in the step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.panels import inverses
from ..._problem.passes import Product, Steps, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..base import Goal, RowActionEngine

_ITERATIONS_BETWEEN_TESTS_FOR_REST = 10
# The nominal length of a call of the kernel, which has to repay copying x in and out.
_SECONDS_AT_ONCE, _SECONDS_PER_UNKNOWN = 0.015, 5e-8


def _factors(problem: Problem) -> tuple[Array, Array]:
    """R in double precision, and C in that of x."""
    rows, columns = problem.rows.matrix.absolute_sums()
    C = inverses(columns, problem.dtype).astype(np.finfo(problem.dtype).dtype)
    return inverses(rows, problem.dtype), C


class SirtEngine(RowActionEngine):
    """The estimate is the residual that the last step began with."""

    name = "sirt"

    def __init__(self, relaxation: float, system: System, goal: Goal) -> None:
        problem = system.problem
        self._system, self._goal, self._relaxation = system, goal, relaxation
        self._R, self._C = problem.shared(_factors)
        self._x, self._r = system.start(), np.empty_like(system.b)
        self._step, self._matrix = np.empty_like(self._x), problem.rows.matrix
        self._steps, self.target = 0, goal.residual
        self.step_seconds = 2 * problem.pass_seconds + problem.backend.STEP_OVERHEAD + 5e-6

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        system, matrix, R = self._system, self._matrix, self._R
        vectors = self._x, system.b, self._r, self._step
        for done in range(1, count + 1):
            if system.shares_passes:
                residual2 = yield Product(matrix, "normal", vectors, (R,))
            else:  # on a small system, a request would add a quarter to the time
                residual2 = matrix.kernel.normal(*vectors, R)
            if (reason := self._move(residual2)) or monitor.late():
                return done, reason
        return count, Exit.RUNNING

    def _move(self, residual2: float) -> Exit:
        """`_step` holds Aᴴ·R·(b − Ax), and `residual2` is the squared norm of b − Ax."""
        system, x, step = self._system, self._x, self._step
        self._steps += 1
        is_tested = self._steps % _ITERATIONS_BETWEEN_TESTS_FOR_REST == 0
        before = x.copy() if is_tested and not self._goal.is_fixed_count else None
        step *= self._C
        system.problem.backend.add_scaled(x, self._relaxation, step)
        if system.lower is not None and system.upper is not None:
            np.minimum(np.maximum(x, system.lower, out=x), system.upper, out=x)
        self._estimate = math.sqrt(residual2)
        if not self.target < self._estimate < math.inf:
            return Exit.TARGET
        return Exit.EXHAUSTED if before is not None and self._is_at_rest(before) else Exit.RUNNING

    def _is_at_rest(self, before: Array) -> bool:
        """LSQR's test for the weighted problem, whose matrix √R·A·√C has a norm of at most 1."""
        norm2 = self._system.problem.backend.norm2
        scales = np.sqrt(np.divide(1, self._C, out=np.zeros_like(self._C), where=self._C > 0))
        moved = math.sqrt(norm2(scales * (self._x - before)))
        rounding = self._system.problem.epsilon * math.sqrt(norm2(scales * self._x))
        slope = self._goal.thresholds.slope * math.sqrt(norm2(np.sqrt(self._R) * self._r))
        return moved <= max(self._relaxation * slope, 2 * rounding)

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason == Exit.TARGET:
            super().resume(reason, ratio)


class Blocks(NamedTuple):
    """Block k is rows[edges[k]:edges[k + 1]]."""

    rows: Array
    edges: Array


class SartEngine(RowActionEngine):
    """The estimate is the norm of the residuals that the last whole sweep met."""

    name = "sart"

    def __init__(self, blocks: Blocks, relaxation: float, system: System, goal: Goal) -> None:
        problem = system.problem
        self._system, self._blocks, self._relaxation = system, blocks, relaxation
        self._x, self._matrix = system.start(), problem.rows.matrix
        self._steps, self._met, self.target = 0, 0.0, goal.residual
        self.epoch = len(blocks.edges) - 1
        self.leaves_rows_out = bool(np.delete(problem.rows.weights, blocks.rows).any())
        share = len(blocks.rows) / (problem.m * self.epoch)
        self.step_seconds = 6 * share * problem.pass_seconds + 10 * problem.backend.STEP_OVERHEAD
        seconds = max(_SECONDS_AT_ONCE, _SECONDS_PER_UNKNOWN * problem.n)
        self._most_at_once = 1 + int(seconds / self.step_seconds)

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        system, rows, done = self._system, self._blocks.rows, 0
        vectors = self._x, system.b, system.lower, system.upper
        while True:
            size = 1 if monitor.tracks_error else min(count - done, self._most_at_once)
            edges = self._blocks.edges[self._steps % self.epoch :][: size + 1]
            size, met = yield Steps(
                self._matrix, vectors, self._steps, rows, edges, (self._relaxation,)
            )
            done, self._steps, self._met = done + size, self._steps + size, self._met + met
            is_there = monitor.note_steps(rows, edges[: size + 1], self._x)
            if self._steps % self.epoch == 0:
                self._estimate, self._met = math.sqrt(self._met), 0.0
                is_there |= not self.target < self._estimate < math.inf
            if is_there or done == count or monitor.late():
                return done, Exit.TARGET if is_there else Exit.RUNNING
