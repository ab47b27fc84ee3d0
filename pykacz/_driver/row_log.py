"""Logs the rows of A that a run has used, for `History.rows`."""

import numpy as np

from .._problem.problem import Problem
from .._support import Array


class RowLog:
    """The row numbers of all steps, in one buffer that grows in place.

    Joining an array for each batch at the end would hold every number twice.
    """

    def __init__(self) -> None:
        self._rows = bytearray()
        # For each batch, the sizes of its blocks, or just the count if its steps took single rows.
        self._batches: list[Array | int] = []
        self.has_blocks = False

    def extend(self, rows: Array, sizes: Array | None) -> None:
        """Append the rows of a batch. `sizes` has each block's size, or is None for single rows."""
        self._rows += rows.astype(np.intp, copy=False).tobytes()
        self._batches.append(len(rows) if sizes is None else sizes)
        self.has_blocks |= sizes is not None

    def all(self) -> Array:
        """Return all rows, as a view of the buffer. `extend` must not be called afterwards."""
        return np.frombuffer(self._rows, np.intp)

    def by_step(self) -> list[Array]:
        """Return the rows of each step, as views of the buffer."""
        rows, blocks, start = self.all(), [], 0
        for sizes in self._batches:
            for size in [1] * sizes if isinstance(sizes, int) else sizes.tolist():
                blocks.append(rows[start : start + size])
                start += size
        return blocks


def every_row(problem: Problem) -> Array:
    """Return the rows of one pass, read-only so that all passes can share the array."""
    rows = np.arange(problem.plain.m)
    rows.flags.writeable = False
    return rows
