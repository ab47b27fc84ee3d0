"""How a kernel is told to come back, and says why it did."""

import enum
from typing import Protocol

from ..._support import Array


class Exit(enum.IntEnum):
    """Why a kernel came back, if not for its count or the clock."""

    RUNNING = 0
    TARGET = 1  # its own estimate is worth a true check
    EXHAUSTED = 2  # from what it knows, no step can help
    NEEDS_ROWS = 3  # Gram rows are missing
    STATIONARY = 4  # the gradient is small enough for a true check


class Monitor(Protocol):
    target: float
    tracks_error: bool

    def __init__(self, x_true: Array | None, error_target: float, recording: bool) -> None: ...
    def start(self, seconds: float) -> None: ...
    def late(self) -> bool: ...
    def note_steps(self, rows: Array, edges: Array | None, x: Array) -> bool: ...
    def record(self) -> tuple[Array, Array, float]: ...
