"""What a kernel looks at between steps: the target, the clock, the error and the record."""

import itertools
import math
import time
from collections.abc import Sequence

import numpy as np

from ..._support import Array
from .vectors import norm2, widened


class Monitor:
    def __init__(self, x_true: Array | None, error_target: float, recording: bool) -> None:
        self.target, self.tracks_error = 0.0, x_true is not None
        self._x_true = None if x_true is None else widened(x_true)
        self._error_target = error_target
        self._recording = recording
        self.start(0)

    def start(self, seconds: float) -> None:
        """Begin a slice of about that length, with an empty record."""
        self._began = time.perf_counter()
        self._deadline = self._began + seconds
        self._recording_time = 0.0
        self._entries: list[tuple[float, float, float, int]] = []
        self._rows: list[int] = []

    def late(self) -> bool:
        return time.perf_counter() > self._deadline

    def record(self) -> tuple[Array, Array, float]:
        """(residual, error, time, row count) of each step; their rows; the time spent noting."""
        entries = np.array(self._entries, float).reshape(-1, 4)
        return entries, np.array(self._rows, np.intp), self._recording_time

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
        now = time.perf_counter()
        error = 0.0 if self._x_true is None else math.sqrt(norm2(x - self._x_true))
        if self._recording:
            elapsed = now - self._began - self._recording_time
            self._entries.append((residual, error, elapsed, len(rows)))
            self._rows.extend(rows)
            self._recording_time += time.perf_counter() - now
        return error <= self._error_target
