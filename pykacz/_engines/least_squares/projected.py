"""Conjugate gradients within bounds."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Evidence, Goal

_MOST_HALVINGS = 60
_PYTHON_SECONDS_PER_ITERATION = 6e-5


class ProjectedEngine(Engine):
    """Conjugate gradients over the unknowns that no bound holds, with each step clipped.

    While the same bounds hold this is CGLS. A clipped step is halved until it lowers the objective.
    """

    name = "projected-cgls"
    restarts_at_checks = True

    def __init__(self, system: System, goal: Goal, x: Array) -> None:
        problem = system.problem
        self._system, self._x, self._thresholds = system, x, goal.thresholds
        self._backend, self._damp2 = problem.backend, problem.damp**2
        self._r = np.empty_like(system.b)
        self._matrix_norm, self._reason = 0.0, Exit.RUNNING
        self.step_seconds = 3 * problem.pass_seconds + _PYTHON_SECONDS_PER_ITERATION
        self.target = goal.thresholds.gradient if self._damp2 else goal.residual
        self._descent, self._residual2 = self._evaluate(x)
        self._free = self._direction = system.feasible(x, self._descent)

    def _evaluate(self, x: Array) -> tuple[Array, float]:
        descent = np.empty_like(x)
        residual2 = self._system.problem.matrix.kernel.normal(x, self._system.b, self._r, descent)
        if self._damp2:
            self._backend.add_scaled(descent, -self._damp2, x)
        return descent, residual2

    def _step(self) -> float:
        """Returns the decrease of the objective, which is 0 if there was none to be had."""
        system, inner, p = self._system, self._backend.inner, self._direction
        length2 = self._backend.norm2(p)
        curvature = system.problem.matrix.kernel.residual(p, None, self._r)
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
        if not decrease:
            return Exit.EXHAUSTED
        residual2, gradient = max(self._residual2, 1e-300), self._gradient_norm
        slope = gradient / (self._matrix_norm * math.sqrt(residual2))
        return self._thresholds.reached(
            math.sqrt(self._residual2), gradient, slope, decrease / residual2
        )

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        done, self._reason = 0, Exit.RUNNING if self._free.any() else Exit.EXHAUSTED
        while done < count and not self._reason and not (done and monitor.late()):
            done, self._reason = done + 1, self._exit_reason(self._step())
        if self._reason == Exit.EXHAUSTED:
            self._direction = self._free
        return done, self._reason

    def solution(self) -> Array:
        return self._x

    @property
    def _gradient_norm(self) -> float:
        return math.sqrt(self._backend.norm2(self._free))

    @property
    def estimate(self) -> float:
        return self._gradient_norm if self._damp2 else math.sqrt(self._residual2)

    def evidence(self) -> Evidence | None:
        is_stationary = self._reason in (Exit.STATIONARY, Exit.EXHAUSTED)
        return Evidence(self._matrix_norm) if is_stationary else None

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._thresholds = self._thresholds._replace(gradient=self._gradient_norm / ratio)
