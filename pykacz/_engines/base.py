"""The interface between the driver and the engines."""

import enum
import math
from typing import NamedTuple

from .._kernels.interface.control import Exit, Monitor
from .._kernels.interface.least_squares import Thresholds
from .._problem.factors.base import Factor
from .._problem.passes import Work
from .._problem.system import System
from .._support import Array

DEFAULT_TOLERANCE = 1e-5  # the default of `rtol`
# A tolerance of this size or more is taken to mean noisy data. Singular values below about the
# tolerance times the largest are then ignored. The manual promises both values.
LOOSE_TOLERANCE = 1e-3

# After a failed check, a row method aims at this fraction of the estimate that should just pass.
# The new target is at least the second fraction of the old one. Larger values need more checks, at
# one pass each. Smaller values iterate past convergence. No benchmark is aimed at them.
_TARGET_MARGIN = 0.8
_LEAST_TARGET_FRACTION = 0.1


class Goal(NamedTuple):
    """What a run aims for.

    It tells the engine when to ask for a check. Only the driver's check decides on convergence.
    """

    residual: float  # the ‖r‖ that would meet the stopping test
    tolerance: float  # relative
    thresholds: Thresholds  # for the engines that minimise
    reduction: float  # the target over the measure at the start; it predicts the run's length
    maxiter: float
    is_fixed_count: bool  # rtol=0 with maxiter
    stops_at_noise: bool  # stop="noise"
    columns: int = 1  # how many right-hand sides the call has
    # The bytes of `max_memory` that the running right-hand sides take, which a factor cannot use.
    reserved_memory: float = 0.0


class Iteration(enum.Enum):
    """How much of A one iteration of a method reads."""

    ROW = enum.auto()
    BLOCK = enum.auto()
    PASS = enum.auto()


class Evidence(NamedTuple):
    """What an engine offers for the proof that x is the minimiser. The driver verifies it all."""

    matrix_norm: float = 0.0  # a lower bound for ‖A‖₂
    # The engine's own residual. It leaves out the rounding of x, so its gradient can be smaller
    # than that of b − Ax.
    residual: Array | None = None
    factor: Factor | None = None
    has_all_digits: bool = False  # x has all the digits that the factor can give
    may_factor: bool = True  # the proof may make a factor of its own, since the engine will not


class StageRecord(NamedTuple):
    """A stage that has run, with its measured time. It becomes a `Stage` of `Result.plan`."""

    name: str
    reason: str
    iterations: int
    seconds: float


