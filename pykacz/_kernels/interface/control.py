"""How a kernel is told to come back, and says why it did."""

import enum
from typing import NamedTuple, Protocol

from ..._support import Array


class Exit(enum.IntEnum):
    """Why a kernel came back, if not for its count or the clock."""

    RUNNING = 0
    TARGET = 1  # its own estimate is worth a true check
    EXHAUSTED = 2  # from what it knows, no step can help
    NEEDS_ROWS = 3  # Gram rows are missing
    STATIONARY = 4  # the gradient is small enough for a true check


class Recording(NamedTuple):
    """What a monitor notes during one slice. An entry has the time, ‖r‖ and the error of a step."""

    due_in: int  # steps until the first entry
    every: int  # steps between entries
    keeps_rows: bool  # those of every step
    measures_error: bool
    iterates: Array | None  # each entry copies its x into the next row of this


class Monitor(Protocol):
    target: float
    tracks_error: bool  # after every step, since the run ends at an error target

    def __init__(self, x_true: Array | None, error_target: float) -> None: ...
    def start(self, seconds: float, recording: Recording | None = None) -> None: ...
    def late(self) -> bool: ...
    def note_steps(self, rows: Array, edges: Array | None, x: Array) -> bool: ...
    def record(self) -> tuple[Array, Array, Array | None, float]: ...
