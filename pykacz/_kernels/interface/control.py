"""How the driver tells a kernel when to come back, and how the kernel says why it did."""

import enum
from typing import NamedTuple, Protocol

from ..._support import Array


class Exit(enum.IntEnum):
    """Why a kernel ended its batch. Only RUNNING is false, so `if reason:` tests for an event."""

    RUNNING = 0  # it has taken its count of iterations, or the batch's time is up
    TARGET = 1  # its estimate has reached the target or is not finite, so x should be checked
    EXHAUSTED = 2  # as far as the kernel can tell, no step would help
    NEEDS_ROWS = 3  # it needs Gram rows that its cache lacks
    STATIONARY = 4  # the gradient is so small that x should be checked


class Recording(NamedTuple):
    """What a monitor records during one batch, for a history.

    Every `every` steps it makes an *entry*, which holds the time, ‖r‖ and ‖x − x_true‖.
    """

    due_in: int  # steps until the first entry
    every: int  # steps between entries
    keeps_rows: bool  # record the rows of every step, with or without an entry
    measures_error: bool  # if False, an entry's error is NaN
    iterates: Array | None  # if given, its row k gets the x of entry k


class Monitor(Protocol):
    """What a kernel consults between steps: the target, the clock and the error of x."""

    target: float  # the kernel comes back once its estimate is this small
    tracks_error: bool  # ‖x − x_true‖ is computed after every step, for `stop="error"`

    def __init__(self, x_true: Array | None, error_target: float) -> None: ...
    def start(self, seconds: float, recording: Recording | None = None) -> None: ...
    def late(self) -> bool: ...
    def note_steps(self, rows: Array, edges: Array | None, x: Array) -> bool: ...
    def record(self) -> tuple[Array, Array, Array | None, float]: ...
