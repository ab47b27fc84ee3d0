"""The default solver within bounds: which of its iterations runs when."""

import math

import numpy as np

from ...._kernels.interface.control import Exit
from ...._problem.factors.simple import UnitColumns, asked_for
from ...._problem.problem import Problem
from ...._problem.system import System
from ...._support import Array
from ...base import Engine, Goal
from .. import early_stopping
from ..early_stopping import is_like_imaging, may_factor, may_have_amplified_noise
from ..phases import Phased
from ..unbounded import unbounded_minimiser
from .model import Model
from .newton import NewtonEngine, first_shift
from .projected import ProjectedEngine, iteration_seconds
from .when_to_finish import ModelCandidates

# Hardly any run is shorter than this, so a factor that costs less is made at once.
_SHORTEST_RUN, _FIRST_REVIEW, _REVIEW_GROWTH = 16, 4, 1.5
# A forecast can be wrong, so it counts for at most this many times the run so far.
_LONGEST_FORECAST = 8
# Unit columns are taken if the longest is this many times the lower decile, or else this late.
_SPREAD, _SPREAD_IN_AN_IMAGE, _LATE = 3, 30, 1000


def bounded_minimiser(system: System, goal: Goal, x: Array, spent: float = 0.0) -> Engine:
    """Goes on from `x`, which it may overwrite. `spent` is the nominal cost of the run so far."""
    assert system.lower is not None
    assert system.upper is not None
    if np.isinf(system.lower).all() and np.isinf(system.upper).all():
        return unbounded_minimiser(system, goal, x, spent)
    if may_factor(system.problem, goal) and _is_inside(system, x):
        return UnboundedFirst(system, goal, x, spent)
    return _projected_first(system, goal, x, spent)


def _is_inside(system: System, x: Array) -> bool:
    return bool((system.lower < x).all() and (x < system.upper).all())


def _projected_first(system: System, goal: Goal, x: Array, spent: float) -> Engine:
    if system.problem.m and may_factor(system.problem, goal):
        return Finishing(system, goal, x, spent)
    return ProjectedEngine(system, goal, x, asked_for(system.problem))


class UnboundedFirst(Phased):
    """Runs as if there were no bounds until x leaves them, so that idle bounds change nothing."""

    def __init__(self, system: System, goal: Goal, x: Array, spent: float) -> None:
        self._system, self._goal, self._spent = system, goal, spent
        self._inside: Array | None = x.copy()  # the last x that was seen within the bounds
        self._done, self._check_at = 0, 1
        super().__init__(unbounded_minimiser(system, goal, x, spent))

    def next_leg(self, count: int) -> tuple[Engine, int]:
        most = count if self._inside is None else self._check_at - self._done
        return super().next_leg(min(count, most))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        reason = super().end_leg(done, reason)
        if self._inside is None:
            return reason
        self._done += done
        if reason or self._done == self._check_at:
            self._check_at = math.ceil(_REVIEW_GROWTH * self._done + 0.5)
            if not _is_inside(self._system, x := self._phase.solution()):
                self._heed_bounds()
                return Exit.RUNNING
            self._inside[:] = x
        return reason

    def _heed_bounds(self) -> None:
        assert self._inside is not None
        x, self._inside, self.is_provisional = self._inside, None, False
        spent = self._spent + self._done * self.step_seconds
        del self._phase  # and its vectors
        self._enter(_projected_first(self._system, self._goal, x, spent))

    def _clipped(self, x: Array) -> Array:
        return x if self._inside is None else np.clip(x, self._system.lower, self._system.upper)

    def solution(self) -> Array:
        return self._clipped(super().solution())

    def best_solution(self) -> Array:
        return self._clipped(super().best_solution())


