"""The evidence on which a run that cannot converge ends by itself.

All of it is counted in iterations and nominal costs, never read from the clock, so a run ends at
the same iterate on a busy machine.
"""

import enum
import math
from collections.abc import Callable

from ..._engines.base import Engine, Iteration
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from .criteria import Criterion, Verdict

_ROW_METHOD_SECONDS, _ROW_METHOD_EPOCHS = 300, 1000
_PASS_METHOD_SECONDS, _PASSES_PER_UNKNOWN = 30, range(4, 1000)
_FIRST_CHECKPOINT_EPOCHS, _LEAST_FIRST_CHECKPOINT = 8, 256
_GAIN = 0.9  # a measure that is not below this share of the best before has not improved
_MOST_FRUITLESS_RESTARTS = 3
# A residual this many times the first one is not worth waiting on, whatever the cause.
_EXPLOSION = 1e8


class Stall(enum.Enum):
    PRECISION = enum.auto()
    UNPROVEN = enum.auto()
    INCONSISTENT = enum.auto()
    LEFT_OUT = enum.auto()
    FLAT = enum.auto()
    SLOW = enum.auto()
    ABOVE_NOISE = enum.auto()
    DIVERGED = enum.auto()
    OUT_OF_RANGE = enum.auto()


def default_maxiter(kind: Iteration, engine: Engine, system: System) -> int:
    step_seconds = max(engine.step_seconds, 1e-8)
    if kind != Iteration.PASS:
        return int(max(_ROW_METHOD_SECONDS / step_seconds, _ROW_METHOD_EPOCHS * engine.epoch))
    rank = min(system.problem.total_rows, system.problem.n)
    affordable = min(_PASS_METHOD_SECONDS / step_seconds, _PASSES_PER_UNKNOWN.stop * rank)
    return 1000 + int(max(affordable, _PASSES_PER_UNKNOWN.start * rank))


class Restarts:
    """For an engine that can do no more from what it knew, and has to start again from x."""

    def __init__(self) -> None:
        self._best, self._fruitless, self._iteration = math.inf, 0, 0

    def has_moved(self, iteration: int) -> bool:
        moved, self._iteration = iteration > self._iteration, iteration
        return moved

    def are_fruitless(self, verdict: Verdict) -> bool:
        self._fruitless = 0 if verdict.measure < _GAIN * self._best else self._fruitless + 1
        self._best = min(self._best, verdict.measure)
        return self._fruitless >= _MOST_FRUITLESS_RESTARTS


class Checkpoints:
    """Looks at a method that needs an exact solution each time that its iterations have doubled.

    A plateau may be an inconsistent system or an ill-conditioned one, and the iterates cannot tell
    which. `least_squares(seconds)` goes on with the default solver for that nominal time, and
    returns how it has ended, if it has.
    """

    def __init__(
        self,
        system: System,
        criterion: Criterion,
        engine: Engine,
        kind: Iteration,
        first: Verdict,
        limit: int | None,
        least_squares: Callable[[float], Status | None],
    ) -> None:
        """`limit` is the default maxiter; a run with its own is never ended for being slow."""
        self._system, self._criterion, self._engine = system, criterion, engine
        self._first, self._limit, self._least_squares = first, limit, least_squares
        self._best: list[float] = []
        least = _LEAST_FIRST_CHECKPOINT if kind == Iteration.ROW else 0
        self.next = max(_FIRST_CHECKPOINT_EPOCHS * engine.epoch, least)

    def stall(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        best = self._best
        previous = best[-1] if best else self._first.measure
        best.append(min([verdict.measure, *best[-1:]]))
        if not best[-1] < _GAIN * previous and (stall := self._cause(iteration, x, verdict)):
            return stall
        if self._limit and len(best) > 3 and iteration > self._limit / 100:
            # At the rate of the last three quarters of the run, and with room for a misjudgement.
            rate = math.log(best[-3] / best[-1]) / (0.75 * iteration) if best[-1] else 0
            floor = self._system.problem.epsilon * best[0]
            left = max(best[-1] / max(verdict.tolerance, floor), verdict.doubt, 1)
            if 4 * self._limit * rate < math.log(left):
                return Stall.SLOW
        return None

    def _cause(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        """Of a plateau, if it is there to stay."""
        system, criterion, engine, best = self._system, self._criterion, self._engine, self._best
        if criterion.is_rounding(x, verdict) or criterion.is_out_of_reach(x, verdict):
            return Stall.PRECISION
        if engine.leaves_rows_out and engine.estimate <= system.rounding_level(x):
            return Stall.LEFT_OUT
        if criterion.ignores_outliers:
            return Stall.FLAT if len(best) > 3 and not best[-1] < _GAIN * best[-4] else None
        if system.problem.damp:
            return None  # every damped system has an exact solution
        # At most about half of what the run has cost, unless it is getting worse.
        share = 0.5 if verdict.residual_norm < self._first.residual_norm else 4
        if self._least_squares(share * iteration * engine.step_seconds) == Status.LEAST_SQUARES:
            return Stall.INCONSISTENT
        exploded = verdict.residual_norm > _EXPLOSION * self._first.residual_norm
        return Stall.DIVERGED if exploded else None
