"""CGLS: conjugate gradients for least squares, with or without a preconditioner."""

import math

from ..._kernels.interface import Backend
from ..._kernels.interface.control import Exit, Monitor
from ..._problem.factors.base import Factor
from ..._problem.passes import Product, Work
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import is_zero
from ..base import Engine, Evidence, Goal

# After a failed check at a minimum, the gradient must fall by this ratio before the next check.
# After a restart, ‖r‖ must fall to this fraction before it counts as being at the rounding level.
# Asking for more wastes iterations, and asking for less wastes checks. No benchmark is aimed at
# them. tests/engines/least_squares/test_auto.py has runs that rounding limits.
GRADIENT_RATIO_AFTER_FAILED_CHECK = 10
_RESIDUAL_FRACTION_AFTER_RESTART = 0.1


def step_seconds(pass_seconds: float, fused: bool, backend: Backend) -> float:
    """The cost of one iteration. `fused` says that one read of A gives both Ap and AᴴAp."""
    return (2 if fused else 3) * pass_seconds + 2 * backend.STEP_OVERHEAD


class ConjugateEngine(Engine):
    """Runs the CGLS kernel, which moves `x` in place.

    Its estimate is ‖r‖. With damping it is the norm of the gradient, since ‖r‖ does not fall to 0.
    """

    restarts_at_checks = True

    def __init__(
        self,
        system: System,
        goal: Goal,
        x: Array,
        factor: Factor | None = None,
        matrix_norm: float = 0.0,
    ) -> None:
        """`factor` is the preconditioner.

        `matrix_norm` is a lower bound for ‖A‖₂. A plain run finds one itself, but a preconditioned
        run cannot.
        """
        self._known_norm = matrix_norm
        problem = system.problem
        self._system, self._goal, self._x, self.factor = system, goal, x, factor
        self._damped, self._reason = problem.is_damped, Exit.RUNNING
        self.name = factor.name if factor else "cgls"
        self.target = goal.thresholds.gradient if self._damped else goal.thresholds.residual
        # With fused products the gradient follows a recurrence. A preconditioner that is not
        # diagonal would magnify the errors of that recurrence.
        fused = problem.matrix.fuses_products and (factor is None or factor.is_diagonal)
        self.step_seconds = step_seconds(problem.pass_seconds, fused, problem.backend)
        self.step_seconds += factor.apply_seconds if factor else 0

        def precondition(gradient: Array, r: Array, z: Array) -> None:
            assert factor
            z[:] = factor.precondition(system, x, r, gradient)
            if not factor.is_diagonal:
                # All processes take one z, since the factor magnifies their differences.
                problem.group.share(z)

        self._kernel = problem.backend.ConjugateGradients(
            problem.matrix.kernel,
            x,
            system.b,
            problem.damp,
            precondition if factor else None,
            fused,
            problem.group,
        )
        self._restart(is_zero(x))

    def _restart(self, from_zero: bool) -> None:
        """Recomputes r and the gradient from x, and forgets the search direction."""
        system, kernel = self._system, self._kernel
        if system.lookahead:  # the system can share these passes with other right-hand sides
            kernel.r[:] = r = system.b if from_zero else system.residual(self._x)
            kernel.vectors()[3][:] = system.adjoint(r)
            kernel.begin()
        else:
            kernel.restart(from_zero)
        self._reason, self._thresholds = Exit.RUNNING, self._goal.thresholds
        floor = _RESIDUAL_FRACTION_AFTER_RESTART * self.residual_norm
        if self._thresholds.residual_floor > floor:
            self._thresholds = self._thresholds._replace(residual_floor=floor)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        done, reason = 0, int(Exit.EXHAUSTED)
        if self._kernel.gradient2 != 0:
            done, reason = self._kernel.advance(count, monitor, self._thresholds)
        self._reason = Exit(reason)
        return done, self._reason

    def iterate(self, count: int, monitor: Monitor) -> Work[tuple[int, Exit]]:
        """Takes one iteration if passes are shared. Otherwise runs the kernel's quicker loop."""
        kernel, matrix = self._kernel, self._system.problem.matrix
        if not self._system.shares_passes or kernel.gradient2 == 0:
            return self.advance(count, monitor)
        # p is the direction, q = Ap, t = Aᴴq if the products are fused, and s receives Aᴴr.
        p, q, t, s = kernel.vectors()
        if t is None:
            curvature = yield Product(matrix, "residual", (p, None, q))
        else:
            curvature = yield Product(matrix, "normal", (p, None, q, t))
        self._reason = Exit.EXHAUSTED
        if kernel.move(curvature):
            if kernel.needs_gradient:
                yield Product(matrix, "adjoint", (kernel.r, s))
            self._reason = Exit(kernel.turn(self._thresholds))
        return 1, self._reason

    def solution(self) -> Array:
        return self._x

    @property
    def residual_norm(self) -> float:
        return math.sqrt(self._kernel.residual2)

    @property
    def gradient_norm(self) -> float:
        return math.sqrt(self._kernel.gradient2)

    @property
    def relative_gradient(self) -> float:  # type: ignore[override]
        return self._kernel.relative_gradient

    @property
    def matrix_norm(self) -> float:  # type: ignore[override]
        if self.factor:
            return max(self._known_norm, self._system.problem.norm_lower_bound)
        return self._kernel.matrix_norm

    @property
    def estimate(self) -> float:
        return self.gradient_norm if self._damped else self.residual_norm

    def evidence(self) -> Evidence | None:
        if not (self._reason in (Exit.STATIONARY, Exit.EXHAUSTED) or self._damped):
            return None
        return Evidence(self.matrix_norm, self._kernel.r, self.factor)

    def retarget(self, goal: Goal) -> None:
        self._goal, self._thresholds, self.target = goal, goal.thresholds, goal.residual

    def resume(self, reason: Exit, ratio: float) -> None:
        if reason:
            self._restart(False)
        if reason == Exit.STATIONARY:
            self.tighten(reason, GRADIENT_RATIO_AFTER_FAILED_CHECK)

    def tighten(self, reason: Exit, ratio: float) -> None:
        self._thresholds = self._thresholds._replace(gradient=self.gradient_norm / ratio)
