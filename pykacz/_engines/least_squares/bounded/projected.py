"""Projected CGLS: the iterative route within bounds."""

import math

import numpy as np

from ...._kernels.interface.control import Exit, Monitor
from ...._problem.factors.base import Factor
from ...._problem.passes import Product, Work, alone
from ...._problem.problem import Problem
from ...._problem.system import System
from ...._support import Array
from ...._support.scaling import is_zero
from ...base import Engine, Evidence, Goal
from ..conjugate import GRADIENT_RATIO_AFTER_FAILED_CHECK

# The `nonnegative` benchmark runs this engine, on the spikes.
# A step is accepted if it achieves this fraction of the decrease that its directional derivative
# predicts. A larger value halves more steps, at one pass each. A smaller value accepts poor steps.
_SUFFICIENT_DECREASE_FRACTION = 0.1
# A safeguard: after this many halvings, a step is below the rounding of its first length.
_MOST_HALVINGS = 60
# A conjugate direction is dropped for the gradient unless it descends at least this fraction as
# steeply. A larger value loses conjugacy more often, and a smaller value follows poor directions.
_LEAST_DESCENT_FRACTION = 0.1
# The iterations for which the held unknowns must stay the same before the first fresh start. A
# longer wait crawls for longer, and a shorter wait discards useful directions.
_FIRST_WAIT_ITERATIONS = 10
# The cost of an iteration, besides its passes. Larger values make `auto` turn to Newton steps after
# fewer iterations, and smaller values after more.
_PYTHON_SECONDS_PER_ITERATION = 6e-5
_SECONDS_PER_UNKNOWN = 2e-8


def iteration_seconds(problem: Problem) -> float:
    """The cost of one iteration without a preconditioner."""
    vectors = _PYTHON_SECONDS_PER_ITERATION + _SECONDS_PER_UNKNOWN * problem.n
    return 3 * problem.pass_seconds + vectors


