"""The methods that minimise the objective, whether or not the system is consistent."""

import dataclasses

from .._engines.base import Engine, Goal, Iteration
from .._engines.least_squares.auto import auto_engine
from .._engines.least_squares.unbounded import conjugate_gradients
from .._input.settings import Settings
from .._problem.system import System
from .base import Method


class LeastSquaresMethod(Method):
    _iteration = Iteration.PASS
    _minimises = _shares_passes = _stops_at_noise = True

    def _first_name(self) -> str:
        return "cgls"

    def _resumes(self, is_damped: bool) -> bool:
        return True

    def _across_processes(self, is_named: bool) -> Method:
        return self


@dataclasses.dataclass(frozen=True)
class CGLS(LeastSquaresMethod):
    """Conjugate gradients for least squares, with one pass over A an iteration."""

    _name = "cgls"

    def _engine(self, system: System, goal: Goal) -> Engine:
        return conjugate_gradients(system, goal, system.start())


@dataclasses.dataclass(frozen=True)
class Auto(LeastSquaresMethod):
    """Accelerated sweeps or conjugate gradients, and a factor of A once that would pay."""

    _name = "auto"
    _takes_bounds = True

    def _engine(self, system: System, goal: Goal) -> Engine:
        return auto_engine(system, goal)

    def _may_go_back(self, is_damped: bool) -> bool:
        return not is_damped  # a damped run lowers its objective, whatever its gradient does

    def _preconditions(self, settings: Settings) -> bool:
        return settings.may_precondition
