"""The engines of SIRT and SART, whose step is x += relaxation·C·Aᴴ·R·(b − Ax).

SIRT takes the step on all rows at once, and SART on one block of rows after another. R and C are
diagonal. They hold the inverses of the row sums and the column sums of |A|, over the rows in the
step.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.panels import inverses
from ..._problem.passes import Product, RowSteps, Work
from ..._problem.problem import Problem
from ..._problem.system import System
from ..._support import Array
from ..base import Goal, RowActionEngine

# On a noisy b, SIRT settles where the stopping test cannot be met, so it tests whether x is still
# moving. Testing more often costs more work on vectors, and testing less often ends such a run
# later. No benchmark shows it, since `sirt` runs a fixed count.
_ITERATIONS_BETWEEN_TESTS_FOR_REST = 10
# A call of SART's kernel copies x in and out. So a call takes steps for the larger of these
# estimated times: a fixed one, and one for each unknown. Shorter calls would spend more of their
# time on the copies, and longer ones would delay Ctrl-C and `max_time`. The `slices` benchmark
# shows both.
_LEAST_SART_CALL_SECONDS = 0.015
_SART_CALL_SECONDS_PER_UNKNOWN = 5e-8


def _inverse_sums(problem: Problem) -> tuple[Array, Array]:
    """The diagonals of R and C for all of A. R is in double precision, and C in that of x."""
    rows, columns = problem.rows.matrix.absolute_sums()
    C = inverses(columns, problem.dtype).astype(np.finfo(problem.dtype).dtype)
    return inverses(rows, problem.dtype), C


class SirtEngine(RowActionEngine):
    """SIRT. An iteration is one step on all rows. `estimate` is ‖r‖ before the last step."""

    name = "sirt"

    def __init__(self, relaxation: float, system: System, goal: Goal) -> None:
        problem = system.problem
        self._system, self._goal, self._relaxation = system, goal, relaxation
        self._R, self._C = problem.shared(_inverse_sums)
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
            else:  # called directly, since a request adds a quarter to a small system's time
                residual2 = matrix.kernel.normal(*vectors, R)
            if (reason := self._move(residual2)) or monitor.late():
                return done, reason
        return count, Exit.RUNNING

    def _move(self, residual2: float) -> Exit:
        """Finish a step, given Aᴴ·R·(b − Ax) in `_step` and ‖b − Ax‖² as `residual2`."""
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
        """Whether x has reached the minimum of Σ Rᵢ|rᵢ|², to the tolerance or to rounding.

        SIRT is gradient descent with the matrix √R·A·√C, whose norm is at most 1. So the length of
        the scaled move gives the relative gradient of that weighted problem.
        """
        norm2 = self._system.problem.backend.norm2
        scales = np.sqrt(np.divide(1, self._C, out=np.zeros_like(self._C), where=self._C > 0))
        moved = math.sqrt(norm2(scales * (self._x - before)))
        rounding = self._system.problem.epsilon * math.sqrt(norm2(scales * self._x))
        tolerated = self._goal.thresholds.relative_gradient * math.sqrt(
            norm2(np.sqrt(self._R) * self._r)
        )
        return moved <= max(self._relaxation * tolerated, 2 * rounding)

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason == Exit.TARGET:
            super().resume(reason, ratio)


class Partition(NamedTuple):
    """A partition of rows into blocks. Block k is rows[edges[k]:edges[k + 1]]."""

    rows: Array
    edges: Array


class SartEngine(RowActionEngine):
    """SART. An iteration is the step on one block.

    `estimate` is the norm of the residuals that the blocks of the last whole sweep had when their
    turns came.
    """

    name = "sart"

    def __init__(self, blocks: Partition, relaxation: float, system: System, goal: Goal) -> None:
        problem = system.problem
        self._system, self._blocks, self._relaxation = system, blocks, relaxation
        self._x, self._matrix = system.start(), problem.rows.matrix
        self._steps, self._sweep_residual2, self.target = 0, 0.0, goal.residual
        self.epoch = len(blocks.edges) - 1
        self.leaves_rows_out = bool(np.delete(problem.rows.weights, blocks.rows).any())
        fraction = len(blocks.rows) / (problem.m * self.epoch)
        self.step_seconds = 6 * fraction * problem.pass_seconds + 10 * problem.backend.STEP_OVERHEAD
        seconds = max(_LEAST_SART_CALL_SECONDS, _SART_CALL_SECONDS_PER_UNKNOWN * problem.n)
        self._most_at_once = 1 + int(seconds / self.step_seconds)

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        system, rows, done = self._system, self._blocks.rows, 0
        vectors = self._x, system.b, system.lower, system.upper
        while True:
            size = 1 if monitor.tracks_error else min(count - done, self._most_at_once)
            edges = self._blocks.edges[self._steps % self.epoch :][: size + 1]
            size, residual2 = yield RowSteps(
                self._matrix, vectors, self._steps, rows, edges, (self._relaxation,)
            )
            done, self._steps, self._sweep_residual2 = (
                done + size,
                self._steps + size,
                self._sweep_residual2 + residual2,
            )
            wants_check = monitor.note_steps(rows, edges[: size + 1], self._x)
            if self._steps % self.epoch == 0:
                self._estimate, self._sweep_residual2 = math.sqrt(self._sweep_residual2), 0.0
                wants_check |= not self.target < self._estimate < math.inf
            if wants_check or done == count or monitor.late():
                return done, Exit.TARGET if wants_check else Exit.RUNNING
