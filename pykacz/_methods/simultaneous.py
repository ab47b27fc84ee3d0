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
    """The simultaneous iterative reconstruction technique of tomography. Its name is "sirt".

    An iteration is one pass over A:

        x += relaxation * C A^H R (b - Ax),

    where the diagonal matrices R and C hold the inverses of the row sums and the column sums of
    |A|.

    SIRT minimises the weighted residual sum(R_i * |b_i - a_i x|^2). So on noisy data its limit is
    not the least-squares solution, and you should give it ``stop="noise"``, or ``rtol=0`` with
    `maxiter`. Of several minimisers it finds the one nearest to x0 in the norm sum(|x_j|^2 / C_j).

    Parameters
    ----------
    relaxation : float in (0, 2)
        Multiplies each step.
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
    """The simultaneous algebraic reconstruction technique of tomography. Its name is "sart".

    An iteration takes the step of `SIRT` on one block of rows, with that block's own row sums and
    column sums. The blocks take turns. On noisy data x does not settle, but circles near SIRT's
    limit, and a smaller `relaxation` makes the circle smaller.

    Parameters
    ----------
    blocks : int or list of arrays of row indices, optional
        A number makes each block that many consecutive rows, such as the rays of one angle. A list
        gives the blocks themselves, in their order. By default each block is a random set of rows,
        large enough to have about 16 entries in a column. That keeps the column sums of the blocks
        alike, and SART can diverge if they are not.
    relaxation : float in (0, 2)
        Multiplies each step.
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
