"""The rows that a run has used, in little more memory than the rows themselves take."""

import numpy as np

from .._problem.problem import Problem
from .._support import Array


class RowLog:
    """One buffer that grows in place. Joining the pieces at the end would hold every row twice."""

    def __init__(self) -> None:
        self._rows = bytearray()
        # For each slice, the sizes of its blocks, or just the number of its single rows.
        self._slices: list[Array | int] = []
        self.has_blocks = False

    def extend(self, rows: Array, sizes: Array | None) -> None:
        """`sizes` is None if each step took one row."""
        self._rows += rows.astype(np.intp, copy=False).tobytes()
        self._slices.append(len(rows) if sizes is None else sizes)
        self.has_blocks |= sizes is not None

    def all(self) -> Array:
        """Nothing may be added after this."""
        return np.frombuffer(self._rows, np.intp)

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
