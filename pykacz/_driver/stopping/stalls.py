"""The evidence on which a run that cannot converge ends by itself.

All of it is counted in iterations and nominal costs, never read from the clock, so a run ends at
the same iterate on a busy machine.
"""

import enum
import math
from collections.abc import Callable

import numpy as np

from ..._engines.base import Engine, Iteration
from ..._input.request import Request
from ..._kernels.interface.control import Exit
from ..._methods import Method
from ..._problem.system import System
from ..._result import Status
from ..._support import Array
from ..._support.scaling import is_zero
from .criteria import Criterion, Verdict

LARGEST_RESIDUAL = 1e150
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


def _default_maxiter(kind: Iteration, engine: Engine, system: System) -> int:
    step_seconds = max(engine.step_seconds, 1e-8)
    if kind != Iteration.PASS:
        return int(max(_ROW_METHOD_SECONDS / step_seconds, _ROW_METHOD_EPOCHS * engine.epoch))
    rank = min(system.problem.total_rows, system.problem.n)
    affordable = min(_PASS_METHOD_SECONDS / step_seconds, _PASSES_PER_UNKNOWN.stop * rank)
    return 1000 + int(max(affordable, _PASSES_PER_UNKNOWN.start * rank))


class Stalls:
    """Says why a run that has not converged must end, if it must.

    A method that needs an exact solution meets a checkpoint each time that its iterations have
    doubled. A plateau may be an inconsistent system or an ill-conditioned one, and the iterates
    cannot tell which. `least_squares(seconds)` goes on with the default solver for that nominal
    time, and returns how it has ended, if it has.
    """

    def __init__(
        self,
        method: Method,
        system: System,
        request: Request,
        criterion: Criterion,
        engine: Engine,
        first: Verdict,
        least_squares: Callable[[float], Status | None],
    ) -> None:
        self._method, self._system, self._criterion, self._engine = (
            method,
            system,
            criterion,
            engine,
        )
        self._first, self._least_squares, kind = first, least_squares, method._iteration
        self._is_fixed_count, self._has_own_limit = request.fixed_count, bool(request.maxiter)
        self.maxiter = self.next_check = request.maxiter or _default_maxiter(kind, engine, system)
        self._best: list[float] = []  # the least measure so far, at each checkpoint
        # A fixed count has no stall to find, but a kept residual has to be refreshed.
        if kind != Iteration.PASS and (method._is_greedy or not request.fixed_count):
            least = _LEAST_FIRST_CHECKPOINT if kind == Iteration.ROW else 0
            self.next_check = min(max(_FIRST_CHECKPOINT_EPOCHS * engine.epoch, least), self.maxiter)
        self.forget_restarts()

    def forget_restarts(self) -> None:
        self._best_at_restart, self._fruitless, self._restarted_at = math.inf, 0, 0

    def ending(
        self, iteration: int, x: Array, verdict: Verdict, reason: Exit
    ) -> Status | Stall | None:
        system, stall = self._system, None
        if not verdict.residual_norm < LARGEST_RESIDUAL:
            in_range = system.x_exponent and np.isfinite(x).all()
            return Stall.OUT_OF_RANGE if in_range else Stall.DIVERGED
        if self._criterion.fails_by_range(x):
            return Stall.OUT_OF_RANGE
        if iteration >= self.maxiter:
            return Status.MAX_ITER
        if verdict.unproven_by and system.problem.inexact_adjoint and not self._is_fixed_count:
            return Stall.UNPROVEN  # x has settled, and no further iteration would bring a proof
        is_false_alarm = reason and self._engine.restarts_at_checks and not verdict.unproven_by
        if reason == Exit.EXHAUSTED or is_false_alarm:
            stall = self._at_restart(iteration, x, verdict)
        if not stall and iteration >= self.next_check:
            self.next_check = min(2 * iteration, self.maxiter)
            stall = None if self._is_fixed_count else self._at_checkpoint(iteration, x, verdict)
        if stall and system.x_exponent and is_zero(system.representable(x)) and not is_zero(x):
            return Stall.OUT_OF_RANGE
        return stall

    def _at_restart(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        """The engine can do no more from what it knew, and has to start again from x."""
        has_moved, self._restarted_at = iteration > self._restarted_at, iteration
        if has_moved and not self._is_fixed_count:
            has_gained = verdict.measure < _GAIN * self._best_at_restart
            self._fruitless = 0 if has_gained else self._fruitless + 1
            self._best_at_restart = min(self._best_at_restart, verdict.measure)
        if has_moved and self._fruitless < _MOST_FRUITLESS_RESTARTS:
            return None
        if self._method._minimises or self._method._fits_noisy_b:
            is_unproven = verdict.unproven_by and not self._is_fixed_count
            return Stall.UNPROVEN if is_unproven else Stall.PRECISION
        return Stall.PRECISION if self._criterion.is_rounding(x, verdict) else Stall.INCONSISTENT

    def _at_checkpoint(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        best, falling = self._best, verdict
        if not self._criterion.error_target >= 0 and (progress := self._engine.progress()):
            falling = verdict._replace(measure=progress[0], tolerance=progress[1])
        previous = best[-1] if best else self._first.measure
        best.append(min([falling.measure, *best[-1:]]))
        if not best[-1] < _GAIN * previous and (stall := self._cause(iteration, x, verdict)):
            return stall
        if not self._has_own_limit and len(best) > 3 and iteration > self.maxiter / 100:
            # At the rate of the last three quarters of the run, and with room for a misjudgement.
            rate = math.log(best[-3] / best[-1]) / (0.75 * iteration) if best[-1] else 0
            floor = self._system.problem.epsilon * best[0]
            left = max(best[-1] / max(falling.tolerance, floor), verdict.unproven_by, 1)
            if 4 * self.maxiter * rate < math.log(left):
                return Stall.SLOW
        return None

    def _cause(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        """Of a plateau, if it is there to stay."""
        system, criterion, engine, best = self._system, self._criterion, self._engine, self._best
        if criterion.is_rounding(x, verdict) or criterion.is_out_of_reach(x, verdict):
            return Stall.PRECISION
        if engine.leaves_rows_out and engine.estimate <= system.rounding_level(x):
            return Stall.LEFT_OUT
        if self._method._fits_noisy_b:
            return self._cause_while_fitting(x, verdict)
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

    def _cause_while_fitting(self, x: Array, verdict: Verdict) -> Stall | None:
        """For a method that takes an inconsistent system in its stride."""
        system, progress = self._system, self._engine.progress()
        if progress and progress[0] <= system.problem.frobenius * system.rounding_level(x) / 10:
            return Stall.PRECISION
        if self._engine.leaves_rows_out and len(self._best) > 3:
            return None if self._best[-1] < _GAIN * self._best[-4] else Stall.LEFT_OUT
        exploded = verdict.residual_norm > _EXPLOSION * self._first.residual_norm
        return Stall.DIVERGED if exploded else None
