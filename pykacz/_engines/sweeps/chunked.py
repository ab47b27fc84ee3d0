"""Kaczmarz's method in storage order, on a matrix that is read one block of rows at a time."""

import bisect
import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.chunked_matrix import ChunkedMatrix, as_stored
from ..._problem.passes import RowSteps
from ..._problem.stored_matrix import StoredMatrix
from ..._problem.system import System
from ..._support import Array
from ..base import Goal, RowActionEngine
from ..damping import row_method_start

# ‖r‖ is estimated from at least this many steps. A shorter window would mislead more often, and
# each failed check reads the whole store. A longer one would notice convergence later.
_LEAST_CHUNKED_WINDOW_ROWS = 1024
# One call of the kernel takes rows with about this many entries. Larger calls would delay Ctrl-C
# and `max_time`, and smaller ones would spend more time in Python. No benchmark shows either
# constant.
_MOST_ENTRIES_IN_A_CALL = 2**22


class ChunkedSweepEngine(RowActionEngine):
    """Takes the same steps as `SweepEngine` would, but holds only one block of A at a time."""

    def __init__(
        self, name: str, rows: Array, relaxation: float, system: System, goal: Goal
    ) -> None:
        """`rows` are the rows of one sweep, in ascending order."""
        self._problem = problem = system.problem
        assert isinstance(problem.plain, ChunkedMatrix)
        self._matrix, self._rows, self._relaxation = problem.plain, rows, relaxation
        self._x, self._b = row_method_start(system)
        self._bounds = system.lower, system.upper
        self.name, self.target, self.epoch = name, goal.residual, len(rows)
        self.step_seconds = problem.pass_seconds / problem.m + problem.backend.STEP_OVERHEAD
        self.leaves_rows_out = int(np.count_nonzero(problem.rows.weights)) > len(rows)
        self._window = min(len(rows), max(2 * problem.n, _LEAST_CHUNKED_WINDOW_ROWS))
        self._place = self._steps_in_window = 0  # `_place` is the index in `rows` of the next step
        self._distances, self._span = 0.0, range(0)
        self._block: StoredMatrix | None = None

    def _block_with(self, row: int) -> StoredMatrix:
        """The block that holds this row. The last block is freed before a new one is read."""
        if self._block is None or row not in self._span:
            edges = self._matrix.store.edges
            k, self._block = bisect.bisect_right(edges, row) - 1, None
            stored = as_stored(self._matrix.block(k))
            self._span = range(edges[k], edges[k + 1])
            self._block = StoredMatrix(stored, self._problem.backend, 1)
        return self._block

    def _take(self, most: int) -> Array:
        """Take up to `most` steps, all within one block. Returns their rows."""
        block = self._block_with(int(self._rows[self._place]))
        most = min(most, 1 + _MOST_ENTRIES_IN_A_CALL * block.m // max(block.entries, 1))
        rows = self._rows[self._place :][:most]
        rows = rows[: np.searchsorted(rows, self._span.stop)]
        in_block, scales = slice(self._span.start, self._span.stop), self._problem.rows.scales
        shared = self._relaxation, self._problem.damp, None if scales is None else scales[in_block]
        vectors = self._x, self._b[in_block], *self._bounds
        self._distances += RowSteps(
            block, vectors, 0, rows - in_block.start, None, shared
        ).answer()[1]
        self._place = (self._place + len(rows)) % len(self._rows)
        return rows

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        done = 0
        while True:
            most = min(count - done, self._window - self._steps_in_window)
            rows = self._take(1 if monitor.tracks_error else most)
            done, self._steps_in_window = done + len(rows), self._steps_in_window + len(rows)
            wants_check = monitor.note_steps(rows, None, self._x)
            if self._steps_in_window >= self._window:
                mean = self._distances / self._window
                self._estimate = math.sqrt(mean * self._problem.rows.total_weight)
                self._distances = self._steps_in_window = 0
                wants_check |= not self.target < self._estimate < math.inf
            if wants_check or done == count or monitor.late():
                return done, Exit.TARGET if wants_check else Exit.RUNNING

    def resume(self, reason: Exit, ratio: float) -> None:
        super().resume(reason, ratio)
        if reason:
            self._window = min(2 * self._window, len(self._rows))
