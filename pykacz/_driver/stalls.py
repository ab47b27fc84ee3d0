"""The evidence on which a run that cannot converge ends by itself.

All of it is counted in iterations and nominal costs, never read from the clock, so a run ends at
the same iterate on a busy machine.
"""

import enum
import math

from .._engines.base import Engine, Goal, Iteration
from .._engines.least_squares.conjugate import least_squares_engine
from .._kernels.interface.control import Exit
from .._problem.system import System
from .._support import Array
from .criteria import Criterion, TrimmedCriterion, Verdict

_ROW_METHOD_SECONDS, _ROW_METHOD_EPOCHS = 300, 1000
_PASS_METHOD_SECONDS, _PASSES_PER_UNKNOWN = 30, range(4, 1000)
_FIRST_CHECKPOINT_EPOCHS, _LEAST_FIRST_CHECKPOINT = 8, 256
_GAIN = 0.9  # a measure that is not below this share of the best before has not improved
_MOST_FRUITLESS_RESTARTS = 3


class Stall(enum.Enum):
    PRECISION = enum.auto()
    INCONSISTENT = enum.auto()
    LEFT_OUT = enum.auto()
    FLAT = enum.auto()
    SLOW = enum.auto()
    DIVERGED = enum.auto()
    OUT_OF_RANGE = enum.auto()


def default_maxiter(engine: Engine, system: System) -> int:
    step_seconds = max(engine.step_seconds, 1e-8)
    if engine.iteration != Iteration.PASS:
        return int(max(_ROW_METHOD_SECONDS / step_seconds, _ROW_METHOD_EPOCHS * engine.epoch))
    rank = min(system.operator.total_rows, system.operator.n)
    affordable = min(_PASS_METHOD_SECONDS / step_seconds, _PASSES_PER_UNKNOWN.stop * rank)
    return 1000 + int(max(affordable, _PASSES_PER_UNKNOWN.start * rank))


class StallDetector:
    """Looks at a row method each time that its iterations have doubled.

    A plateau may be an inconsistent system or an ill-conditioned one, and the iterates cannot tell
    which. A short run of CGLS on a copy of x can.
    """

    def __init__(
        self, system: System, criterion: Criterion, engine: Engine, goal: Goal, limit: int | None
    ) -> None:
        """`limit` is the default maxiter; a run with its own is never ended for being slow."""
        self._system, self._criterion, self._engine = system, criterion, engine
        self._goal, self._limit = goal, limit
        self._best: list[float] = []
        self._best_at_restart, self._fruitless_restarts = math.inf, 0
        self._known_consistent = bool(system.operator.damp)
        self.checkpoint: float = math.inf
        if engine.iteration != Iteration.PASS:
            least = _LEAST_FIRST_CHECKPOINT if engine.iteration == Iteration.ROW else 0
            self.checkpoint = max(_FIRST_CHECKPOINT_EPOCHS * engine.epoch, least)

    def after_restart(self, x: Array, verdict: Verdict, moved: bool) -> Stall | None:
        """The engine can do no more from what it knew, and has to start again from x."""
        gained = verdict.measure < _GAIN * self._best_at_restart
        self._best_at_restart = min(self._best_at_restart, verdict.measure)
        self._fruitless_restarts = 0 if gained else self._fruitless_restarts + 1
        if moved and self._fruitless_restarts < _MOST_FRUITLESS_RESTARTS:
            return None
        if self._engine.iteration == Iteration.PASS or self._criterion.is_rounding(x, verdict):
            return Stall.PRECISION
        return Stall.INCONSISTENT

    def at_checkpoint(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        self.checkpoint = 2 * iteration
        best = self._best
        best.append(min([verdict.measure, *best[-1:]]))
        if len(best) > 1 and not best[-1] < _GAIN * best[-2]:
            if self._criterion.is_rounding(x, verdict):
                return Stall.PRECISION
            if (
                self._engine.leaves_rows_out
                and self._engine.estimate <= self._system.rounding_level(x)
            ):
                return Stall.LEFT_OUT
            if isinstance(self._criterion, TrimmedCriterion):
                if len(best) > 3 and not best[-1] < _GAIN * best[-4]:
                    return Stall.FLAT
            elif not self._known_consistent and self._proves_inconsistent(iteration, x):
                return Stall.INCONSISTENT
        if self._limit and len(best) > 3 and iteration > self._limit / 100:
            # At the rate of the last three quarters of the run, and with room for a misjudgement.
            rate = math.log(best[-3] / best[-1]) / (0.75 * iteration) if best[-1] else 0
            floor = self._system.operator.epsilon * best[0]
            if 4 * self._limit * rate < math.log(max(best[-1] / max(verdict.tolerance, floor), 1)):
                return Stall.SLOW
        return None

    def _proves_inconsistent(self, iteration: int, x: Array) -> bool:
        system, operator = self._system, self._system.operator
        reachable = max(self._goal.residual, system.rounding_level(x))
        goal = self._goal._replace(residual=reachable, least_squares=operator.epsilon**0.65)
        probe = least_squares_engine(system, goal, x.copy())
        # At most about half of what the run has cost, in slices that Ctrl-C can come between.
        passes = 50 + int(iteration * self._engine.step_seconds / (2 * probe.step_seconds))
        monitor, reason = operator.backend.Monitor(None, -1, False), Exit.RUNNING
        while passes > 0 and not reason:
            monitor.start(math.inf)
            done, reason = probe.advance(min(passes, 1 + int(0.05 / probe.step_seconds)), monitor)
            passes -= done
        self._known_consistent = probe.estimate <= reachable
        return bool(reason) and not self._known_consistent
