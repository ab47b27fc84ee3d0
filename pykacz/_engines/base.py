"""What the driver asks of a method."""

import enum
import math
from typing import NamedTuple

from .._kernels.interface.control import Exit, Monitor
from .._kernels.interface.least_squares import Thresholds
from .._problem.factors.base import Factor
from .._problem.passes import Work
from .._problem.system import System
from .._support import Array

# From the loose one on, a tolerance stands for noise: directions weaker than it do not count.
DEFAULT_TOLERANCE, LOOSE_TOLERANCE = 1e-5, 1e-3


class Goal(NamedTuple):
    """What a run aims for, as hints: only the driver's own check decides that it is there."""

    residual: float
    tolerance: float  # relative
    thresholds: Thresholds  # for the engines that minimise
    reduction: float  # tolerance over the first measure, to estimate the length of the run
    maxiter: float
    is_fixed_count: bool
    stops_at_noise: bool
    columns: int = 1  # how many right-hand sides the call has
    # The bytes of `max_memory` that the columns in flight take, and that a factor cannot have.
    reserved_memory: float = 0.0


class Iteration(enum.Enum):
    """What one iteration uses."""

    ROW = enum.auto()
    BLOCK = enum.auto()
    PASS = enum.auto()


class Evidence(NamedTuple):
    """What an engine offers when x seems to be the minimiser. The driver verifies all of it."""

    matrix_norm: float = 0.0  # a lower bound for ‖A‖₂
    # A vector close to b − Ax whose gradient is smaller, since the rounding of x is not in it.
    residual: Array | None = None
    factor: Factor | None = None
    has_all_digits: bool = False  # that its factor can give
    may_factor: bool = True  # a proof may make a factor, since the engine will make none


class StageRecord(NamedTuple):
    """For `Result.plan`."""

    name: str
    reason: str
    iterations: int
    seconds: float


class Engine:
    """The driver takes each slice as `next_leg`, then the leaf's `iterate`, then `end_leg`.

    A leaf is an engine that iterates itself. It has either `advance`, or `iterate` if it can share
    its passes. An engine that hands its work to leaves has `next_leg` and `end_leg` instead.
    """

    name: str
    epoch = 1  # iterations in which each equation or unknown has had its turn
    step_seconds = 0.0  # a nominal figure, so that the default limits do not depend on the clock
    keeps_residual = False  # the monitor's record holds ‖b − Ax‖
    notes_x = False  # the x that the monitor is shown at each step is `solution` at that step
    restarts_at_checks = False  # a false alarm means that its recurrences have left x behind
    leaves_rows_out = False  # by the caller's wish
    is_provisional = False  # x may fit b, but is not yet the solution of least norm
    target = 0.0  # for `estimate`
    note = ""  # what the caller should know about a converged x
    # Only the engines that minimise have these.
    factor: Factor | None = None  # that preconditions it
    matrix_norm = 0.0  # a lower bound for ‖A‖₂
    slope = math.inf  # the gradient over ‖A‖‖r‖, both as the preconditioner sees them
    has_all_digits = False  # so rounding, and not the engine, limits the accuracy

    def next_leg(self, count: int) -> tuple["Engine", int]:
        """The leaf that takes the next iterations, and how many of `count` it may take.

        The driver may ask the leaf for fewer, because of a watcher, the clock or other columns.
        """
        return self, count

    def end_leg(self, done: int, reason: Exit) -> Exit:
        """The leaf has come back after `done` iterations, perhaps 0. Returns the driver's reason.

        A leaf that is made here shares its first passes with the other columns that do the same.
        """
        return reason

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        """As `advance`, but it yields the passes over A that other columns could share."""
        yield from ()
        return self.advance(count, monitor)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        """Up to `count` iterations, fewer if the monitor is late. Returns how many, and why."""
        raise NotImplementedError

    def solution(self) -> Array:
        """The current x, not to be written to or kept. Asking for it changes no later iterate."""
        raise NotImplementedError

    def shown_solution(self) -> Array:
        """The x for a callback or a history. It may round otherwise, if that makes it cheaper."""
        return self.solution()

    def best_solution(self) -> Array:
        """The x to return if the run is cut short."""
        return self.solution()

    def settle(self) -> None:
        """Go on from `solution` as it stands, which the caller is about to write to."""

    def caller_rows(self, rows: Array) -> Array:
        """Rows from the monitor's record, in the caller's numbering."""
        return rows

    @property
    def estimate(self) -> float:
        """The engine's own cheap measure of how far it is from its goal."""
        return math.inf

    def evidence(self) -> Evidence | None:
        """None unless x seems to be the minimiser."""
        return None

    def progress(self) -> tuple[float, float] | None:
        """A true measure that falls to 0 even if ‖r‖ cannot, and the value that it has to reach."""
        return None

    def resume(self, reason: Exit, ratio: float) -> None:
        """A true check found x to be `ratio` times its tolerance away."""

    def tighten(self, reason: Exit, ratio: float) -> None:
        """x passed its test, but only a gradient `ratio` times smaller would prove it optimal."""
        self.resume(reason, ratio)

    def retarget(self, goal: Goal) -> None:
        """The stopping test has found that it needs a smaller residual than it first asked for."""
        self.target = goal.residual

    def finish(self) -> None:
        """x has passed its test, but `is_provisional`. Go on to make it final."""

    def escalate(self, needs_proof: bool) -> bool:
        """Turn to a stronger iteration, if there is one, rather than end as stalled."""
        return False

    def stages(self) -> list[StageRecord] | None:
        """Those that have run. None if the engine has no plan."""
        return None


class RowActionEngine(Engine):
    """Moves one x in place, and has an estimate that is only proportional to the true residual."""

    _x: Array
    _estimate = math.inf

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._estimate

    def resume(self, reason: Exit, ratio: float) -> None:
        if self.estimate < math.inf and 0 < ratio < math.inf:
            self.target = max(0.8 * self.estimate / ratio, 0.1 * self.target)


class IdleEngine(RowActionEngine):
    """For a row method that has no nonzero row to use."""

    def __init__(self, name: str, system: System) -> None:
        self.name, self._x = name, system.start()

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        return 0, Exit.EXHAUSTED
