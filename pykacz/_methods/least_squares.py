"""The methods that minimise the objective, whether or not the system is consistent."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._engines.auto.direct_start import DirectStart, direct_start
from .._engines.auto.executor import Executor
from .._engines.auto.facts import Facts
from .._engines.auto.plan import is_ill_posed
from .._engines.auto.wishes import Wishes
from .._engines.base import DEFAULT_TOLERANCE, Engine, Goal, Iteration
from .._engines.least_squares.conjugate import ConjugateEngine
from .._engines.least_squares.inequalities import InequalityNewtonEngine
from .._input.request import Request
from .._input.scalars import flag
from .._input.settings import Settings
from .._problem.deadline import Deadline
from .._problem.factors.simple import requested_preconditioner
from .._problem.interval_system import IntervalSystem
from .._problem.problem import Problem
from .._problem.system import System
from .base import Method


class LeastSquaresMethod(Method):
    _iteration = Iteration.PASS
    _finds_least_squares = _needs_only_products = _shares_passes = _stops_at_noise = True

    def _first_name(self, request: Request) -> str:
        return "cgls" if request.sides is None else InequalityNewtonEngine.name

    def _resumes(self, is_damped: bool) -> bool:
        return True

    def _across_processes(self, is_named: bool) -> Method:
        return self


@dataclasses.dataclass(frozen=True)
class CGLS(LeastSquaresMethod):
    """Conjugate gradients for least squares. Its name is "cgls".

    In exact arithmetic it has the same iterates as SciPy's ``lsqr``. An iteration is one pass over
    A. Unlike `Auto`, it never changes to another algorithm, and has no preconditioner unless `M`
    gives one.
    """

    _name = "cgls"

    def _engine(self, system: System, goal: Goal) -> Engine:
        return ConjugateEngine(
            system, goal, system.start(), requested_preconditioner(system.problem)
        )


@dataclasses.dataclass(frozen=True)
class Auto(LeastSquaresMethod):
    """The default method, which chooses among sweeps, conjugate gradients and factorisations.

    It estimates from the size and structure of A what a factorisation would cost. If that is
    little, it factors at once. Otherwise it iterates, and turns to the factorisation only if
    iterating takes too long. The choice rests on operation counts and never on the clock, so a
    solve is repeatable. ``print(result.plan)`` shows what ran, and why.

    Parameters
    ----------
    ill_posed : bool, optional
        Whether A is like a blur or a tomographic scan, whose exact solution is mostly amplified
        noise. For such an A the solver begins with plain iterations, which fit the smooth part of x
        first, and its factorisations are regularised. By default this is guessed from A. Set it if
        `Result.plan` shows that the guess was wrong.
    """

    ill_posed: bool | None = None
    _name = "auto"
    _takes_bounds = _takes_interval = True

    def __post_init__(self) -> None:
        if self.ill_posed is not None:
            self._set("ill_posed", flag("ill_posed", self.ill_posed))

    def _engine(self, system: System, goal: Goal) -> Engine:
        if isinstance(system, IntervalSystem):
            return InequalityNewtonEngine(system, goal)
        wishes = Wishes(
            goal.tolerance,
            goal.maxiter,
            goal.is_fixed_count,
            goal.stops_at_noise,
            system.x0 is not None,
            *_bounds(system.lower, system.upper),
            goal.columns,
            goal.reserved_memory,
            self.ill_posed,
        )
        return Executor(system, goal, wishes)

    def _direct_start(
        self, problem: Problem, request: Request, deadline: Deadline, reserved_memory: float
    ) -> DirectStart | None:
        if request.sides is not None:
            return None
        if request.stop_on_error or (request.has_bounds and request.count == 1):
            return None
        wishes = Wishes(
            # b is not known here, and beside a small b any atol is a loose tolerance.
            math.inf if request.atol else request.rtol,
            math.inf if request.maxiter is None else request.maxiter,
            request.fixed_count,
            request.stop_on_noise,
            request.x0 is not None,
            *_bounds(request.lower, request.upper),
            request.count,
            reserved_memory,
            self.ill_posed,
        )
        return direct_start(Facts(problem, deadline), wishes)

    def _heeds_rest(self, system: System, request: Request) -> bool:
        """True, unless A is ill-posed and the tolerance is loose.

        For an image, a loose tolerance stands for the noise level. Applying it to only a part of b
        would tighten it, and so fit the noise.
        """
        if request.rtol <= DEFAULT_TOLERANCE:
            return True
        facts = Facts(system.problem, system.deadline)
        return not is_ill_posed(facts, Wishes(ill_posed=self.ill_posed))

    def _may_go_back(self, is_damped: bool) -> bool:
        # A damped run lowers its objective at every step, so its last iterate is its best.
        return not is_damped

    def _preconditions(self, settings: Settings) -> bool:
        return settings.may_precondition


def _bounds(lower: Any, upper: Any) -> tuple[bool, int]:
    """Whether any bound is finite, and how many unknowns are bounded without being fixed."""
    if lower is None:
        return False, 0
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    may_hold = np.atleast_2d(is_bounded & (lower < upper))
    return bool(is_bounded.any()), int(np.count_nonzero(may_hold.any(axis=0)))