class Finishing(Phased):
    """The projected iteration, and Newton steps once the work ahead exceeds what they cost."""

    _phase: ProjectedEngine | NewtonEngine

    def __init__(self, system: System, goal: Goal, x: Array, spent: float) -> None:
        self._system, self._problem, self._goal, self._spent = system, system.problem, goal, spent
        problem = self._problem
        may_mean_noise = early_stopping.may_stand_for_noise(goal.tolerance) or not goal.residual
        self._is_gradual = may_mean_noise and problem.shared(is_like_imaging)
        self._candidates, self._x = ModelCandidates(system, self._is_gradual), x
        self._plain: tuple[Array, float] | None = None  # x and ‖r‖ before the first Newton step
        self._matrix_norm, self._has_unit_columns = problem.norm_lower_bound, False
        self._done = 0  # projected iterations
        super().__init__(self._first_engine())
        self.step_seconds = iteration_seconds(problem)

    def _first_engine(self) -> Engine:
        seconds = 0 if self._is_gradual else _SHORTEST_RUN * iteration_seconds(self._problem)
        model = self._candidates.take_within(seconds)
        return self._newton(model) if model else self._projected()

    def _projected(self) -> Engine:
        columns = self._problem.shared(UnitColumns) if self._has_unit_columns else None
        engine = ProjectedEngine(self._system, self._goal, self._x, columns, self._matrix_norm)
        self._review_at, self._mark = self._done + _FIRST_REVIEW, (self._done, engine.gradient_norm)
        self._enough = engine.gradient_norm * self._goal.reduction
        return engine

    def _newton(self, model: Model) -> Engine:
        self._model, x = model, self._x
        reached = 1 / (1 + self._done) if self._is_gradual else None
        engine = NewtonEngine(self._system, self._goal, x, model, self._matrix_norm, reached)
        if not (self._plain or self._is_gradual):
            self._plain = x.copy(), engine.residual_norm
        return engine

    def next_leg(self, count: int) -> tuple[Engine, int]:
        if isinstance(self._phase, ProjectedEngine) and self._done == self._review_at:
            self._review(self._phase)
        if isinstance(self._phase, ProjectedEngine):
            count = min(count, self._review_at - self._done)
        return super().next_leg(count)

    def end_leg(self, done: int, reason: Exit) -> Exit:
        reason = super().end_leg(done, reason)
        if isinstance(phase := self._phase, ProjectedEngine):
            self._done, self._spent = self._done + done, self._spent + done * phase.step_seconds
            return reason
        if reason == Exit.TARGET and self._start_again_gradually(phase):
            return Exit.RUNNING
        if not reason and phase.slow_steps:
            self._turn_to_model(_LONGEST_FORECAST * phase.slow_steps * phase.step_seconds)
        return reason

    def _review(self, engine: ProjectedEngine) -> None:
        (then, earlier), now, gradient = self._mark, self._done, engine.gradient_norm
        self._mark, self._review_at = (now, gradient), math.ceil(_REVIEW_GROWTH * now)
        ahead = _LONGEST_FORECAST * self._spent
        if 0 < self._enough < gradient < earlier:
            spans = math.log(gradient / self._enough) / math.log(earlier / gradient)
            ahead = min(ahead, spans * (now - then) * engine.step_seconds)
        if gradient <= self._enough:
            ahead = 0
        if (
            self._is_gradual
            and early_stopping.stands_for_noise(self._goal.tolerance)
            and now < _LATE
        ):
            return
        if not self._turn_to_model(max(ahead, self._spent)) and not self._has_unit_columns:
            problem = self._problem
            if now >= _LATE or (now >= _SHORTEST_RUN and problem.shared(_needs_unit_columns)):
                self._turn_to_unit_columns()

    def _turn_to_model(self, seconds: float) -> bool:
        self._matrix_norm = max(self._matrix_norm, self._phase.matrix_norm)
        if model := self._candidates.take_within(seconds):
            self._enter(self._newton(model))
        return model is not None

    def _turn_to_unit_columns(self) -> None:
        self._has_unit_columns = True
        self._enter(self._projected())

    def _start_again_gradually(self, engine: NewtonEngine) -> bool:
        """A factor has met the residual test. If that may be with noise, go back to before it."""
        system, plain, shift = self._system, self._plain, first_shift(self._problem)
        if not (
            plain
            and may_have_amplified_noise(system, self._goal, self._x, engine.residual_norm, *plain)
            and self._model.least_singular_value(shift) < early_stopping.HARMLESS_SINGULAR_VALUE
        ):
            return False
        self._x[:], self._plain, self._is_gradual = plain[0], None, True
        self._candidates = ModelCandidates(system, is_gradual=True)
        self._enter(self._projected())
        return True

    def escalate(self) -> bool:
        if isinstance(self._phase, NewtonEngine):
            # If no step was slow, the limit is the rounding of x, which no factor changes.
            return self._phase.slow_steps > 0 and self._turn_to_model(math.inf)
        if self._turn_to_model(math.inf):
            return True
        if self._has_unit_columns:
            return False
        self._turn_to_unit_columns()
        return True


def _needs_unit_columns(problem: Problem) -> bool:
    """Scaling would amplify the noise in the pixels that few rays meet, so an image needs more."""
    norms = np.sort(problem.column_norms[problem.column_norms > 0])
    spread = _SPREAD_IN_AN_IMAGE if problem.shared(is_like_imaging) else _SPREAD
    return bool(len(norms) and norms[-1] > spread * norms[len(norms) // 10])
