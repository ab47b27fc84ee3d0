"""The rows that a run has used, in little more memory than the rows themselves take."""

import numpy as np

from .._problem.problem import Problem
from .._support import Array


class RowLog:
    """One array that grows in place. Joining the pieces at the end would hold every row twice."""

    def __init__(self) -> None:
        self._rows, self._count = np.empty(0, np.intp), 0
        # For each slice, the sizes of its blocks, or just the number of its single rows.
        self._slices: list[Array | int] = []
        self.has_blocks = False

    def extend(self, rows: Array, sizes: Array | None) -> None:
        """`sizes` is None if each step took one row."""
        start, self._count = self._count, self._count + len(rows)
        if self._count > len(self._rows):
            # No view of the array exists yet. A debugger's reference would fail NumPy's own check.
            self._rows.resize(self._count + self._count // 16, refcheck=False)
        self._rows[start : self._count] = rows
        self._slices.append(len(rows) if sizes is None else sizes)
        self.has_blocks |= sizes is not None

    def all(self) -> Array:
        """Nothing may be added after this."""
        self._rows.resize(self._count, refcheck=False)
        return self._rows

    def by_step(self) -> list[Array]:
        """Views of `all`."""
        rows, blocks, start = self.all(), [], 0
        for sizes in self._slices:
            for size in [1] * sizes if isinstance(sizes, int) else sizes.tolist():
                blocks.append(rows[start : start + size])
                start += size
        return blocks


def every_row(problem: Problem) -> Array:
    """The rows of a pass. All passes share the one array."""
    rows = np.arange(problem.plain.m)
    rows.flags.writeable = False
    return rows
