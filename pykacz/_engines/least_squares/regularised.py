"""Fast iterates that still fit the strong directions of A before the weak ones.

An exact factor meets a loose tolerance with amplified noise. A factor of AᴴA + δI speeds up only
the directions with σ² above δ, and k iterations with it reach down to about δ/k². So each factor
here takes up the shift at which the one before it left off.
"""

import math

from ..._kernels.interface.control import Exit
from ..._problem.factors.recipes import Recipe
from ..._problem.system import System
from ..base import Engine, Evidence, Goal, IdleEngine
from .conjugate import ConjugateEngine
from .phases import Phased

_ITERATIONS_FOR_A_SHIFT = range(12, 200)
# The least damping, as a share of ‖A‖, that a Gram matrix resolves.
_LEAST_DAMP = 1e-6


class Regularised(Phased):
    """Goes on from `plain`, and exits as EXHAUSTED if no shift is left that could meet the goal."""

    def __init__(
        self, system: System, goal: Goal, plain: ConjugateEngine, done: int, recipe: Recipe
    ) -> None:
        super().__init__(plain)
        self._system, self._goal, self._recipe = system, goal, recipe
        self._matrix_norm = self._damp = plain.matrix_norm or system.problem.frobenius
        self._done, self._left = max(done, 2), 0

    def next_leg(self, count: int) -> tuple[Engine, int]:
        if not (self._left or self._lower_shift()):
            return IdleEngine(self._phase.name, self._system), count
        return super().next_leg(min(count, self._left))

    def end_leg(self, done: int, reason: Exit) -> Exit:
        if not self._left:
            return Exit.EXHAUSTED
        reason = super().end_leg(done, reason)
        self._left -= done
        return Exit.EXHAUSTED if reason == Exit.STATIONARY else reason

    def _lower_shift(self) -> bool:
        system, damp = self._system, self._damp / self._done
        if self._damp <= _LEAST_DAMP * self._matrix_norm:
            return False
        damp = max(damp, _LEAST_DAMP * self._matrix_norm)
        if self._recipe.seconds(system.problem) == math.inf or not (
            factor := self._recipe.shifted_factor(system, damp)
        ):
            return False
        self._enter(engine := ConjugateEngine(system, self._goal, self.solution(), factor))
        worth = int(self._recipe.seconds(system.problem) / engine.step_seconds)
        self._left = min(max(worth, _ITERATIONS_FOR_A_SHIFT.start), _ITERATIONS_FOR_A_SHIFT.stop)
        self._damp, self._done = damp, self._left
        return True

    def evidence(self) -> Evidence | None:
        return None
