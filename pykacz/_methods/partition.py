"""The blocks of the methods that split the rows once and for all."""

import math
from typing import Any

import numpy as np

from .._engines.sweeps.simultaneous import Partition
from .._input.scalars import integer
from .._problem.problem import Problem
from .base import Method, _Values, row_indices, split_rows

# A default block has enough rows for about this many entries in a column. With fewer, there are
# more steps in a sweep, but the blocks' column sums differ more, and SART diverges sooner. No
# benchmark uses the default blocks.
_ENTRIES_PER_COLUMN = 16


class Partitioned(Method):
    blocks: Any

    def _check_blocks(self) -> None:
        blocks: Any = self.blocks
        if np.iterable(blocks) and not isinstance(blocks, str):
            checked = (row_indices("blocks", "each of blocks", block) for block in blocks)
            self._set("blocks", _Values(checked))
            if not self.blocks:
                raise ValueError("blocks must list at least one block")
        elif blocks is not None:
            self._set("blocks", integer("blocks", blocks, 1))

    def _check_rows(self, m: int) -> None:
        if isinstance(self.blocks, tuple) and (last := max(map(max, self.blocks))) >= m:
            raise ValueError(f"blocks holds row {last}, but A has {m} rows")

    def _split_parameter(self, value: Any) -> Any:
        if isinstance(value, tuple):
            return _Values(map(split_rows, value))
        return 2 * value if isinstance(value, int) else value

    def _partition(self, problem: Problem) -> Partition:
        if isinstance(self.blocks, tuple):
            edges = np.cumsum([0, *map(len, self.blocks)], dtype=np.intp)
            return Partition(np.concatenate(self.blocks, dtype=np.intp), edges)
        m = problem.m
        if isinstance(self.blocks, int):
            edges = np.array([*range(0, m, self.blocks), m], np.intp)
            return Partition(np.arange(m, dtype=np.intp), edges)
        per_column = np.count_nonzero(problem.rows.stored.data) / max(problem.n, 1)
        count = int(max(1, min(per_column / _ENTRIES_PER_COLUMN, math.sqrt(m))))
        # The rows are dealt out at random. Taking every k-th row would give a block the same few
        # detectors at every angle, whenever k divides the number of detectors.
        labels = np.random.default_rng(0).permutation(m) % count
        edges = np.append(0, np.bincount(labels, minlength=1).cumsum()).astype(np.intp)
        return Partition(np.argsort(labels, kind="stable"), edges)
