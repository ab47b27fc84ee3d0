"""The engine of the composed methods that need an exact solution."""

import math

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._kernels.interface.family import Equations
from ..._problem.deadline import OutOfTime
from ..._problem.system import System
from ..._support.cached import cached_property
from ..base import Engine, Goal, IdleEngine, RowActionEngine
from ..damping import row_method_start
from .parts import Parts
from .stepper import Stepper

# A kept r drifts by the rounding errors of its largest values, so it is recomputed whenever it has
# shrunk by this power of the precision.
REFRESH_POWER = 0.4


class SteppingEngine(RowActionEngine):
    """The first of its steppers takes the iterations, and drives the others."""

    notes_x = True
    _steppers: tuple[Stepper, ...]

    def _begin(self, name: str, *steppers: Stepper) -> None:
        self.name, self._steppers, self._kernel = name, steppers, steppers[0].kernel
        self.epoch = max(each.epoch for each in steppers)
        self.step_seconds = sum(each.step_seconds for each in steppers)

    def next_leg(self, count: int) -> tuple[Engine, int]:
        return self, int(min(count, *(each.steps_before_review() for each in self._steppers)))

    def _steps(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        before = self._kernel.steps
        try:
            reason = Exit(self._kernel.advance(count, monitor))
        except OutOfTime:
            # The steps before the abandoned block still count, and the driver will see the time.
            reason = Exit.RUNNING
        return self._kernel.steps - before, reason

    @property
    def estimate(self) -> float:
        return self._kernel.estimate


def composed_engine(name: str, parts: Parts | None, system: System, goal: Goal) -> Engine:
    """`parts` is None if there is no row to take."""
    return ComposedEngine(name, parts, system, goal) if parts else IdleEngine(name, system)


class ComposedEngine(SteppingEngine):
    def __init__(self, name: str, parts: Parts, system: System, goal: Goal) -> None:
        problem, backend = system.problem, system.problem.backend
        self._system, self._parts, self.target = system, parts, goal.residual
        self._x, b = row_method_start(system)
        y = np.zeros_like(b) if problem.damp else None
        equations: Equations
        if system.sides is None:
            equations = backend.Equations(problem.rows.kernel, self._x, b, problem.damp, y)
        else:
            equations = backend.Inequalities(problem.rows.kernel, self._x, *system.sides)
        self._begin(name, Stepper(system, parts, goal, equations, self._x, y))
        self.keeps_residual = parts.is_greedy and not problem.damp
        self._refresh()

    def _refresh(self) -> None:
        self._kernel.refresh()
        share = self._system.problem.epsilon**REFRESH_POWER
        self._refresh_at = share * self.estimate if self._parts.is_greedy else 0.0

    @cached_property
    def leaves_rows_out(self) -> bool:  # type: ignore[override]
        return self._parts.leaves_rows_out(self._system.problem.rows.weights)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        monitor.target = max(self.target, self._refresh_at)
        done, reason = self._steps(count, monitor)
        if reason == Exit.TARGET and self.target < self.estimate <= self._refresh_at:
            self._refresh()
            if not monitor.tracks_error and self.estimate > self.target:
                return done, Exit.RUNNING
        return done, reason

    def resume(self, reason: Exit, ratio: float) -> None:
        self._refresh()
        if reason:
            self._steppers[0].lengthen_window()
        if not math.isclose(self.estimate, ratio * self.target, rel_tol=1e-3):
            super().resume(reason, ratio)