class Engine:
    """The state of one method while it solves for one right-hand side.

    The driver runs an engine in batches of iterations. For each batch it calls:

    1. `next_batch`, which returns the leaf: the engine that will take the iterations. Most engines
       are their own leaf. The executor of `auto` returns the engine of its current stage.
    2. The leaf's `iterate`.
    3. `end_batch`, which returns the reason for a check, if there is one.

    A leaf implements `advance`, or `iterate` if it can share its passes over A with other
    right-hand sides. An engine that delegates to leaves implements `next_batch` and `end_batch`.

    In a check, the driver recomputes the residual from x. If the run has to go on, the driver says
    why, through `resume`, `tighten`, `retarget`, `finish` or `escalate`.
    """

    name: str
    epoch = 1  # the iterations in which each equation or unknown has had about one turn
    step_seconds = 0.0  # estimated for one iteration, so that no limit depends on the clock
    keeps_residual = False  # the engine gives ‖b − Ax‖ to the monitor at each step
    notes_x = False  # the x that the monitor sees at each step equals `solution` at that step
    # The engine updates r by a recurrence. A failed check means that r has drifted from b − Ax.
    restarts_at_checks = False
    leaves_rows_out = False  # the caller's choice of rows omits some nonzero rows
    is_provisional = False  # x may fit b, but is not yet the minimum-norm solution
    target = 0.0  # the value of `estimate` at which the engine asks for a check
    note = ""  # a sentence that is added to the message of a converged run
    # Only the engines that minimise set the rest.
    factor: Factor | None = None  # the preconditioner
    matrix_norm = 0.0  # a lower bound for ‖A‖₂
    relative_gradient = math.inf  # ‖Aᴴr‖ / (‖A‖‖r‖), for the preconditioned A
    has_all_digits = False  # rounding limits the accuracy, and not the engine

    def next_batch(self, count: int) -> tuple["Engine", int]:
        """Returns the leaf for the next batch, and how many of `count` iterations it may take.

        The driver may ask the leaf for fewer, because of a callback, a history, the clock or other
        right-hand sides.
        """
        return self, count

    def end_batch(self, done: int, reason: Exit) -> Exit:
        """Takes the leaf's count, which may be 0, and its reason. Returns the reason to act on.

        A leaf that is started here shares its first passes with the other right-hand sides that
        start one at the same time.
        """
        return reason

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        """Does what `advance` does, but yields the passes that right-hand sides could share."""
        yield from ()
        return self.advance(count, monitor)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        """Takes up to `count` iterations, or fewer if the monitor's time runs out.

        Returns how many it took, and the reason for a check or else `Exit.RUNNING`.
        """
        raise NotImplementedError

    def solution(self) -> Array:
        """The current x, which must not be changed or kept. Asking changes no later iterate."""
        raise NotImplementedError

    def shown_solution(self) -> Array:
        """The x for a callback or a history. It may differ from `solution` by rounding."""
        return self.solution()

    def best_solution(self) -> Array:
        """The x to return if the run is cut short."""
        return self.solution()

    def settle(self) -> None:
        """Prepares for a write to the array of `solution`, so that the run goes on from there."""

    def caller_rows(self, rows: Array) -> Array:
        """Converts row indices that the monitor has recorded to the caller's numbering."""
        return rows

    @property
    def estimate(self) -> float:
        """The engine's own cheap measure of its distance from the goal, usually about ‖r‖."""
        return math.inf

    def evidence(self) -> Evidence | None:
        """The evidence for a proof, or None unless x seems to be the minimiser."""
        return None

    def progress(self) -> tuple[float, float] | None:
        """A measure that falls to 0 even if ‖r‖ cannot, and its target. None if there is none."""
        return None

    def resume(self, reason: Exit, ratio: float) -> None:
        """Goes on after a check that x has failed, by `ratio` times the tolerance."""

    def tighten(self, reason: Exit, ratio: float) -> None:
        """Goes on because x has passed its test, but a proof needs 1/`ratio` of the gradient."""
        self.resume(reason, ratio)

    def retarget(self, goal: Goal) -> None:
        """Takes a new goal, because the stopping test needs a smaller residual after all.

        Only the test without damping does that.
        """
        self.target = goal.residual

    def finish(self) -> None:
        """Goes on to the minimum-norm solution, after a provisional x has passed its test."""

    def escalate(self, needs_proof: bool) -> bool:
        """Turns from a stalled iteration to a stronger one, and returns whether there was one.

        `needs_proof` says that x has passed its test, and lacks only the proof.
        """
        return False

    def stages(self) -> list[StageRecord] | None:
        """The stages that have run, or None if the engine has no plan."""
        return None


class RowActionEngine(Engine):
    """An engine that moves x in place, and whose estimate is only proportional to ‖r‖."""

    _x: Array
    _estimate = math.inf

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._estimate

    def resume(self, reason: Exit, ratio: float) -> None:
        """Lowers the target by the ratio that the check has found."""
        if self.estimate < math.inf and 0 < ratio < math.inf:
            aim = _TARGET_MARGIN * self.estimate / ratio
            self.target = max(aim, _LEAST_TARGET_FRACTION * self.target)


class IdleEngine(RowActionEngine):
    """The engine of a row method that has no nonzero row to use. It takes no steps."""

    def __init__(self, name: str, system: System) -> None:
        self.name, self._x = name, system.start()

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        return 0, Exit.EXHAUSTED
