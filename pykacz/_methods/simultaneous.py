"""The methods of tomography that average the corrections of many rows."""

import dataclasses
from collections.abc import Iterable

from numpy.typing import ArrayLike

from .._engines.base import Engine, Goal, Iteration
from .._engines.sweeps.simultaneous import SartEngine, SirtEngine
from .._input.scalars import real
from .._problem.system import System
from .base import Method
from .partition import Partitioned


class SimultaneousMethod(Method):
    _takes_bounds = _takes_prox = _stops_at_noise = _weights_residual = True
    _takes_damp = False
    _shares_passes = True

    def _across_processes(self, is_named: bool) -> Method:
        raise ValueError(
            f"method {self._name!r} does not run across MPI ranks: use 'auto' or 'cgls'"
        )


@dataclasses.dataclass(frozen=True)
class SIRT(SimultaneousMethod):
    """x += lambda C A^H R (b - Ax), with R and C the inverse absolute row and column sums of A.

    It minimises the weighted residual sum(R_i |b_i - a_i x|^2), so on an inconsistent system its
    limit is not the least-squares solution. Of several minimisers it takes the one nearest to x0 in
    the norm sum(|x_j|^2 / C_j). An iteration is a pass over A.

    Parameters
    ----------
    relaxation : float in (0, 2)
        The factor lambda.
    """

    relaxation: float = 1.0
    _name = "sirt"
    _iteration = Iteration.PASS

    def __post_init__(self) -> None:
        self._set("relaxation", real("relaxation", self.relaxation, "(0, 2)"))

    def _resumes(self, is_damped: bool) -> bool:
        return True

    def _reads_in_order(self) -> bool:
        return True

    def _engine(self, system: System, goal: Goal) -> Engine:
        return SirtEngine(self.relaxation, system, goal)


@dataclasses.dataclass(frozen=True)
class SART(Partitioned, SimultaneousMethod):
    """SIRT's step on one block of rows at a time, with the block's own R and C.

    It lowers the same weighted residual, not the plain one. On an inconsistent system it ends in a
    cycle, which a smaller relaxation narrows. An iteration is a block.

    Parameters
    ----------
    blocks : int or list of arrays of row indices, optional
        How many consecutive rows make a block, such as the rays of one angle. Or the blocks
        themselves, in their order. By default each block has rows from all over A, enough for about
        16 entries in a column, so that the blocks' column sums are alike.
    relaxation : float in (0, 2)
        The share of each step that is taken.
    """

    blocks: int | Iterable[ArrayLike] | None = None
    relaxation: float = 1.0
    _name = "sart"
    _iteration = Iteration.BLOCK

    def __post_init__(self) -> None:
        self._set("relaxation", real("relaxation", self.relaxation, "(0, 2)"))
        self._check_blocks()

    def _engine(self, system: System, goal: Goal) -> Engine:
        return SartEngine(system.problem.shared(self._partition), self.relaxation, system, goal)
