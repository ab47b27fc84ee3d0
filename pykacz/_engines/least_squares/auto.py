"""The default solver: accelerated sweeps where they pay, and otherwise CGLS."""

from typing import NamedTuple

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.problem import Operator
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Goal, Iteration
from ..sweeps.accelerated import AcceleratedSweeps
from .conjugate import least_squares_engine

# The mean squared row norm over its lower decile, above which CG may suffer from the rows' scales.
_UNEVEN_ROWS = 8
# Rounds in which sweeps must halve their residuals. CG would be slow too on uneven rows.
_PATIENCE_IF_UNEVEN, _PATIENCE_IF_TALL = 8, 1
# Sweeps are serial, so the more threads CG has, the more nonzero rows for each unknown they need
# to keep up with it.
_TALL_PER_THREAD, _THREADS_THAT_COUNT = 0.75, range(2, 16)
# Below this, steering a round of sweeps costs more than several iterations of CG.
_LEAST_PASS_SECONDS = 1e-4
# Where sweeps are not sure to win, CG goes on if it gains this much in its first iterations, or
# has no more than this to go: a loose tolerance often stands for noise, which sweeps magnify.
_TRIAL_ITERATIONS, _TRIAL_GAIN = 2, 10


class Plan(NamedTuple):
    patience: int = 0  # of the sweeps; 0 if they are not to be tried
    trial: int = 0  # iterations of CG that come before them


def plan(operator: Operator) -> Plan:
    if operator.damp or operator.group.size > 1 or operator.backend.NAME != "compiled":
        return Plan()
    nonzero = sorted(filter(None, operator.sample))
    if not nonzero:
        return Plan()
    uneven = sum(nonzero) > _UNEVEN_ROWS * len(nonzero) * nonzero[len(nonzero) // 10]
    rows = operator.m * len(nonzero) / len(operator.sample)
    threads = min(max(operator.workers, _THREADS_THAT_COUNT.start), _THREADS_THAT_COUNT.stop)
    break_even = _TALL_PER_THREAD * threads * operator.n
    tall = rows >= break_even and operator.pass_seconds >= _LEAST_PASS_SECONDS
    if not (tall or uneven):
        return Plan()
    patience = _PATIENCE_IF_UNEVEN if uneven else _PATIENCE_IF_TALL
    return Plan(patience, 0 if tall and rows >= 2 * break_even else _TRIAL_ITERATIONS)


class AutoEngine(Engine):
    iteration = Iteration.PASS

    def __init__(self, system: System, goal: Goal) -> None:
        self._system, self._goal = system, goal
        self._patience, self._trial_left = system.operator.shared(plan)
        self._names: dict[str, None] = {}
        if self._patience and not self._trial_left:
            self._enter(AcceleratedSweeps(system, goal, system.start(), self._patience))
        else:
            self._enter(least_squares_engine(system, goal, system.start()))
        self._first_estimate = self.estimate
        self.step_seconds, self.target = self._phase.step_seconds, self._phase.target

    def _enter(self, phase: Engine) -> None:
        self._phase, self.restarts_at_checks = phase, phase.restarts_at_checks
        self._names[phase.name] = None
        self.name = "+".join(self._names)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        done, reason = self._phase.advance(min(count, self._trial_left or count), monitor)
        if self._trial_left:
            self._trial_left = 0 if reason else self._trial_left - done
            slow = self.estimate > max(
                self._first_estimate / _TRIAL_GAIN, self.target * _TRIAL_GAIN
            )
            if slow and not (reason or self._trial_left):
                x = self._phase.solution()
                self._enter(AcceleratedSweeps(self._system, self._goal, x, self._patience))
        elif reason == Exit.EXHAUSTED and isinstance(self._phase, AcceleratedSweeps):
            self._hand_over()
            return done, Exit.TARGET if self.estimate <= self.target else Exit.RUNNING
        return done, reason

    def _hand_over(self) -> None:
        system, x = self._system, self._phase.solution()
        del self._phase  # and its vectors
        start = system.start()
        start_residual = system.b_norm if is_zero(start) else system.residual_norm(start)
        self._enter(least_squares_engine(system, self._goal, x))
        # Noise in short rows can carry the sweeps further away than they began.
        if not self.estimate <= start_residual:
            del self._phase
            self._enter(least_squares_engine(system, self._goal, start))

    def solution(self) -> Array:
        return self._phase.solution()

    @property
    def estimate(self) -> float:
        return self._phase.estimate

    def least_squares_norm(self) -> float | None:
        return self._phase.least_squares_norm()

    def resume(self, reason: Exit, ratio: float) -> None:
        self._phase.resume(reason, ratio)
