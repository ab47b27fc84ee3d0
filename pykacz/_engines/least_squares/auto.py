"""The default solver: accelerated sweeps where they pay, and otherwise conjugate gradients."""

import math

from ..._kernels.interface.control import Exit
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Goal
from ..sweeps.accelerated import AcceleratedSweeps
from .bounded.minimiser import bounded_minimiser
from .early_stopping import is_like_imaging, may_factor
from .phases import Phased
from .unbounded import unbounded_minimiser
from .when_to_factor import (
    is_plainly_hard,
    least_factor_seconds,
    least_factor_seconds_in_any_memory,
)
from .when_to_sweep import TRIAL_GAIN, sweep_plan

_FREE_SWEEPS, _ROUND_SECONDS = 3, 3e-5


def minimiser(system: System, goal: Goal, x: Array, spent: float = 0.0) -> Engine:
    """An engine that goes on from `x`, which it may overwrite, to the least objective."""
    if system.lower is None:
        return unbounded_minimiser(system, goal, x, spent)
    return bounded_minimiser(system, goal, x, spent)


def auto_engine(system: System, goal: Goal) -> Engine:
    patience, trial = sweep_plan(system, goal)
    if not patience:
        return minimiser(system, goal, system.start())
    problem = system.problem
    if system.lower is None and may_factor(problem, goal) and problem.shared(is_plainly_hard):
        return minimiser(system, goal, system.start(), math.inf)
    return SweepsFirst(system, goal, patience, trial)


class SweepsFirst(Phased):
    """Perhaps a trial of conjugate gradients, then sweeps while they pay, then the minimiser."""

    def __init__(self, system: System, goal: Goal, patience: int, trial: int) -> None:
        self._system, self._goal, self._patience, self._trial_left = system, goal, patience, trial
        self._is_sweeping = not trial
        self._before_sweeps: Array | None = None  # if that is not the start
        self._sweeps, x = 0, system.start()
        super().__init__(
            minimiser(system, goal, x) if trial else AcceleratedSweeps(system, goal, x, patience)
        )
        self._first_estimate = self.estimate

    def next_leg(self, count: int) -> tuple[Engine, int]:
        most = self._sweeps_left() if self._is_sweeping else self._trial_left
        if self._is_sweeping and not most:
            self._hand_over()
        return super().next_leg(min(count, most or count))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        reason = super().end_leg(done, reason)
        self._sweeps += done * self._is_sweeping
        if self._trial_left:
            self._trial_left = 0 if reason else self._trial_left - done
            slow = self.estimate > max(self._first_estimate / TRIAL_GAIN, self.target * TRIAL_GAIN)
            if slow and not (reason or self._trial_left):
                x, self._is_sweeping = self.solution(), True
                self._before_sweeps = x.copy()
                self._enter(AcceleratedSweeps(self._system, self._goal, x, self._patience))
        elif reason == Exit.EXHAUSTED and self._is_sweeping:
            self._hand_over()
            return Exit.TARGET if self.estimate <= self.target else Exit.RUNNING
        return reason

    def _sweeps_left(self) -> int:
        """More would cost more than a factor, however steadily they gain."""
        problem = self._system.problem
        if self._sweeps < _FREE_SWEEPS:
            return _FREE_SWEEPS - self._sweeps
        each = 3 * problem.pass_seconds + _ROUND_SECONDS
        seconds = problem.shared(least_factor_seconds_in_any_memory)
        if seconds <= self._sweeps * each:
            seconds = least_factor_seconds(problem) if may_factor(problem, self._goal) else math.inf
        return max(0, math.ceil(min(seconds / each, 2**62)) - self._sweeps)

    @property
    def _keeps_result(self) -> bool:
        """Whether to go on from the sweeps' best iterate, if they give up."""
        return not self._system.problem.shared(is_like_imaging)

    def _earlier(self) -> tuple[Array, float]:
        system = self._system
        x = system.start() if self._before_sweeps is None else self._before_sweeps
        return x, system.b_norm if is_zero(x) else system.residual_norm(x)

    def _hand_over(self) -> None:
        system, x = self._system, self.solution()
        del self._phase  # and its vectors
        earlier, earlier_residual = self._earlier()
        self._is_sweeping, self._before_sweeps = False, None
        spent = 3 * self._sweeps * system.problem.pass_seconds
        if self._keeps_result:
            self._enter(minimiser(system, self._goal, x, spent))
            # Noise in short rows can carry the sweeps further away than they began.
            if self.estimate <= earlier_residual:
                return
            del self._phase
        self._enter(minimiser(system, self._goal, earlier, spent))

    def best_solution(self) -> Array:
        x = super().best_solution()
        if not self._is_sweeping:
            return x
        earlier, earlier_residual = self._earlier()
        # Noise that the sweeps have magnified in an image hardly shows in its residual.
        gain = 1 if self._keeps_result else TRIAL_GAIN
        return x if gain * self._system.residual_norm(x) <= earlier_residual else earlier
