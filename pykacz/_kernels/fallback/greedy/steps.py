"""What a greedy method does with its rows.

With damping the rows are those of [A, damp·I]. The extra unknowns y are never stored: b holds
b − damp·y instead, so a step of α on row i also takes damp²·α from bᵢ.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ...group import Group
from ..matrix import Matrix
from ..vectors import norm2, squares


class State(NamedTuple):
    """The vectors of a run, which a step changes in place. `weights` are the wᵢ = ‖aᵢ‖² + damp²."""

    x: Array
    b: Array
    r: Array
    weights: Array
    damp2: float

    def shift_b(self, rows: Array, alphas: Array) -> None:
        if self.damp2:  # without damping, b is the caller's own
            self.b[rows] -= self.damp2 * alphas


class Step:
    """The projection onto a single row: x += rᵢ/wᵢ·aᵢᴴ."""

    def take(self, A: Matrix, state: State, rows: Array) -> Array | None:
        """Move x, and return the α of x += Σ αᵢ·aᵢᴴ if they are known."""
        alphas = self._projections(A, state, rows)
        A.add_rows(rows, alphas, state.x)
        state.shift_b(rows, alphas)
        return alphas

    def _projections(self, A: Matrix, state: State, rows: Array) -> Array:
        # Taken from x, so that the drift of a kept r never reaches x.
        state.r[rows] = residuals = A.row_residuals(rows, state.x, state.b)
        return residuals / state.weights[rows]


class BlockStep(Step):
    """The projection x += A[rows]⁺·r[rows].

    This twin leaves every block to `hard_block`. The compiled twin solves most blocks itself, and
    calls `check` during a long solve, before it moves x.
    """

    def __init__(
        self,
        A: Matrix,
        max_memory: float,
        hard_block: Callable[[Array], None],
        check: Callable[[], None],
    ) -> None:
        self._hard_block = hard_block

    def take(self, A: Matrix, state: State, rows: Array) -> Array | None:
        if len(rows) == 1:
            return super().take(A, state, rows)
        self._hard_block(rows)
        return None


class AverageStep(Step):
    """x += Σ ωᵢ·rᵢ/wᵢ·aᵢᴴ over the block's rows. ω is `row_weights`, or 1 over the block's size.

    With `extrapolate`, x moves along that direction to the point that is nearest to the solution.
    """

    def __init__(
        self, A: Matrix, row_weights: Array | None, extrapolate: bool, group: Group
    ) -> None:
        self._row_weights, self._extrapolate, self._group = row_weights, extrapolate, group

    def take(self, A: Matrix, state: State, rows: Array) -> Array:
        alphas = self._projections(A, state, rows)
        distances = float(squares(alphas) @ state.weights[rows])
        spread = 0.0  # the squared lengths of the weighted projections, added up
        if self._row_weights is not None:
            omegas = self._row_weights[rows]
            weighted = omegas * squares(alphas) * state.weights[rows]
            distances, spread = float(weighted.sum()), float(weighted @ omegas)
            alphas *= omegas
        damping = state.damp2 * norm2(alphas)
        direction = np.zeros_like(state.x)
        A.add_rows(rows, alphas, direction)
        distances, damping, spread, count = self._group.add(
            direction, distances, damping, spread, len(rows)
        )
        # Processes may round this differently. That affects only their own copies of x, which the
        # next check makes equal again.
        length2 = norm2(direction) + damping
        if self._row_weights is not None and not self._extrapolate:
            factor = 1.0
        elif self._extrapolate and length2 > A.epsilon * (spread or distances):
            factor = distances / length2
        else:  # also when the projections cancel, which only inconsistent rows can do
            factor = (distances / spread if spread else 1) / max(count, 1)
        state.x[:] += factor * direction
        state.shift_b(rows, factor * alphas)
        return factor * alphas
