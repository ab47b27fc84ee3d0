"""The engines that minimise ‖b − Ax‖² + damp²‖x‖², without and with bounds."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.problem import Operator
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Goal, Iteration

_MOST_HALVINGS = 60
_PYTHON_SECONDS_PER_ITERATION = 6e-5


def least_squares_engine(system: System, goal: Goal, x: Array) -> Engine:
    """An engine that moves `x` in place."""
    return (ConjugateEngine if system.lower is None else ProjectedEngine)(system, goal, x)


def _rough_frobenius(operator: Operator) -> float:
    """From a sample of rows, so that a solve needs no pass for it."""
    total = sum(operator.sample) * operator.m / max(len(operator.sample), 1)
    return math.sqrt(operator.group.add(None, total)[0])


class ConjugateEngine(Engine):
    name = "cgls"
    restarts_at_checks = True
    iteration = Iteration.PASS

    def __init__(self, system: System, goal: Goal, x: Array) -> None:
        operator = system.operator
        self._x, self._damped = x, bool(operator.damp)
        self._floor = 0.5 * operator.epsilon * system.b_norm
        self.step_seconds = 2 * (operator.pass_seconds + operator.backend.STEP_OVERHEAD)
        self.target = goal.gradient if self._damped else goal.residual
        self._kernel = operator.backend.ConjugateGradients(
            operator.kernel, x, system.b, operator.damp, _rough_frobenius(operator), operator.group
        )
        self._kernel.least_squares_tolerance = 0.0 if self._damped else goal.least_squares
        self._kernel.restart(is_zero(x), self._floor)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        if self._kernel.gradient2 == 0:
            return 0, Exit.EXHAUSTED
        monitor.target = self.target
        done, reason = self._kernel.advance(count, monitor)
        return done, Exit(reason)

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return math.sqrt(self._kernel.gradient2 if self._damped else self._kernel.residual2)

    def least_squares_norm(self) -> float | None:
        return self._kernel.matrix_norm if self._kernel.stationary else None

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason:
            self._kernel.restart(False, self._floor)


class ProjectedEngine(Engine):
    """Conjugate gradients over the unknowns that no bound holds, with each step clipped.

    While the same bounds hold this is CGLS. A clipped step is halved until it lowers the objective.
    """

    name = "projected-cgls"
    restarts_at_checks = True
    iteration = Iteration.PASS

    def __init__(self, system: System, goal: Goal, x: Array) -> None:
        operator = system.operator
        self._system, self._x, self._tolerance = system, x, goal.least_squares
        self._backend, self._damp2 = operator.backend, operator.damp**2
        self._r = np.empty_like(system.b)
        self._noise = operator.epsilon * _rough_frobenius(operator)
        self._floor = 0.5 * operator.epsilon * system.b_norm
        self._matrix_norm, self._stationary = 0.0, False
        self.step_seconds = 3 * operator.pass_seconds + _PYTHON_SECONDS_PER_ITERATION
        self.target = goal.gradient if self._damp2 else goal.residual
        self._descent, self._residual2 = self._evaluate(x)
        self._free = self._direction = system.feasible(x, self._descent)

    def _evaluate(self, x: Array) -> tuple[Array, float]:
        descent = np.empty_like(x)
        residual2 = self._system.operator.kernel.normal(x, self._system.b, self._r, descent)
        if self._damp2:
            self._backend.add_scaled(descent, -self._damp2, x)
        return descent, residual2

    def _step(self) -> float:
        """Returns the decrease of the objective, which is 0 if there was none to be had."""
        system, inner, p = self._system, self._backend.inner, self._direction
        length2 = self._backend.norm2(p)
        curvature = system.operator.kernel.residual(p, np.zeros_like(self._r), self._r)
        curvature += self._damp2 * length2
        if not (0 < curvature < math.inf and length2 > 0):
            return 0.0
        self._matrix_norm = max(self._matrix_norm, math.sqrt(curvature / length2))
        alpha = inner(p, self._descent) / curvature
        for _ in range(_MOST_HALVINGS):
            trial = np.clip(self._x + alpha * p, system.lower, system.upper)
            move = trial - self._x
            descent, residual2 = self._evaluate(trial)
            # Exact for a quadratic, and free of the cancellation in a difference of objectives.
            slope = inner(move, self._descent)
            decrease = slope + inner(move, descent)
            if decrease > 0.1 * slope > 0:
                self._x[:], self._descent, self._residual2 = trial, descent, residual2
                self._turn()
                return decrease
            if not move.any():
                break
            alpha /= 2
        return 0.0

    def _turn(self) -> None:
        """The next direction, by Polak and Ribière's formula, which restarts by itself."""
        system, inner = self._system, self._backend.inner
        previous, free = self._free, system.feasible(self._x, self._descent)
        beta = max(0.0, inner(free, free - previous) / self._backend.norm2(previous))
        direction = system.feasible(self._x, np.where(free, free + beta * self._direction, 0))
        descends = inner(direction, free) > 0.1 * self._backend.norm2(free)
        self._free, self._direction = free, direction if descends else free

    def _exit_reason(self, decrease: float) -> Exit:
        residual, gradient = math.sqrt(self._residual2), math.sqrt(self._backend.norm2(self._free))
        if self.estimate <= self.target:
            return Exit.TARGET
        if not (decrease and gradient > self._noise * residual and residual > self._floor):
            self._stationary, self._direction = True, self._free
            return Exit.EXHAUSTED
        self._stationary = (
            not self._damp2
            and gradient <= self._tolerance * self._matrix_norm * residual
            and decrease <= 0.01 * self._tolerance * self._residual2
        )
        return Exit.TARGET if self._stationary else Exit.RUNNING

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        if not self._free.any():
            self._stationary = True
            return 0, Exit.EXHAUSTED
        for done in range(1, count + 1):
            if (reason := self._exit_reason(self._step())) or monitor.late():
                return done, reason
        return count, Exit.RUNNING

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return math.sqrt(self._backend.norm2(self._free) if self._damp2 else self._residual2)

    def least_squares_norm(self) -> float | None:
        return self._matrix_norm if self._stationary else None
