"""Steps from a factor to the minimum within the bounds, repeated until rounding is left."""

import math

import numpy as np

from ...._kernels.interface.control import Exit, Monitor
from ...._problem.factors.costs import rounding_cutoff
from ...._problem.problem import Problem
from ...._problem.system import System
from ...._support import Array
from ...base import LOOSE_TOLERANCE, Engine, Evidence, Goal
from .model import Indefinite, Model, Point

_PYTHON_SECONDS_PER_STEP = 1.5e-4
# A step is slow unless it lowers the gradient this much, and a slow step lowers the shift so much.
_GAIN, _SHIFT_CUT = 10, 100
_LEAST_GRAM_SHIFT, _MOST_FRUITLESS_STEPS = 1e-14, 30
# How many times smaller a gradual run makes the square root of its shift with each step.
_GRADUAL_CUTS = 4, 30
_NOTABLE_FALL = 1e-4  # of the objective in one step


def first_shift(problem: Problem) -> float:
    """Enough to keep the rounding errors of the gradient from moving x far in a null space."""
    return 100 * problem.epsilon


class NewtonEngine(Engine):
    """Each step minimises the objective plus shift·‖step‖², on unit columns and within the bounds.

    The shift biases no answer, since the next step starts from this one's end. It holds back the
    directions whose σ² is below it, so a gradual run, which lowers it step by step, fits the strong
    directions before the weak ones, as conjugate gradients do.

    The residual follows a recurrence. It thus leaves out the rounding of x, and its gradient can
    fall low enough to prove x optimal.
    """

    restarts_at_checks = True

    def __init__(
        self, system: System, goal: Goal, x: Array, model: Model, norm: float, reached: float | None
    ) -> None:
        """`norm` is a lower bound for ‖A‖₂.

        A run is gradual if given `reached`, the share of ‖A‖₂ down to which x fits b already.
        """
        assert system.lower is not None
        assert system.upper is not None
        self._system, self._problem, self._x, self._model = system, system.problem, x, model
        self._bounds, self._thresholds = (system.lower, system.upper), goal.thresholds
        problem, self.name, self.matrix_norm = self._problem, model.name, norm
        self.target = goal.thresholds.gradient if problem.is_damped else goal.residual
        self.step_seconds = model.step_seconds + 3 * problem.pass_seconds + _PYTHON_SECONDS_PER_STEP
        self.slow_steps, self._reason, self._is_gradual = 0, Exit.RUNNING, reached is not None
        self._least_shift = (rounding_cutoff(problem) / 4) ** 2
        self._shift = 0.0
        if model.squares_condition:
            self._least_shift = max(self._least_shift, _LEAST_GRAM_SHIFT)
            self._shift = max(self._least_shift, first_shift(problem))
        self._restart()
        if reached is not None:
            self._shift = min(reached * max(norm / model.norms.max(), 1), 1) ** 2
            self._lower_shift_gradually()

    def _restart(self) -> None:
        self._travelled, self._least_gradient, self._fruitless = 0.0, math.inf, 0
        self._previous: tuple[Array, Array, float] | None = None
        self._linearise(self._system.residual(self._x))

    def _linearise(self, residual: Array) -> None:
        system, x, norms = self._system, self._x, self._model.norms
        norm2, gradient = self._problem.backend.norm2, system.gradient(x, residual)
        self.residual_norm = math.sqrt(norm2(residual))
        objective = math.hypot(self.residual_norm, self._problem.damp * math.sqrt(norm2(x)))
        lower, upper = (np.subtract(bound, x, dtype=float) * norms for bound in self._bounds)
        noise = self._problem.epsilon * objective
        self._point = Point(residual, gradient / norms, x * norms, lower, upper, objective, noise)
        free = system.feasible(x, gradient)
        self._gradient, self._unit_gradient = (math.sqrt(norm2(g)) for g in (free, free / norms))
        self._size = math.sqrt(norm2(self._point.x)) + system.b_norm

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        before, gradient = self._point.objective, self._unit_gradient
        self._move(step := self._accelerated(self._newton_step()))
        self._held_back = self._shift * math.sqrt(self._problem.backend.norm2(step))
        is_slow = self._unit_gradient > gradient / _GAIN and self._point.objective > before / 2
        is_slow = is_slow and not self._is_at_rounding_level()
        self._reason = self._exit_reason(before, is_slow)
        if self._is_gradual and self._shift > self._least_shift:
            self._lower_shift_gradually()
        elif is_slow and self._shift > self._least_shift:
            self._shift = max(self._shift / _SHIFT_CUT, self._least_shift)
        elif is_slow:
            self.slow_steps += 1
            self._fruitless += 1 if self._model.squares_condition else 10
        if self._unit_gradient < self._least_gradient / 2 or self._point.objective < 0.99 * before:
            self._least_gradient, self._fruitless = self._unit_gradient, 0
        return 1, self._reason

    def _newton_step(self) -> Array:
        while self._shift < 1:
            try:
                return self._model.step(self._point, self._shift)
            except Indefinite:
                self._shift = self._least_shift = 10 * self._shift
        return np.zeros_like(self._point.x)

    def _lower_shift_gradually(self) -> None:
        """The nearer the residual is to its target, the less a step may overshoot."""
        left = self.residual_norm / self.target if self.target > 0 else math.inf
        if self._thresholds.slope >= LOOSE_TOLERANCE:  # the run may also end at such a loose slope
            left = 1
        cut = min(max(2 * left ** (1 / 3), _GRADUAL_CUTS[0]), _GRADUAL_CUTS[1])
        self._shift = max(self._shift / cut**2, self._least_shift)

    def _accelerated(self, step: Array) -> Array:
        """While the same bounds hold, conjugate gradients find what the least shift holds back."""
        point, inner, previous = self._point, self._problem.backend.inner, self._previous
        self._previous = None
        if not (self.slow_steps and self._model.squares_condition):
            return step
        was_held = (point.lower == 0) | (point.upper == 0)
        if np.where(was_held, step != 0, (step <= point.lower) | (step >= point.upper)).any():
            return step
        direction, along = step, inner(point.gradient, step)
        if previous:
            earlier_step, earlier_direction, earlier_along = previous
            beta = max(0, along - inner(point.gradient, earlier_step)) / earlier_along
            direction = step + beta * earlier_direction
        slope = inner(point.gradient, direction)
        if not min(slope, along) > 4 * point.noise * math.sqrt(inner(direction, direction)):
            return step
        move, product = self._in_caller_units(direction), np.empty_like(point.residual)
        curvature = self._problem.matrix.kernel.residual(move, None, product)
        curvature += self._problem.damp**2 * inner(move, move)
        ends = np.where(direction > 0, point.upper, point.lower)
        shares = np.where(direction != 0, ends / direction, np.inf)
        if slope < shares.min() * curvature:
            self._previous = step, direction, along
            return slope / curvature * direction
        if not shares.min() < math.inf:
            return step
        return np.where(shares == shares.min(), ends, shares.min() * direction)

    def _in_caller_units(self, step: Array) -> Array:
        return (step / self._model.norms).astype(self._x.dtype, copy=False)

    def _move(self, step: Array) -> None:
        point, backend, (lower, upper) = self._point, self._problem.backend, self._bounds
        move, residual = self._in_caller_units(step), np.empty_like(point.residual)
        residual2 = self._problem.matrix.kernel.residual(move, point.residual, residual)
        if not self._shift and self._is_lost_in_rounding(step, residual2):
            self._shift = _SHIFT_CUT**4 * self._least_shift
            return
        if not residual2 < (2 * point.objective) ** 2:
            self._fruitless = _MOST_FRUITLESS_STEPS  # rounding has spoilt the step
            return
        if length2 := backend.norm2(move):
            change = point.residual - residual
            self.matrix_norm = max(self.matrix_norm, math.sqrt(backend.norm2(change) / length2))
            if self._is_gradual and (share := self._share_to_target(change, residual2)) < 1:
                step, move, residual = share * step, share * move, point.residual - share * change
        self._x += move
        np.clip(self._x, lower, upper, out=self._x)
        np.copyto(self._x, lower, where=step <= point.lower)
        np.copyto(self._x, upper, where=step >= point.upper)
        self._linearise(residual)
        self._travelled += math.sqrt(backend.norm2(step))
        if self._travelled > 10 * self._size:  # the recurrence has the errors of a larger x
            self._restart()

    def _is_lost_in_rounding(self, step: Array, residual2: float) -> bool:
        """Free columns can be dependent though no pivot shows it. A shift then has to tame them."""
        problem, left = self._problem, max(math.sqrt(residual2), 1e-5 * self._point.objective)
        rounding = problem.epsilon * math.sqrt(problem.backend.norm2(step))
        return not rounding < 1e-3 * left and problem.settings.allows(24 * problem.n**2)

    def _share_to_target(self, change: Array, residual2: float) -> float:
        """How much of a step just meets the target. More would fit noise for no gain."""
        aim2 = (0.995 * max(self._thresholds.residual, 0)) ** 2
        if not residual2 < aim2 < self.residual_norm**2:
            return 1.0
        backend, excess = self._problem.backend, self.residual_norm**2 - aim2
        along = backend.inner(self._point.residual, change)
        return excess / (along + math.sqrt(max(along**2 - backend.norm2(change) * excess, 0)))

    def _is_at_rounding_level(self) -> bool:
        point, problem = self._point, self._problem
        is_stationary = self._unit_gradient <= 1.5 * problem.gradient_error * point.objective
        return is_stationary or point.objective <= problem.epsilon * self._size / 2

    def _exit_reason(self, before: float, is_slow: bool) -> Exit:
        point = self._point
        is_falling = point.objective < (1 - _NOTABLE_FALL) * before
        if self.residual_norm <= self._thresholds.residual:
            return Exit.TARGET
        # A gradient that the shift has left is no rounding, however small. One more step takes it.
        is_by_shift = self._held_back / 2 < self._unit_gradient < 2 * self._held_back
        is_rounding = self._is_at_rounding_level() and not (is_by_shift and is_falling)
        if is_rounding or self._fruitless >= _MOST_FRUITLESS_STEPS:
            return Exit.EXHAUSTED
        if not (self._is_gradual or (is_slow and self._shift <= self._least_shift)):
            return Exit.RUNNING  # another step or two are cheaper than any other proof
        decrease = (before / point.objective) ** 2 - 1
        if self._is_gradual:  # the step stands for about 1/√shift plain iterations
            decrease *= math.sqrt(self._shift)
        slope = self._gradient / (self.matrix_norm * point.objective or math.inf)
        reason = self._thresholds.reached(self.residual_norm, self._gradient, slope, decrease)
        return reason if reason == Exit.STATIONARY else Exit.RUNNING

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._gradient if self._problem.is_damped else self.residual_norm

    def evidence(self) -> Evidence | None:
        is_stationary = self._reason in (Exit.STATIONARY, Exit.EXHAUSTED)
        return Evidence(self.matrix_norm, self._point.residual) if is_stationary else None

    @property
    def has_all_digits(self) -> bool:  # type: ignore[override]
        """If no step was slow, the limit is the rounding of x, which no factor changes."""
        return not self.slow_steps

    def retarget(self, goal: Goal) -> None:
        self._thresholds, self.target = goal.thresholds, goal.residual

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason == Exit.STATIONARY:
            self.tighten(reason, 10)
        elif reason:
            self._restart()

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._thresholds = self._thresholds._replace(gradient=self._gradient / ratio)
