"""The engines of extended Kaczmarz and of coordinate descent, which solve least squares.

Both take steps on the columns of A. Such a step is a Kaczmarz step on Aᴴu = 0, where u = A·fit − b,
and it moves one entry of the vector `fit`: see `column_system`. In coordinate descent, `fit` is x
itself. An extended method also takes steps on the rows, which move x towards a solution of Ax =
A·fit.
"""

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
# The next check comes when the estimate is at this fraction of the value that should just meet the
# stopping test. A value nearer to 1 would waste passes on checks that narrowly fail. A smaller one
# would take more steps than the tolerance needs. No benchmark shows it, since the `family`
# benchmark runs these methods for a fixed count or to a known solution.
_CHECK_MARGIN = 0.8


class FittingEngine(SteppingEngine):
    """The base of both engines. It decides when to compute the true ‖r‖ and ‖Aᴴr‖.

    The kernel knows neither norm. It only has an estimate that falls as x converges. So a *check*
    computes both norms, and from them the *shortfall*: the factor by which one of them has yet to
    fall to meet the stopping test. The next check comes when the kernel's estimate has fallen by
    that factor.
    """

    def __init__(self, system: System, goal: Goal, columns: System, fit: Array) -> None:
        """`columns` is the system Aᴴu = 0, and the steps on it move `fit`."""
        self._system, self._goal, self._fit = system, goal, fit
        self._u = -system.read_only_residual(fit)
        self._column_equations = system.problem.backend.Equations(
            columns.problem.rows.kernel, self._u, columns.b, 0.0, None
        )
        longest_column = math.sqrt(columns.problem.rows.weights.max())
        self.matrix_norm = max(system.problem.norm_lower_bound, longest_column)
        self._most_gradient = self._shortfall = self._gradient = math.inf
        self._check_at = 1e300  # so the first check comes as soon as there is an estimate

    def _column_stepper(self, columns: System, parts: Parts) -> Stepper:
        """The stepper on Aᴴu = 0. Its unknown is u, and its coefficients add up in `fit`."""
        equations = self._column_equations
        return Stepper(columns, parts, self._goal, equations, self._u, self._fit, wants_only_y=True)

    def _check(self) -> Exit:
        """Compute the true norms, refresh the kernels, and tell whether x seems to be done."""
        system, problem, thresholds = self._system, self._system.problem, self._goal.thresholds
        r, gradient = system.linearised(self._x)
        np.negative(r if self._fit is self._x else system.residual(self._fit), out=self._u)
        for each in self._steppers:
            each.kernel.refresh()
        norm, self._gradient = problem.norm(r), problem.norm(gradient)
        wanted = min(thresholds.relative_gradient * self.matrix_norm * norm, self._most_gradient)
        before = self._shortfall
        self._shortfall = min(_ratio(norm, self._goal.residual), _ratio(self._gradient, wanted))
        # The shortfall has not even halved, so the estimate was too noisy.
        if 2 * self._shortfall > before:
            for each in self._steppers:
                each.lengthen_window()
        self._schedule_check()
        if not norm < math.inf or norm <= self._goal.residual:
            return Exit.TARGET
        return Exit.STATIONARY if self._shortfall <= 1 else Exit.RUNNING

    def _schedule_check(self) -> None:
        """Set the estimate at which the next check comes, and the one that should end the run."""
        fall = min(max(self._shortfall, 1), self._system.problem.epsilon**-REFRESH_POWER)
        # An estimate of 0 cannot fall further. Then −1 leaves all further checks to the driver.
        self._check_at = min(_CHECK_MARGIN * self.estimate / fall, 1e300) or -1.0
        self.target = self.estimate / self._shortfall if 0 < self._shortfall < math.inf else 0.0

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        monitor.target = self._check_at
        done, reason = self._take_steps(count, monitor)
        if reason != Exit.TARGET:
            return done, reason
        has_diverged = not self.estimate < math.inf
        found = self._check() if self.estimate <= self._check_at else Exit.RUNNING
        return done, Exit.TARGET if monitor.tracks_error or has_diverged else found

    def evidence(self) -> Evidence:
        return Evidence(self.matrix_norm)

    def resume(self, reason: Exit, ratio: float) -> None:
        self._check()

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._check()
        self._most_gradient = self._gradient / ratio
        self._shortfall = max(self._shortfall, ratio)
        self._schedule_check()

    def progress(self) -> tuple[float, float]:
        self._check()
        return self._gradient, _ratio(self._gradient, self._shortfall)


def _ratio(value: float, limit: float) -> float:
    return value / limit if limit > 0 else math.inf


class CoordinateEngine(FittingEngine):
    """Coordinate descent: the method's rule picks columns of A, and the step moves their xⱼ."""

    def __init__(
        self, name: str, parts: Parts, system: System, columns: System, goal: Goal
    ) -> None:
        self._x = system.start()
        super().__init__(system, goal, columns, self._x)
        self._begin(name, self._column_stepper(columns, parts))
        self.leaves_rows_out = parts.leaves_rows_out(columns.problem.rows.weights)

    def caller_rows(self, rows: Array) -> Array:
        """The "rows" of this method are columns of A, which have the caller's numbers already.

        For a real x and a complex A, the driver halves row numbers, because each row is split in
        two. Columns are not split, so they are doubled here to cancel that.
        """
        return rows * self._system.problem.rows_per_equation


class ExtendedEngine(FittingEngine):
    """Extended Kaczmarz: each iteration takes a step on a column, and then one on the rows.

    The published method keeps a vector z, projects it off a column, and steps on Ax = b − z. Here z
    is never stored. It equals b − A·fit, because projecting z off a column is a step of coordinate
    descent on `fit`. So the row steps are on Ax = A·fit.
    """

    def __init__(
        self, name: str, parts: Parts, column_parts: PartsFor, system: System, goal: Goal
    ) -> None:
        problem = system.problem
        # The column steps draw from a random generator of their own, which needs no lock.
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


class _ZeroMatrixEngine(IdleEngine):
    """For a method that has no row or column to use. If A is zero, every x minimises ‖r‖."""

    def evidence(self) -> Evidence:
        return Evidence()


def coordinate_engine(name: str, parts_for: PartsFor, system: System, goal: Goal) -> Engine:
    """The engine of `Coordinate(method)`. `parts_for` gives the method's parts on Aᴴu = 0."""
    columns = column_system(name, system, system.rng)
    if parts := parts_for(columns):
        return CoordinateEngine(name, parts, system, columns, goal)
    return _ZeroMatrixEngine(name, system)


def extended_engine(
    name: str, parts: Parts | None, column_parts: PartsFor, system: System, goal: Goal
) -> Engine:
    """The engine of `Extended(method)`. `column_parts` gives the parts of the column steps."""
    if parts:
        return ExtendedEngine(name, parts, column_parts, system, goal)
    return _ZeroMatrixEngine(name, system)
