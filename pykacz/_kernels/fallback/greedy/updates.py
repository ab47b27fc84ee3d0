"""The ways to keep r = b − Ax current after the step x += Σ αᵢ·aᵢᴴ."""

from ...._support import Array
from ..matrix import Matrix
from .steps import State

# Adding one column to r in Python takes as long as this many entries of a whole product with A. A
# larger value would take passes where a loop over the columns is quicker, and a smaller one the
# reverse. No benchmark is aimed at it.
_ENTRIES_PER_PYTHON_CALL = 2000


class ResidualUpdate:
    """Recomputes r: a pass over A, and no memory."""

    def update(self, A: Matrix, state: State, rows: Array, alphas: Array) -> bool:
        """Bring r up to date. Returns False, with r unchanged, if Gram rows are missing."""
        A.residual(state.x, state.b, state.r)
        return True


class GramUpdate(ResidualUpdate):
    """r −= α·table[slots[i]], where that row of the table is A·aᵢᴴ."""

    def __init__(self, table: Array, slots: Array) -> None:
        self._table, self._slots = table, slots

    def update(self, A: Matrix, state: State, rows: Array, alphas: Array) -> bool:
        if (self._slots[rows] < 0).any():
            # A block's Gram rows cost more than the pass that they would save.
            return len(rows) > 1 and super().update(A, state, rows, alphas)
        for slot, alpha in zip(self._slots[rows], alphas, strict=True):
            state.r[:] -= alpha * self._table[slot]
        state.r[rows] -= state.damp2 * alphas
        return True


class ColumnUpdate(ResidualUpdate):
    """r −= A[:, j]·(the change in xⱼ), through Aᴴ stored as CSR."""

    def __init__(self, columns: Matrix, few_rows_change: bool) -> None:
        self._columns = columns

    def update(self, A: Matrix, state: State, rows: Array, alphas: Array) -> bool:
        if len(rows) != 1 or len(A.row(rows[0])[1]) * _ENTRIES_PER_PYTHON_CALL > A.stored.data.size:
            return super().update(A, state, rows, alphas)  # one product beats a Python loop
        where, entries = A.row(rows[0])
        self._columns.add_rows(where, -alphas[0] * entries.conj(), state.r)
        state.r[rows] -= state.damp2 * alphas
        return True
