"""Decides when a run that has not converged must give up, and for which reason.

The decisions rest on iteration counts and estimated seconds, never on the clock. So a run ends at
the same iterate on a busy machine as on an idle one.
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

# Beyond this norm, ‖r‖² is close to overflow, and the run has diverged.
LARGEST_RESIDUAL = 1e150

# The other constants trade patience: giving up on a run that would have converged, against spending
# time on one that never will. No benchmark measures that. tests/engines/test_solutions.py and
# tests/driver/stopping/test_advice.py have runs of both kinds.
#
# The default maxiter of a row or block method allows this many estimated seconds, and at least this
# many epochs. Larger values are more patient.
_ROW_METHOD_SECONDS = 300
_ROW_METHOD_LEAST_EPOCHS = 1000
# The default maxiter of a method that takes a pass in each iteration allows this many estimated
# seconds, kept within these multiples of min(m, n), plus the extra iterations. Larger values are
# more patient.
_PASS_METHOD_SECONDS = 30
_LEAST_ITERATIONS_PER_RANK = 4
_MOST_ITERATIONS_PER_RANK = 1000
_PASS_METHOD_EXTRA_ITERATIONS = 1000
# The first checkpoint comes after this many epochs, and for single rows after at least this many
# iterations. An earlier one notices a stall sooner, but adds checks to short runs.
_FIRST_CHECKPOINT_EPOCHS = 8
_FIRST_CHECKPOINT_LEAST_ITERATIONS = 256
# A measure has improved if it is below this fraction of the best before. Larger is more patient.
_IMPROVEMENT_RATIO = 0.9
# A run ends after this many restarts in a row without improvement. Larger is more patient.
_MOST_FRUITLESS_RESTARTS = 3
# A run is too slow if, at its recent rate, it would need over this many times maxiter. That is
# judged only after maxiter / _SLOWNESS_CHECK_DIVISOR iterations. A larger margin and a smaller
# divisor are more patient.
_SLOWNESS_MARGIN = 4
_SLOWNESS_CHECK_DIVISOR = 100
# At a plateau, the default solver may spend this multiple of the run's cost to find out whether the
# system is inconsistent. The second value applies if ‖r‖ is no smaller than at the start. Larger
# values find out sooner, and waste more time on a consistent system.
_PROBE_COST_RATIO = 0.5
_PROBE_COST_RATIO_IF_WORSE = 4
# A run has diverged if ‖r‖ is this many times the first ‖r‖. Larger is more patient.
_DIVERGENCE_RATIO = 1e8


class Stall(enum.Enum):
    """Why a run gave up. The caller sees `Status.STALLED`, and a message for the reason."""

    PRECISION = enum.auto()  # rounding errors keep x from the tolerance
    UNPROVEN = enum.auto()  # the gradient is small, but there is no proof of the promise
    INCONSISTENT = enum.auto()  # the method needs an exact solution, and there is none
    LEFT_OUT = enum.auto()  # the caller's options exclude rows that are needed
    FLAT = enum.auto()  # the quantile method has stopped improving
    SLOW = enum.auto()  # at its rate, the run would not converge within the default maxiter
    ABOVE_NOISE = enum.auto()  # with stop="noise", no iterate came near the guide's x
    DIVERGED = enum.auto()  # ‖r‖ has grown hugely, or is not finite
    OUT_OF_RANGE = enum.auto()  # x overflows or underflows in the caller's units


def _default_maxiter(kind: Iteration, engine: Engine, system: System) -> int:
    """Return the iteration limit for a call without `maxiter`."""
    step_seconds = max(engine.step_seconds, 1e-8)
    if kind != Iteration.PASS:
        return int(max(_ROW_METHOD_SECONDS / step_seconds, _ROW_METHOD_LEAST_EPOCHS * engine.epoch))
    rank = min(system.problem.total_rows, system.problem.n)
    affordable = min(_PASS_METHOD_SECONDS / step_seconds, _MOST_ITERATIONS_PER_RANK * rank)
    return _PASS_METHOD_EXTRA_ITERATIONS + int(max(affordable, _LEAST_ITERATIONS_PER_RANK * rank))


class StallDetector:
    """Follows the failed checks of one run, and says when the run must end.

    A stall can show at two kinds of event:

    - A restart: the engine can do no more with its recurrences, and starts again from x. Several
      restarts in a row without improvement end the run.
    - A checkpoint: a row or block method is checked each time that its iteration count has doubled.
      `next_check` is the iteration of the next checkpoint. No improvement since the last checkpoint
      is a plateau.

    A plateau may come from an inconsistent system or from an ill-conditioned one, and the iterates
    cannot tell which. So `probe(seconds)` advances the default solver on the same system for that
    many estimated seconds. It returns the solver's status, or None if the solver has not ended yet.
    """

    def __init__(
        self,
        method: Method,
        system: System,
        request: Request,
        criterion: Criterion,
        engine: Engine,
        first: Verdict,
        probe: Callable[[float], Status | None],
    ) -> None:
        self._method, self._system, self._criterion, self._engine = (
            method,
            system,
            criterion,
            engine,
        )
        self._first, self._probe, kind = first, probe, method._iteration
        self._is_fixed_count, self._has_callers_maxiter = request.fixed_count, bool(request.maxiter)
        self.maxiter = self.next_check = request.maxiter or _default_maxiter(kind, engine, system)
        self._best: list[float] = []  # the least measure so far, at each checkpoint
        # A run with a fixed count never stalls at a checkpoint. A greedy one still gets
        # checkpoints, because they refresh the residual that it updates by recurrence.
        if kind != Iteration.PASS and (method._is_greedy or not request.fixed_count):
            least = _FIRST_CHECKPOINT_LEAST_ITERATIONS if kind == Iteration.ROW else 0
            self.next_check = min(max(_FIRST_CHECKPOINT_EPOCHS * engine.epoch, least), self.maxiter)
        self.forget_restarts()

    def forget_restarts(self) -> None:
        self._best_at_restart, self._fruitless, self._restarted_at = math.inf, 0, 0

    def ending(
        self, iteration: int, x: Array, verdict: Verdict, reason: Exit
    ) -> Status | Stall | None:
        """Return why the run must end after this failed check, or None if it may go on."""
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
        # In a false alarm, the engine's recurrences met their thresholds but the true x did not.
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
        """Count a restart. Return a stall if the engine has not moved, or restarts do not help."""
        has_moved, self._restarted_at = iteration > self._restarted_at, iteration
        if has_moved and not self._is_fixed_count:
            has_gained = verdict.measure < _IMPROVEMENT_RATIO * self._best_at_restart
            self._fruitless = 0 if has_gained else self._fruitless + 1
            self._best_at_restart = min(self._best_at_restart, verdict.measure)
        if has_moved and self._fruitless < _MOST_FRUITLESS_RESTARTS:
            return None
        if self._method._finds_least_squares:
            is_unproven = verdict.unproven_by and not self._is_fixed_count
            return Stall.UNPROVEN if is_unproven else Stall.PRECISION
        return Stall.PRECISION if self._criterion.is_rounding(x, verdict) else Stall.INCONSISTENT

    def _at_checkpoint(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        """Record the measure. Return a stall for a lasting plateau, or for too slow a fall."""
        best, falling = self._best, verdict
        # On noisy data ‖r‖ cannot fall to 0, so prefer the engine's own measure if it has one.
        if not self._criterion.error_target >= 0 and (progress := self._engine.progress()):
            falling = verdict._replace(measure=progress[0], tolerance=progress[1])
        previous = best[-1] if best else self._first.measure
        best.append(min([falling.measure, *best[-1:]]))
        if not best[-1] < _IMPROVEMENT_RATIO * previous and (
            stall := self._cause_of_plateau(iteration, x, verdict)
        ):
            return stall
        has_run_long = len(best) > 3 and iteration > self.maxiter / _SLOWNESS_CHECK_DIVISOR
        if has_run_long and not self._has_callers_maxiter:
            # best[-3] is from a quarter of the way, so this is the rate of the last three quarters
            # of the run. `left` is the factor by which the measure must still fall.
            rate = math.log(best[-3] / best[-1]) / (0.75 * iteration) if best[-1] else 0
            floor = self._system.problem.epsilon * best[0]
            left = max(best[-1] / max(falling.tolerance, floor), verdict.unproven_by, 1)
            if _SLOWNESS_MARGIN * self.maxiter * rate < math.log(left):
                return Stall.SLOW
        return None

    def _cause_of_plateau(self, iteration: int, x: Array, verdict: Verdict) -> Stall | None:
        """Return the cause of a plateau that will last, or None if the run may yet get past it."""
        system, criterion, engine, best = self._system, self._criterion, self._engine, self._best
        if criterion.is_rounding(x, verdict) or criterion.is_out_of_reach(x, verdict):
            return Stall.PRECISION
        if engine.leaves_rows_out and engine.estimate <= system.rounding_level(x):
            return Stall.LEFT_OUT
        if self._method._finds_least_squares and not self._method._needs_only_products:
            return self._cause_of_least_squares_plateau(x, verdict)
        if criterion.ignores_outliers:
            return (
                Stall.FLAT
                if len(best) > 3 and not best[-1] < _IMPROVEMENT_RATIO * best[-4]
                else None
            )
        if system.problem.damp:
            return None  # every damped system has an exact solution
        has_gained = verdict.residual_norm < self._first.residual_norm
        ratio = _PROBE_COST_RATIO if has_gained else _PROBE_COST_RATIO_IF_WORSE
        if self._probe(ratio * iteration * engine.step_seconds) == Status.LEAST_SQUARES:
            return Stall.INCONSISTENT
        exploded = verdict.residual_norm > _DIVERGENCE_RATIO * self._first.residual_norm
        return Stall.DIVERGED if exploded else None

    def _cause_of_least_squares_plateau(self, x: Array, verdict: Verdict) -> Stall | None:
        """As `_cause_of_plateau`, for a row method such as REK that needs no exact solution."""
        system, progress = self._system, self._engine.progress()
        if progress and progress[0] <= system.problem.frobenius * system.rounding_level(x) / 10:
            return Stall.PRECISION
        if self._engine.leaves_rows_out and len(self._best) > 3:
            return None if self._best[-1] < _IMPROVEMENT_RATIO * self._best[-4] else Stall.LEFT_OUT
        exploded = verdict.residual_norm > _DIVERGENCE_RATIO * self._first.residual_norm
        return Stall.DIVERGED if exploded else None
