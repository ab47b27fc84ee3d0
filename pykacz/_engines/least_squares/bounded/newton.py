"""Newton steps to the minimum within the bounds, repeated until only rounding errors are left."""

import math

import numpy as np

from ...._kernels.interface.control import Exit, Monitor
from ...._problem.factors.costs import rounding_cutoff
from ...._problem.system import System
from ...._support import Array
from ...base import LOOSE_TOLERANCE, Engine, Evidence, Goal
from ..conjugate import GRADIENT_RATIO_AFTER_FAILED_CHECK
from .model import Indefinite, Linearisation, QuadraticModel

# The fixed part of the cost of a step. It converts the seconds of a stage into steps.
_PYTHON_SECONDS_PER_STEP = 1.5e-4

# The rest trade the accuracy on ill-conditioned problems against steps. They are run by
# tests/engines/least_squares/bounded/test_bounded.py, and timed by the `nonnegative` benchmark.

# The first shift of a Gram matrix, in units of ε. With a smaller shift, the rounding errors of the
# gradient move x far along a null space. A larger shift needs more steps.
_FIRST_SHIFT_EPSILONS = 100
# The rounding errors of a Gram matrix would outweigh a smaller shift than this.
_LEAST_GRAM_SHIFT = 1e-14
# If a factorisation fails, the shift grows by this ratio. A smaller ratio may fail again, and a
# larger ratio holds back more directions for the rest of the run. No case in that test file
# makes a factorisation fail.
_SHIFT_GROWTH_RATIO = 10
# A step is slow unless it lowers the gradient by the first ratio or halves the objective. A slow
# step divides the shift by the second. Larger values get to the least shift sooner, and so risk its
# rounding errors. Smaller values take more steps.
_FAST_GRADIENT_RATIO = 10
_SHIFT_CUT_RATIO = 100
# A slow step at the least shift is fruitless, and this many exhaust the engine. A step from a QR
# factorisation counts as several. More steps are wasted on rounding, and fewer give up too soon.
_MOST_FRUITLESS_STEPS = 30
_FRUITLESS_STEPS_PER_QR_STEP = 10
# The count starts again when the gradient halves, or a step takes the objective below this
# fraction.
_FRUITFUL_OBJECTIVE_FRACTION = 0.99
# The objective counts as still falling if a step lowers it by more than this fraction. A smaller
# value takes more steps at the rounding level, and a larger value can stop one step early.
_NOTABLE_FALL_FRACTION = 1e-4
# Each step of a gradual run divides √shift by a ratio between these two. Larger ratios need fewer
# steps, and fit more noise in the last one.
_LEAST_GRADUAL_RATIO = 4
_MOST_GRADUAL_RATIO = 30
# The last step of a gradual run aims at this fraction of the target, to be safely within it.
_AIM_FRACTION = 0.995
# r is recomputed once the lengths of the steps add up to this many times ‖x‖ + ‖b‖. A larger ratio
# leaves more rounding errors in r, and a smaller ratio spends more passes.
_MOST_TRAVEL_RATIO = 10
# An unshifted step is rejected if its rounding errors exceed this fraction of the new ‖r‖. For that
# test, ‖r‖ counts as at least the second fraction of the objective before the step. A stricter test
# takes more steps with a shift, and a looser one accepts steps that are mostly rounding.
_MOST_ROUNDING_FRACTION = 1e-3
_LEAST_RESIDUAL_FRACTION = 1e-5


