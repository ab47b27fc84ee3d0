"""The one loop of every composed method: choose rows, find the step, move x, keep r."""

import math
from typing import Any

import numpy as np

from ...._support import Array
from ...interface.control import Exit
from ...interface.family import Blocks
from ..greedy.selection import Selection
from ..greedy.steps import State
from ..matrix import Matrix
from ..monitor import Monitor
from ..sweeps import RowRule
from ..vectors import norm2
from .moves import Image, Move, Mover
from .residuals import Equations, Keeper


class Composed:
    """Runs a composed method. The monitor sees the vector `shown` as the iterate.

    A greedy rule reads all of `r`, so `keep` must be called before the first step, and `estimate`
    is ‖r‖. Under a row rule, ‖r‖ is estimated from the residuals of each `window` steps.
    """

    _move: Move  # of the last step

    def __init__(
        self,
        A: Matrix,
        weights: Array,
        total_weight: float,
        equations: Equations,
        rule: RowRule | Selection,
        blocks: Blocks | None,
        mover: Mover,
        r: Array,
        shown: Array,
        window: int,
    ) -> None:
        self._A, self._weights, self._total_weight = A, weights, total_weight
        self._equations, self._rule, self._blocks, self._mover = equations, rule, blocks, mover
        self._r, self._shown, self.window = r, shown, window
        self._keeper: Keeper | None = None
        self._columns: Composed | None = None
        self._moves_x, self._distances, self._steps_in_window = True, 0.0, 0
        self._own_estimate, self.steps = math.inf, 0
        if isinstance(rule, RowRule):
            rule.residuals = equations.at

    def extend(self, columns: Any, scale: float) -> None:
        """Make this an extended method: each iteration begins with a step of the kernel `columns`.

        That step moves the `fit` of the `FittedEquations`. `estimate` then combines this kernel's
        own estimate with `scale` times that of `columns`.
        """
        self._columns, self._scale = columns, scale

    def keep(self, keeper: Keeper, moves_x: bool) -> None:
        """Keep all of r current from now on, by this keeper.

        If `moves_x` is False, the steps update only r and the mover's y, and x is left behind.
        """
        linear = self._r if self._equations.is_linear else np.zeros_like(self._r)
        self._keeper = keeper
        self._linear = Image(linear, keeper.follows_steps and self._mover.motion.remembers)
        self.refresh()
        self._moves_x = moves_x

    def refresh(self) -> None:
        """Recompute whatever is kept, from x."""
        if self._keeper:
            self._recompute()
            self._rank()

    def _recompute(self) -> None:
        mover, last = self._mover, self._linear.last
        self._equations.recompute(self._linear.value)
        if last is not None and mover.z.last is not None and self._moves_x:
            self._A.residual(-mover.z.last, None, last)
            if mover.y is not None and mover.y.last is not None:
                last -= self._equations.damp2 * mover.y.last

    def _rank(self) -> None:
        """Let a greedy rule see the new r."""
        if isinstance(self._rule, Selection):
            self._equations.finish(self._linear.value, self._r)
            self._largest, self._mean = self._rule.rank()
            self._own_estimate = math.sqrt(norm2(self._r))

    @property
    def estimate(self) -> float:
        if self._columns is None:
            return self._own_estimate
        return math.hypot(self._own_estimate, self._scale * self._columns.estimate)

    def _choose(self) -> Array:
        """The rows of the next step. A greedy rule has none if r is zero."""
        if isinstance(self._rule, Selection):
            if not self._largest > 0:
                return np.empty(0, np.intp)
            return self._rule.select(self._largest, self._mean)
        chosen, blocks = self._rule.take(1), self._blocks
        if blocks is None or blocks.rows is None or blocks.edges is None:
            return chosen
        return blocks.rows[blocks.edges[chosen[0]] : blocks.edges[chosen[0] + 1]]

    def _find_step(self, rows: Array) -> Move:
        """The plain step on these rows, before relaxation and momentum."""
        A, blocks, x = self._A, self._blocks, self._mover.x
        if blocks is not None and blocks.call:
            blocks.call(rows)
            return Move(rows, None, blocks.start, 0.0)
        # Taken from x, so that the drift of a kept r never reaches x.
        r = self._equations.at(rows) if self._moves_x else self._r[rows]
        self._distances += norm2(r) / self._weights[rows].sum()
        alphas: Any = r / self._weights[rows]
        if blocks is not None and len(rows) > 1:
            start, wanted, step = blocks.start, blocks.wanted, blocks.step
            start[:] = origin = x if blocks.coefficients is None else 0
            wanted[rows] = r + self._equations.products(rows, start)
            state = State(
                start, wanted, np.empty_like(wanted), self._weights, self._equations.damp2
            )
            alphas = step.take(A, state, rows)  # type: ignore[attr-defined, union-attr]
            if alphas is None and blocks.coefficients is None:
                return Move(rows, None, start - origin, norm2(start - origin))
            if alphas is None and blocks.coefficients is not None:
                alphas = blocks.coefficients[rows]
        g = np.zeros_like(x)
        A.add_rows(rows, alphas, g)
        return Move(rows, alphas, g, np.vdot(alphas, r).real.item())

    def _iterate(self) -> Array:
        """Take one iteration, and return the rows of its step."""
        if columns := self._columns:
            columns._iterate()
            if self._keeper:
                self._linear.value += columns._move.g
                self._rank()
        if len(rows := self._choose()):
            self._move = move = self._find_step(rows)
            self._mover.take(move, self._moves_x)
            if self._keeper and not self._keeper.follow(self._equations, move, self._linear):
                self._recompute()
        self.steps += 1
        if not isinstance(self._rule, Selection):
            self._steps_in_window += 1
            if self._steps_in_window >= self.window:
                mean = self._distances / self._steps_in_window
                self._own_estimate = math.sqrt(mean * self._total_weight)
                self._distances, self._steps_in_window = 0.0, 0
        elif not columns:
            self._rank()
        return rows

    def advance(self, count: int, monitor: Monitor) -> int:
        is_ranked = isinstance(self._rule, Selection)
        for _ in range(count):
            is_over = is_ranked and not (self._largest > 0 and self.estimate < math.inf)
            if is_over and not self._columns:
                return Exit.EXHAUSTED
            if monitor.note(self._iterate(), self.estimate, self._shown):
                return Exit.TARGET
            is_new = not self._steps_in_window
            if is_new and not (monitor.target < self.estimate and self._own_estimate < math.inf):
                return Exit.TARGET
            if monitor.late():
                break
        return Exit.RUNNING