class ProjectedEngine(Engine):
    """Conjugate gradients over the free unknowns, with each step clipped to the bounds.

    While the same unknowns are held, this is CGLS on the free ones. It uses only their rows and
    columns of the preconditioner. A clipped step is halved until it lowers the objective enough.
    """

    name = "projected-cgls"
    restarts_at_checks = True

    def __init__(
        self, system: System, goal: Goal, x: Array, factor: Factor | None = None, norm: float = 0.0
    ) -> None:
        """Moves `x` in place. `norm` is a lower bound for ‖A‖₂."""
        problem = system.problem
        self._system, self._x, self._goal, self.factor = system, x, goal, factor
        self._backend, self._damp2, self._is_damped = (
            problem.backend,
            problem.damp**2,
            problem.is_damped,
        )
        if factor:  # preconditioned directions avoid the long columns, and so do not show ‖A‖₂
            norm = max(norm, problem.norm_lower_bound)
        self.matrix_norm, self._preconditioned_norm = norm, 0.0
        self.step_seconds = iteration_seconds(problem) + (factor.apply_seconds if factor else 0)
        self.target = goal.thresholds.gradient if self._is_damped else goal.residual
        self._r, self._next_r = np.empty_like(system.b), np.empty_like(system.b)
        self._wait = _FIRST_WAIT_ITERATIONS
        self._restart()

    def _restart(self) -> None:
        """Recomputes r and the gradient from x, and forgets the search direction."""
        self._thresholds, self._reason = self._goal.thresholds, Exit.RUNNING
        system, x = self._system, self._x
        if system.lookahead:  # the system can share these passes with other right-hand sides
            self._r[:] = r = system.b if is_zero(x) else system.residual(x)
            self._gradient, self._residual2 = system.gradient(x, r), self._backend.norm2(r)
        else:
            self._gradient, self._residual2 = alone(self._evaluate(x, x, system.b, self._r))
        self._find_free_gradient()
        self._direction = self._z
        self._is_free, self._steps_to_fresh_start = self._free_gradient == self._gradient, math.inf

    def _evaluate(
        self, x: Array, move: Array, before: Array, r: Array
    ) -> Work[tuple[Array, float]]:
        """Sets r = before − A·move, which is the residual of x. Returns the gradient and ‖r‖²."""
        gradient = np.empty_like(x)
        residual2 = yield Product(
            self._system.problem.matrix, "normal", (move, before, r, gradient)
        )
        if self._damp2:
            self._backend.add_scaled(gradient, -self._damp2, x)
        return gradient, residual2

    def _find_free_gradient(self) -> None:
        """Sets `_free_gradient`, which is the gradient with 0 for the held unknowns.

        Also sets `_z`, its preconditioned form, and `_along`, the inner product of the two.
        """
        system, x = self._system, self._x
        self._free_gradient = self._z = free = system.feasible(x, self._gradient)
        if self.factor and free.any():
            z = self.factor.precondition(system, x, self._r, free).astype(x.dtype, copy=False)
            self._z = system.feasible(x, np.where(free == self._gradient, z, 0))
        self._along = self._backend.inner(free, self._z)

    def _step(self) -> Work[float]:
        """Takes a step. Returns the decrease of the squared objective, or 0 if none was found."""
        system, inner, p, x = self._system, self._backend.inner, self._direction, self._x
        length2 = self._backend.norm2(p)
        curvature = yield Product(system.problem.matrix, "residual", (p, None, self._next_r))
        curvature += self._damp2 * length2
        if not (0 < curvature < math.inf and length2 > 0 and self._along > 0):
            return 0.0
        self.matrix_norm = max(self.matrix_norm, math.sqrt(curvature / length2))
        if self.factor and (p is self._z or not self._preconditioned_norm):
            self._preconditioned_norm = max(
                self._preconditioned_norm, math.sqrt(curvature / self._along)
            )
        alpha = inner(p, self._gradient) / curvature
        for _ in range(_MOST_HALVINGS):
            move = alpha * p
            unclipped = x + move
            trial = unclipped.clip(system.lower, system.upper)
            # The residual leaves out the rounding of x, so that its gradient can fall further.
            np.subtract(trial, x, out=move, where=trial != unclipped)
            gradient, residual2 = yield from self._evaluate(trial, move, self._r, self._next_r)
            directional_derivative = inner(move, self._gradient)
            # The trapezoid rule is exact for a quadratic. A difference of objectives would cancel.
            decrease = directional_derivative + inner(move, gradient)
            if decrease > _SUFFICIENT_DECREASE_FRACTION * directional_derivative > 0:
                x[:], self._gradient, self._residual2 = trial, gradient, residual2
                self._r, self._next_r = self._next_r, self._r
                self._turn()
                return decrease
            if np.array_equal(trial, x):
                break
            alpha /= 2
        return 0.0

    def _turn(self) -> None:
        """Sets the next direction by Polak and Ribière's formula, with β clipped at 0."""
        inner, earlier_z, earlier_along = self._backend.inner, self._z, self._along
        self._find_free_gradient()
        free, z = self._free_gradient, self._z
        beta = max(0.0, self._along - inner(free, earlier_z)) / earlier_along
        if self._needs_fresh_start():
            beta = 0.0
        direction = np.where(self._is_free, z + beta * self._direction, 0)
        direction = self._system.feasible(self._x, direction)
        descends = inner(direction, free) > _LEAST_DESCENT_FRACTION * self._along
        self._direction = direction if descends else z

    def _needs_fresh_start(self) -> bool:
        """Whether the held unknowns have changed, and have then stayed the same for a while.

        Directions are conjugate only if the first was the gradient over the same free unknowns.
        Otherwise they can crawl for ever, as they do beside a very heavy row or column. A fresh
        start from the gradient cures that. But it also discards what the directions have learnt, so
        each fresh start doubles the wait for the next.
        """
        was_free, self._is_free = self._is_free, self._free_gradient == self._gradient
        self._steps_to_fresh_start -= 1
        if not np.array_equal(was_free, self._is_free):
            self._steps_to_fresh_start = self._wait
        if self._steps_to_fresh_start:
            return False
        self._wait *= 2
        return True

    def _exit_reason(self, decrease: float) -> Exit:
        if not decrease:
            return Exit.EXHAUSTED
        residual2, norm = (
            max(self._residual2, 1e-300),
            self._preconditioned_norm or self.matrix_norm,
        )
        self.relative_gradient = relative_gradient = (
            math.sqrt(max(self._along, 0) / residual2) / norm
        )
        return self._thresholds.reached(
            math.sqrt(self._residual2), self.gradient_norm, relative_gradient, decrease / residual2
        )

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        done, self._reason = 0, Exit.RUNNING if self._free_gradient.any() else Exit.EXHAUSTED
        while done < count and not self._reason and not (done and monitor.late()):
            decrease = yield from self._step()
            done, self._reason = done + 1, self._exit_reason(decrease)
        return done, self._reason

    def solution(self) -> Array:
        return self._x

    @property
    def gradient_norm(self) -> float:
        return math.sqrt(self._backend.norm2(self._free_gradient))

    @property
    def estimate(self) -> float:
        return self.gradient_norm if self._is_damped else math.sqrt(self._residual2)

    def evidence(self) -> Evidence | None:
        is_stationary = self._reason in (Exit.STATIONARY, Exit.EXHAUSTED)
        return Evidence(self.matrix_norm, self._r) if is_stationary else None

    def retarget(self, goal: Goal) -> None:
        self._goal, self._thresholds, self.target = goal, goal.thresholds, goal.residual

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason:
            self._restart()
        if reason == Exit.STATIONARY:
            self.tighten(reason, GRADIENT_RATIO_AFTER_FAILED_CHECK)

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._thresholds = self._thresholds._replace(gradient=self.gradient_norm / ratio)