class BoundedNewtonEngine(Engine):
    """The engine of a direct route within bounds.

    Each step minimises the squared objective plus shift·‖step‖², on unit columns and within the
    bounds. The shift does not bias the answer, since it penalises the step and not x. It only slows
    down the directions whose squared singular value is below the shift.

    A gradual run uses that to regularise an ill-posed problem. It starts with a large shift and
    lowers it at each step. So it fits the large singular values before the small, as CGLS does.

    The residual is updated by a recurrence, which leaves out the rounding of x. That lets its
    gradient fall low enough for a proof.
    """

    restarts_at_checks = True

    def __init__(
        self,
        system: System,
        goal: Goal,
        x: Array,
        model: QuadraticModel,
        norm: float,
        relative_damp: float | None,
    ) -> None:
        """Moves `x` in place. `norm` is a lower bound for ‖A‖₂.

        The run is gradual if `relative_damp` is given. x is then taken to fit the singular values
        down to that fraction of ‖A‖₂ already, and √shift starts a little below there.
        """
        assert system.lower is not None
        assert system.upper is not None
        self._system, self._problem, self._x, self._model = system, system.problem, x, model
        self._bounds, self._thresholds = (system.lower, system.upper), goal.thresholds
        problem, self.name, self.matrix_norm = self._problem, model.name, norm
        self.target = goal.thresholds.gradient if problem.is_damped else goal.residual
        self.step_seconds = model.step_seconds + 3 * problem.pass_seconds + _PYTHON_SECONDS_PER_STEP
        self._slow_steps, self._reason = 0, Exit.RUNNING
        self._is_gradual = relative_damp is not None
        # A shift this small holds back only the singular values that rounding hides anyway.
        self._least_shift = (rounding_cutoff(problem) / 4) ** 2
        self._shift = 0.0
        if model.squares_condition:
            self._least_shift = max(self._least_shift, _LEAST_GRAM_SHIFT)
            self._shift = max(self._least_shift, _FIRST_SHIFT_EPSILONS * problem.epsilon)
        self._restart()
        if relative_damp is not None:
            self._shift = min(relative_damp * max(norm / model.norms.max(), 1), 1) ** 2
            self._lower_shift_gradually()

    def _restart(self) -> None:
        """Recomputes the residual from x, and forgets the earlier steps."""
        self._travelled, self._least_gradient_norm, self._fruitless_steps = 0.0, math.inf, 0
        self._previous: tuple[Array, Array, float] | None = None
        self._linearise(self._system.residual(self._x))

    def _linearise(self, residual: Array) -> None:
        """Sets up the quadratic problem at x. The gradient norms cover only the free unknowns."""
        system, x, norms = self._system, self._x, self._model.norms
        norm2, gradient = self._problem.backend.norm2, system.gradient(x, residual)
        self.residual_norm = math.sqrt(norm2(residual))
        objective = math.hypot(self.residual_norm, self._problem.damp * math.sqrt(norm2(x)))
        lower, upper = (np.subtract(bound, x, dtype=float) * norms for bound in self._bounds)
        noise = self._problem.epsilon * objective
        self._point = Linearisation(
            residual, gradient / norms, x * norms, lower, upper, objective, noise
        )
        free = system.feasible(x, gradient)
        self._gradient_norm, self._unit_gradient_norm = (
            math.sqrt(norm2(g)) for g in (free, free / norms)
        )
        self._size = math.sqrt(norm2(self._point.x)) + system.b_norm

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        before, gradient = self._point.objective, self._unit_gradient_norm
        self._move(step := self._accelerated(self._newton_step()))
        self._gradient_left_by_shift = self._shift * math.sqrt(self._problem.backend.norm2(step))
        is_slow = (
            self._unit_gradient_norm > gradient / _FAST_GRADIENT_RATIO
            and self._point.objective > before / 2
        )
        is_slow = is_slow and not self._is_at_rounding_level()
        self._reason = self._exit_reason(before, is_slow)
        if self._is_gradual and self._shift > self._least_shift:
            self._lower_shift_gradually()
        elif is_slow and self._shift > self._least_shift:
            self._shift = max(self._shift / _SHIFT_CUT_RATIO, self._least_shift)
        elif is_slow:
            self._slow_steps += 1
            self._fruitless_steps += (
                1 if self._model.squares_condition else _FRUITLESS_STEPS_PER_QR_STEP
            )
        if (
            self._unit_gradient_norm < self._least_gradient_norm / 2
            or self._point.objective < _FRUITFUL_OBJECTIVE_FRACTION * before
        ):
            self._least_gradient_norm, self._fruitless_steps = self._unit_gradient_norm, 0
        return 1, self._reason

    def _newton_step(self) -> Array:
        """The model's step. The shift grows until the factorisation succeeds."""
        while self._shift < 1:
            try:
                return self._model.step(self._point, self._shift)
            except Indefinite:
                self._shift = self._least_shift = _SHIFT_GROWTH_RATIO * self._shift
        return np.zeros_like(self._point.x)

    def _lower_shift_gradually(self) -> None:
        """Lowers the shift: by less if ‖r‖ is near its target, so as not to overshoot."""
        left = self.residual_norm / self.target if self.target > 0 else math.inf
        # With a loose tolerance, the test of the relative gradient may end the run at any step.
        if self._thresholds.relative_gradient >= LOOSE_TOLERANCE:
            left = 1
        cut = min(max(2 * left ** (1 / 3), _LEAST_GRADUAL_RATIO), _MOST_GRADUAL_RATIO)
        self._shift = max(self._shift / cut**2, self._least_shift)

    def _accelerated(self, step: Array) -> Array:
        """Returns the Newton step, or a step of conjugate gradients that is built from it.

        Conjugate gradients take over when steps are slow even at the least shift, and the held
        unknowns stay the same. They speed up the directions that the shift holds back. The Newton
        step serves as their preconditioned gradient.
        """
        point, inner, previous = self._point, self._problem.backend.inner, self._previous
        self._previous = None
        if not (self._slow_steps and self._model.squares_condition):
            return step
        was_held = (point.lower == 0) | (point.upper == 0)
        if np.where(was_held, step != 0, (step <= point.lower) | (step >= point.upper)).any():
            return step
        direction, along = step, inner(point.gradient, step)
        if previous:
            earlier_step, earlier_direction, earlier_along = previous
            beta = max(0, along - inner(point.gradient, earlier_step)) / earlier_along
            direction = step + beta * earlier_direction
        directional_derivative = inner(point.gradient, direction)
        rounding = 4 * point.noise * math.sqrt(inner(direction, direction))
        if not min(directional_derivative, along) > rounding:
            return step
        move, product = self._in_caller_units(direction), np.empty_like(point.residual)
        curvature = self._problem.matrix.kernel.residual(move, None, product)
        curvature += self._problem.damp**2 * inner(move, move)
        # Go to the minimum along the direction, or to the first bound if that comes sooner.
        ends = np.where(direction > 0, point.upper, point.lower)
        fractions = np.where(direction != 0, ends / direction, np.inf)
        if directional_derivative < fractions.min() * curvature:
            self._previous = step, direction, along
            return directional_derivative / curvature * direction
        if not fractions.min() < math.inf:
            return step
        return np.where(fractions == fractions.min(), ends, fractions.min() * direction)

    def _in_caller_units(self, step: Array) -> Array:
        """Converts a step on unit columns to a move of x."""
        return (step / self._model.norms).astype(self._x.dtype, copy=False)

    def _move(self, step: Array) -> None:
        """Applies the step to x and to the residual, unless rounding errors have spoilt it."""
        point, backend, (lower, upper) = self._point, self._problem.backend, self._bounds
        move, residual = self._in_caller_units(step), np.empty_like(point.residual)
        residual2 = self._problem.matrix.kernel.residual(move, point.residual, residual)
        if not self._shift and self._is_lost_in_rounding(step, residual2):
            self._shift = _SHIFT_CUT_RATIO**4 * self._least_shift
            return
        if not residual2 < (2 * point.objective) ** 2:
            self._fruitless_steps = _MOST_FRUITLESS_STEPS  # rounding has spoilt the step
            return
        if length2 := backend.norm2(move):
            change = point.residual - residual
            self.matrix_norm = max(self.matrix_norm, math.sqrt(backend.norm2(change) / length2))
            if self._is_gradual and (fraction := self._fraction_to_target(change, residual2)) < 1:
                step, move = fraction * step, fraction * move
                residual = point.residual - fraction * change
        self._x += move
        np.clip(self._x, lower, upper, out=self._x)
        np.copyto(self._x, lower, where=step <= point.lower)
        np.copyto(self._x, upper, where=step >= point.upper)
        self._linearise(residual)
        self._travelled += math.sqrt(backend.norm2(step))
        # After long steps, the recurrence for r has the rounding errors of a much larger x.
        if self._travelled > _MOST_TRAVEL_RATIO * self._size:
            self._restart()

    def _is_lost_in_rounding(self, step: Array, residual2: float) -> bool:
        """Whether an unshifted step is so long that it should be taken again with a shift.

        That happens if the free columns are dependent although no pivot shows it. The answer is
        False if there is no memory for the larger matrix that a shift needs.
        """
        problem = self._problem
        left = max(math.sqrt(residual2), _LEAST_RESIDUAL_FRACTION * self._point.objective)
        rounding = problem.epsilon * math.sqrt(problem.backend.norm2(step))
        is_lost = not rounding < _MOST_ROUNDING_FRACTION * left
        return is_lost and problem.settings.allows(24 * problem.n**2)

    def _fraction_to_target(self, change: Array, residual2: float) -> float:
        """The fraction of a step that just meets the target. More would fit noise for no gain."""
        aim2 = (_AIM_FRACTION * max(self._thresholds.residual, 0)) ** 2
        if not residual2 < aim2 < self.residual_norm**2:
            return 1.0
        backend, excess = self._problem.backend, self.residual_norm**2 - aim2
        along = backend.inner(self._point.residual, change)
        return excess / (along + math.sqrt(max(along**2 - backend.norm2(change) * excess, 0)))

    def _is_at_rounding_level(self) -> bool:
        """Whether the gradient or the objective is no larger than its own rounding errors."""
        point, problem = self._point, self._problem
        is_stationary = self._unit_gradient_norm <= 1.5 * problem.gradient_error * point.objective
        return is_stationary or point.objective <= problem.epsilon * self._size / 2

    def _exit_reason(self, before: float, is_slow: bool) -> Exit:
        """The reason for a check after a step. `before` is the objective before that step."""
        point = self._point
        is_falling = point.objective < (1 - _NOTABLE_FALL_FRACTION) * before
        if self.residual_norm <= self._thresholds.residual:
            return Exit.TARGET
        # A shifted step leaves a gradient of shift·‖step‖. However small, that is no rounding
        # error, and one more step removes it.
        expected = self._gradient_left_by_shift
        is_by_shift = expected / 2 < self._unit_gradient_norm < 2 * expected
        is_rounding = self._is_at_rounding_level() and not (is_by_shift and is_falling)
        if is_rounding or self._fruitless_steps >= _MOST_FRUITLESS_STEPS:
            return Exit.EXHAUSTED
        if not (self._is_gradual or (is_slow and self._shift <= self._least_shift)):
            return Exit.RUNNING  # another step or two are cheaper than any other proof
        decrease = (before / point.objective) ** 2 - 1
        if self._is_gradual:  # the step stands for about 1/√shift plain iterations
            decrease *= math.sqrt(self._shift)
        relative_gradient = self._gradient_norm / (self.matrix_norm * point.objective or math.inf)
        reason = self._thresholds.reached(
            self.residual_norm, self._gradient_norm, relative_gradient, decrease
        )
        return reason if reason == Exit.STATIONARY else Exit.RUNNING

    def solution(self) -> Array:
        return self._x

    @property
    def estimate(self) -> float:
        return self._gradient_norm if self._problem.is_damped else self.residual_norm

    def evidence(self) -> Evidence | None:
        is_stationary = self._reason in (Exit.STATIONARY, Exit.EXHAUSTED)
        return Evidence(self.matrix_norm, self._point.residual) if is_stationary else None

    @property
    def has_all_digits(self) -> bool:  # type: ignore[override]
        """True if no step was slow at the least shift. No other factor would then do better."""
        return not self._slow_steps

    def retarget(self, goal: Goal) -> None:
        self._thresholds, self.target = goal.thresholds, goal.residual

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason == Exit.STATIONARY:
            self.tighten(reason, GRADIENT_RATIO_AFTER_FAILED_CHECK)
        elif reason:
            self._restart()

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._thresholds = self._thresholds._replace(gradient=self._gradient_norm / ratio)
