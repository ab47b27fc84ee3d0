"""What a kernel looks at between steps: the target, the clock, the error and the record."""

import itertools
import math
import time
from collections.abc import Sequence

import numpy as np

from ..._support import Array
from ..interface.control import Recording
from .vectors import norm2, widened


class Monitor:
    """A negative `error_target` is none."""

    def __init__(self, x_true: Array | None, error_target: float) -> None:
        self.target, self.tracks_error = 0.0, x_true is not None and error_target >= 0
        self._x_true = None if x_true is None else widened(x_true)
        self._error_target = error_target
        self.start(0)

    def start(self, seconds: float, recording: Recording | None = None) -> None:
        """Begin a slice of about that length, with an empty record."""
        self._began = time.perf_counter()
        self._deadline = self._began + seconds
        self._recording, self._recording_time = recording, 0.0
        self._due_in = recording.due_in if recording else 0
        self._entries: list[tuple[float, float, float]] = []
        self._rows: list[int] = []
        self._sizes: list[int] = []

    def late(self) -> bool:
        return time.perf_counter() > self._deadline

    def record(self) -> tuple[Array, Array, Array | None, float]:
        """The entries, the rows, how many rows each step used, and the time spent noting.

        The third is None if each step used one row.
        """
        entries, sizes = (
            np.array(self._entries, float).reshape(-1, 3),
            np.array(self._sizes, np.intp),
        )
        rows = np.array(self._rows, np.intp)
        return entries, rows, sizes if (sizes != 1).any() else None, self._recording_time

    def note_steps(self, rows: Array, edges: Array | None, x: Array) -> bool:
        """`note` for steps on rows[edges[k]:edges[k + 1]], or without edges on each row.

        They all get the error of this x.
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
