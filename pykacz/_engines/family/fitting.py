"""The engines of extended Kaczmarz and coordinate descent, which also fit a noisy b."""

import math
from collections.abc import Callable

import numpy as np

from ..._kernels.interface.control import Exit, Monitor
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Evidence, Goal, IdleEngine
from .adjoint import column_system
from .engine import REFRESH_POWER, SteppingEngine
from .parts import Parts
from .stepper import Stepper

PartsFor = Callable[[System], Parts | None]
# The next look is aimed this far beyond the goal, so that it is seldom just short of it.
_MARGIN = 0.8


class FittingEngine(SteppingEngine):
    """Its kernel knows neither ‖r‖ nor ‖Aᴴr‖, but has an estimate that falls with their distance
    from their limits. So the engine looks at the true ones whenever the estimate has fallen by as
    much as they still had to at the last look.
    """

    def __init__(self, system: System, goal: Goal, columns: System, fit: Array) -> None:
        """The steps on `columns` move `fit`, which is an x of coordinate descent."""
        self._system, self._goal, self._fit = system, goal, fit
        self._u = -system.residual_of(fit)
        self._column_equations = system.problem.backend.Equations(
            columns.problem.rows.kernel, self._u, columns.b, 0.0, None
        )
        longest_column = math.sqrt(columns.problem.rows.weights.max())
        self.matrix_norm = max(system.problem.norm_lower_bound, longest_column)
        self._most_gradient = self._shortfall = self._gradient = math.inf
        self._look_at = 1e300  # as soon as there is an estimate

    def _column_stepper(self, columns: System, parts: Parts) -> Stepper:
        equations = self._column_equations
        return Stepper(columns, parts, self._goal, equations, self._u, self._fit, True)

    def _look(self) -> Exit:
        system, problem, thresholds = self._system, self._system.problem, self._goal.thresholds
        r, gradient = system.linearised(self._x)
        np.negative(r if self._fit is self._x else system.residual(self._fit), out=self._u)
        for each in self._steppers:
            each.kernel.refresh()
        norm, self._gradient = problem.norm(r), problem.norm(gradient)
        wanted = min(thresholds.slope * self.matrix_norm * norm, self._most_gradient)
        before = self._shortfall
        self._shortfall = min(_ratio(norm, self._goal.residual), _ratio(self._gradient, wanted))
        if 2 * self._shortfall > before:
            for each in self._steppers:
                each.lengthen_window()
        self._aim()
        if not norm < math.inf or norm <= self._goal.residual:
            return Exit.TARGET
        return Exit.STATIONARY if self._shortfall <= 1 else Exit.RUNNING

    def _aim(self) -> None:
        fall = min(max(self._shortfall, 1), self._system.problem.epsilon**-REFRESH_POWER)
        # An estimate of 0 cannot fall, and then only the driver's checks bring further looks.
        self._look_at = min(_MARGIN * self.estimate / fall, 1e300) or -1.0
        self.target = self.estimate / self._shortfall if 0 < self._shortfall < math.inf else 0.0

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        monitor.target = self._look_at
        done, reason = self._steps(count, monitor)
        if reason != Exit.TARGET:
            return done, reason
        is_lost = not self.estimate < math.inf
        found = self._look() if self.estimate <= self._look_at else Exit.RUNNING
        return done, Exit.TARGET if monitor.tracks_error or is_lost else found

    def evidence(self) -> Evidence:
        return Evidence(self.matrix_norm)

    def resume(self, reason: Exit, ratio: float) -> None:
        self._look()

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._look()
        self._most_gradient = self._gradient / ratio
        self._shortfall = max(self._shortfall, ratio)
        self._aim()

    def progress(self) -> tuple[float, float]:
        self._look()
        return self._gradient, _ratio(self._gradient, self._shortfall)


def _ratio(value: float, limit: float) -> float:
    return value / limit if limit > 0 else math.inf


class CoordinateEngine(FittingEngine):
    def __init__(
        self, name: str, parts: Parts, system: System, columns: System, goal: Goal
    ) -> None:
        self._x = system.start()
        super().__init__(system, goal, columns, self._x)
        self._begin(name, self._column_stepper(columns, parts))
        self.leaves_rows_out = parts.leaves_rows_out(columns.problem.rows.weights)

    def caller_rows(self, rows: Array) -> Array:
        """They are columns, which are never split as the rows of a real x are."""
        return rows * self._system.problem.rows_per_equation


class ExtendedEngine(FittingEngine):
    """z is never stored. It is b − A·fit, since projecting z off a column is a step of coordinate
    descent on `fit`. So the rows' steps are on Ax = A·fit.
    """

    def __init__(
        self, name: str, parts: Parts, column_parts: PartsFor, system: System, goal: Goal
    ) -> None:
        problem = system.problem
        # The columns draw from a generator of their own, which needs no lock.
        columns = column_system(name, system, np.random.default_rng(system.rng.integers(2**63)))
        self._x, drawn = system.start(), column_parts(columns)
        super().__init__(system, goal, columns, np.zeros_like(self._x))
        equations = problem.backend.FittedEquations(problem.rows.kernel, self._x, self._fit)
        assert drawn
        steppers = (
            Stepper(system, parts, goal, equations, self._x),
            self._column_stepper(columns, drawn),
        )
        self._begin(name, *steppers)
        self.leaves_rows_out = parts.leaves_rows_out(problem.rows.weights)
        self._kernel.extend(steppers[1].kernel, 1 / self.matrix_norm)


class _NothingToTake(IdleEngine):
    """If A is zero, every x is a least-squares solution."""

    def evidence(self) -> Evidence:
        return Evidence()


def coordinate_engine(name: str, parts_for: PartsFor, system: System, goal: Goal) -> Engine:
    columns = column_system(name, system, system.rng)
    if parts := parts_for(columns):
        return CoordinateEngine(name, parts, system, columns, goal)
    return _NothingToTake(name, system)


def extended_engine(
    name: str, parts: Parts | None, column_parts: PartsFor, system: System, goal: Goal
) -> Engine:
    if parts:
        return ExtendedEngine(name, parts, column_parts, system, goal)
    return _NothingToTake(name, system)
