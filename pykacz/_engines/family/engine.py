"""The engine of the composed methods that converge only on a consistent system.

`SteppingEngine` is also the base of the least-squares engines in `fitting.py`.
"""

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

# An r that is updated step by step drifts by about ε times its earlier size, where ε is the machine
# precision. So r is recomputed from x whenever ‖r‖ has shrunk by the factor ε**REFRESH_POWER, which
# is about 5e-7 in double precision. A larger power would let the drift steer the rule, and a
# smaller one would cost more passes. No test or benchmark is aimed at it.
REFRESH_POWER = 0.4


class SteppingEngine(RowActionEngine):
    """An engine that runs one `Stepper`, or two for an extended method.

    The engine calls only the first stepper's kernel. That kernel calls the second one's.
    """

    notes_x = True
    _steppers: tuple[Stepper, ...]

    def _begin(self, name: str, *steppers: Stepper) -> None:
        """Adopt the steppers. A subclass calls this once it has built them."""
        self.name, self._steppers, self._kernel = name, steppers, steppers[0].kernel
        self.epoch = max(each.epoch for each in steppers)
        self.step_seconds = sum(each.step_seconds for each in steppers)

    def next_batch(self, count: int) -> tuple[Engine, int]:
        """End the batch at the step where a stepper is to turn to the Gram matrix."""
        return self, int(min(count, *(each.prepare_batch() for each in self._steppers)))

    def _take_steps(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        """Run the kernel. Returns the steps that it finished, and why it came back."""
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
    """The engine for a method's parts. They are None if A has no row that the method may use."""
    return ComposedEngine(name, parts, system, goal) if parts else IdleEngine(name, system)


class ComposedEngine(SteppingEngine):
    """One run of a composed method on Ax = b, or on lower ≤ Ax ≤ upper."""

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
        """Recompute a greedy rule's r from x, and set the ‖r‖ of the next refresh."""
        self._kernel.refresh()
        fraction = self._system.problem.epsilon**REFRESH_POWER
        self._refresh_at = fraction * self.estimate if self._parts.is_greedy else 0.0

    @cached_property
    def leaves_rows_out(self) -> bool:  # type: ignore[override]
        return self._parts.leaves_rows_out(self._system.problem.rows.weights)

    def advance(self, count: int, monitor: Monitor) -> tuple[int, Exit]:
        monitor.target = max(self.target, self._refresh_at)
        done, reason = self._take_steps(count, monitor)
        # The kernel may have come back only because a refresh is due.
        if reason == Exit.TARGET and self.target < self.estimate <= self._refresh_at:
            self._refresh()
            if not monitor.tracks_error and self.estimate > self.target:
                return done, Exit.RUNNING
        return done, reason

    def resume(self, reason: Exit, ratio: float) -> None:
        """Recompute r after a failed check. Lower the target only if drift was not the cause."""
        self._refresh()
        if reason:
            self._steppers[0].lengthen_window()
        if not math.isclose(self.estimate, ratio * self.target, rel_tol=1e-3):
            super().resume(reason, ratio)
