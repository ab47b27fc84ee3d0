"""What a kernel consults between steps: the target, the clock and the error of x."""

import itertools
import math
import time
from collections.abc import Sequence

import numpy as np

from ..._support import Array
from ..interface.control import Recording
from .vectors import norm2, widened


class Monitor:
    """Tells a kernel when to come back, and records its steps for a history.

    The run should end once ‖x − x_true‖ ≤ `error_target`. A negative value turns that test off.
    """

    def __init__(self, x_true: Array | None, error_target: float) -> None:
        self.target, self.tracks_error = 0.0, x_true is not None and error_target >= 0
        self._x_true = None if x_true is None else widened(x_true)
        self._error_target = error_target
        self.start(0)

    def start(self, seconds: float, recording: Recording | None = None) -> None:
        """Begin a batch of about that many seconds, with an empty record."""
        self._began = time.perf_counter()
        self._deadline = self._began + seconds
        self._recording, self._recording_time = recording, 0.0
        self._due_in = recording.due_in if recording else 0
        self._entries: list[tuple[float, float, float]] = []
        self._rows: list[int] = []
        self._sizes: list[int] = []

    def late(self) -> bool:
        """Whether the batch's time is up."""
        return time.perf_counter() > self._deadline

    def record(self) -> tuple[Array, Array, Array | None, float]:
        """What this batch has recorded, as four values.

        They are the entries, each a row (time, ‖r‖, error); the rows of all steps; the number of
        rows in each step, or None if each had one; and the seconds that recording took.
        """
        entries, sizes = (
            np.array(self._entries, float).reshape(-1, 3),
            np.array(self._sizes, np.intp),
        )
        rows = np.array(self._rows, np.intp)
        return entries, rows, sizes if (sizes != 1).any() else None, self._recording_time

    def note_steps(self, rows: Array, edges: Array | None, x: Array) -> bool:
        """Call `note` for several steps that are already taken, all with the x after the last.

        Step k used rows[edges[k]:edges[k + 1]], or rows[k] if there are no edges.
        """
        if not (self._recording or self.tracks_error):
            return False
        steps = itertools.pairwise(range(len(rows) + 1) if edges is None else edges)
        return any([self.note(rows[i:j], math.nan, x) for i, j in steps])

    def note(self, rows: Sequence[int] | Array, residual: float, x: Array) -> bool:
        """Note one step, and tell whether it met the error target."""
        if recording := self._recording:
            now = time.perf_counter()
            if recording.keeps_rows:
                self._rows.extend(rows)
                self._sizes.append(len(rows))
            self._due_in -= 1
            if not self._due_in:
                self._due_in = recording.every
                if recording.iterates is not None:
                    recording.iterates[len(self._entries)] = x
                error = self._error(x) if recording.measures_error else math.nan
                self._entries.append((now - self._began - self._recording_time, residual, error))
            self._recording_time += time.perf_counter() - now
        return self.tracks_error and self._error(x) <= self._error_target

    def _error(self, x: Array) -> float:
        return math.sqrt(norm2(x - self._x_true))
