"""The method that draws one block of a partition."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .._engines.base import Iteration
from .._engines.family.parts import Parts
from .._engines.greedy.engine import Update
from .._engines.sweeps.simultaneous import Partition
from .._input.scalars import choice
from .._problem.problem import Problem
from .._problem.system import System
from .base import Method
from .partition import Partitioned
from .stepping import SteppingMethod


@dataclasses.dataclass(frozen=True)
class RBK(Partitioned, SteppingMethod):
    """Randomized block Kaczmarz. Its name is "rbk".

    The rows are split into blocks once. Each step draws one block, with a probability in proportion
    to its squared Frobenius norm, and steps on its equations. The system must have an exact
    solution.

    Parameters
    ----------
    blocks : int or list of arrays of row indices, optional
        As for `SART`.
    update : {"project", "average"}
        As for `GMBK`. With "average" the method is known as RaBK.
    relaxation, momentum, shrink
    """

    blocks: int | Iterable[ArrayLike] | None = None
    update: str = "project"
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "rbk"
    _iteration = Iteration.BLOCK

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_blocks()
        choice("update", self.update, "project", "average")

    def _update(self) -> Update:
        return Update(True, self.update == "average")

    def _resumes(self, is_damped: bool) -> bool:
        return not (is_damped or self.shrink)

    def _across_processes(self, is_named: bool) -> Method:
        raise ValueError("method 'rbk' does not run across MPI ranks: use 'fdbk' or 'auto'")

    def _usable_blocks(self, problem: Problem) -> Partition:
        """The partition, less its zero rows, repeats within a block, and blocks left empty."""
        rows, edges = self._partition(problem)
        owners = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        pairs = np.sort((owners * problem.m + rows)[problem.rows.weights[rows] > 0])
        owners, rows = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], problem.m)
        edges = np.append(np.flatnonzero(np.diff(owners, prepend=-1)), len(rows))
        return Partition(rows.astype(np.intp), edges.astype(np.intp))

    def _parts(self, system: System) -> Parts | None:
        problem = system.problem
        if not problem.rows.total_weight:
            return None
        rows, edges = blocks = problem.shared(self._usable_blocks)
        if not len(rows):
            return None
        weights = np.add.reduceat(problem.rows.weights[rows], edges[:-1])
        numbers = np.arange(len(weights), dtype=np.intp)
        rule = problem.backend.Drawn(numbers, system.rng, np.cumsum(weights / weights.max()))
        return Parts(rule, self._update(), self._motion(system), rows, partition=blocks)
