"""The one loop of every greedy method: select rows, take a step, bring r up to date."""

import math

import numpy as np

from ...._support import Array
from ...group import Group
from ...interface.control import Exit
from ..matrix import Matrix
from ..monitor import Monitor
from ..vectors import norm2
from .selection import Selection
from .steps import State, Step
from .updates import ResidualUpdate


class Greedy:
    """Runs a greedy method, and moves x in place.

    `outside` is the norm of the residual on the empty rows, which have been left out of this A.

    Only the compiled twin uses `gram` and `deferred`. Given `gram`, it reads a block's own Gram
    matrix from there. Given `deferred` too, it adds up the coefficients of its steps there, and
    leaves x += Aᴴ·deferred to the caller.
    """

    def __init__(
        self,
        A: Matrix,
        x: Array,
        b: Array,
        r: Array,
        weights: Array,
        damp: float,
        outside: float,
        rule: Selection,
        step: Step,
        residual_update: ResidualUpdate,
        deferred: Array | None,
        gram: Array | None,
        group: Group,
    ) -> None:
        self._A, self._state = A, State(x, b, r, weights, damp * damp)
        self._rule, self._step, self._residual_update = rule, step, residual_update
        self._outside2, self._group = outside * outside, group
        self._rows = np.empty(0, np.intp)
        self._alphas: Array | None = None  # of a step that has moved x, but not yet r
        self.estimate = 0.0
        self.steps = self.rows_used = 0
        self.keeps_all_of_r = False  # ignored, since this backend always keeps all of r

    def refresh(self, recompute: bool) -> None:
        """Rank the rows and compute ‖r‖, after recomputing r from x if asked."""
        state = self._state
        if recompute:
            self._A.residual(state.x, state.b, state.r)
        self._largest, self._mean, total = self._group.summarise(
            *self._rule.rank(), norm2(state.r) + self._outside2
        )
        self.estimate = math.sqrt(total)

    def current_rows(self) -> Array:
        """The rows of the latest step. After NEEDS_ROWS, their Gram rows are the missing ones."""
        return self._rows

    def _iterate(self, monitor: Monitor) -> Exit:
        """Take one iteration.

        If Gram rows are missing, it returns NEEDS_ROWS after moving x. The next call then updates
        r.
        """
        A, state = self._A, self._state
        if self._alphas is None:
            self._rows = self._rule.select(self._largest, self._mean)
            self.rows_used += len(self._rows)
            self._alphas = self._step.take(A, state, self._rows)
        if self._alphas is not None and not self._residual_update.update(
            A, state, self._rows, self._alphas
        ):
            return Exit.NEEDS_ROWS
        self.refresh(recompute=self._alphas is None)
        self._alphas = None
        self.steps += 1
        if monitor.note(self._rows, self.estimate, state.x):
            return Exit.TARGET
        return Exit.RUNNING if monitor.target < self.estimate < math.inf else Exit.TARGET

    def advance(self, count: int, monitor: Monitor) -> int:
        for _ in range(count):
            if not (self._largest > 0 and self.estimate < math.inf):
                return Exit.EXHAUSTED
            if (reason := self._iterate(monitor)) or monitor.late():
                return reason
        return Exit.RUNNING
