"""The finishers: the ways to end a bounded run with Newton steps, and what each costs."""

from collections.abc import Callable
from typing import NamedTuple

from ...._problem.deadline import Deadline
from ...._problem.factors.costs import IMPOSSIBLE, OVERHEAD_SECONDS, Cost
from ...._problem.factors.recipes import CHOLESKY, SPARSE_CHOLESKY
from ...._problem.problem import Problem
from ...._problem.system import System
from .active_set import CholeskyModel, QRModel, change_seconds, qr_seconds
from .block_pivoting import BlockPivoting
from .gram import DenseGram, Gram, SparseUnitGram, dense_factor_seconds
from .model import QuadraticModel

# These are part of the cost model. Larger values make `auto` iterate longer before Newton steps,
# and smaller values make it factor sooner. The `nonnegative` benchmark shows them.
# Block pivoting takes about this many factorisations to find the held unknowns. A larger value also
# prefers the active-set method to it.
_USUAL_FACTORISATIONS = 15
# The work on vectors that goes with each of those factorisations.
_SECONDS_PER_UNKNOWN = 1e-7
# A gradual run costs this many times as much. It takes several steps, but each has a good guess.
_GRADUAL_SLOWDOWN = 2


class Workload(NamedTuple):
    """What the cost of a finisher depends on, besides A."""

    bounded_unknowns: int
    is_gradual: bool  # the run regularises: see `BoundedNewtonEngine`

    @property
    def slowdown(self) -> int:
        return _GRADUAL_SLOWDOWN if self.is_gradual else 1


class Finisher(NamedTuple):
    """One kind of `QuadraticModel`: its name, its cost, and how it is made."""

    name: str
    # The cost of what all right-hand sides share, and the seconds that each of them adds.
    cost: Callable[[Problem, Deadline, Workload], tuple[Cost, float]]
    make: Callable[[System], QuadraticModel]

    def model(self, system: System) -> QuadraticModel | None:
        """Makes the model, or returns None if memory runs out."""
        try:
            return self.make(system)
        except MemoryError:
            return None


def _active_set_cost(
    problem: Problem, deadline: Deadline, workload: Workload
) -> tuple[Cost, float]:
    changes = problem.n * change_seconds(problem, problem.n)
    return CHOLESKY.first_cost(problem), workload.slowdown * changes


def _active_set_qr_cost(
    problem: Problem, deadline: Deadline, workload: Workload
) -> tuple[Cost, float]:
    m, n, listing = problem.m, problem.n, problem.matrix.listing
    height = min(m, n) + (n if workload.is_gradual or problem.damp else 0)
    shared = Cost(qr_seconds(problem) + listing.seconds, 8 * n * (m + 5 * height) + listing.memory)
    return shared, workload.slowdown * (n + height) * change_seconds(problem, height)


def _pivoting_seconds(problem: Problem, workload: Workload, factor_seconds: float) -> float:
    vectors = 2 * OVERHEAD_SECONDS + _SECONDS_PER_UNKNOWN * problem.n
    return (
        workload.slowdown
        * min(1 + workload.bounded_unknowns, _USUAL_FACTORISATIONS)
        * (factor_seconds + vectors)
    )


def _dense_blocks_cost(
    problem: Problem, deadline: Deadline, workload: Workload
) -> tuple[Cost, float]:
    gram, changes = _active_set_cost(problem, deadline, workload)
    if gram.seconds + changes <= _USUAL_FACTORISATIONS * OVERHEAD_SECONDS:
        return IMPOSSIBLE, 0.0  # the active-set kernel is surer, and costs next to nothing
    return gram, _pivoting_seconds(problem, workload, dense_factor_seconds(problem.n))


def _sparse_blocks_cost(
    problem: Problem, deadline: Deadline, workload: Workload
) -> tuple[Cost, float]:
    factor = SPARSE_CHOLESKY.final_cost(problem, deadline)
    return factor._replace(seconds=0.0), _pivoting_seconds(problem, workload, factor.seconds)


def _pivoting(kind: Callable[[Problem, Deadline], Gram]) -> Callable[[System], QuadraticModel]:
    """A function that makes a `BlockPivoting` on that kind of Gram matrix, which is kept."""

    def make(system: System) -> QuadraticModel:
        problem, deadline = system.problem, system.deadline
        return BlockPivoting(
            system, problem.work.once(kind, lambda: kind(problem, deadline), deadline)
        )

    return make


ACTIVE_SET = Finisher(
    CholeskyModel.name,
    _active_set_cost,
    lambda system: CholeskyModel(system.problem, system.deadline),
)
ACTIVE_SET_QR = Finisher(
    QRModel.name, _active_set_qr_cost, lambda system: QRModel(system.problem, system.deadline)
)
DENSE_BLOCKS = Finisher(BlockPivoting.name, _dense_blocks_cost, _pivoting(DenseGram))
SPARSE_BLOCKS = Finisher(BlockPivoting.name, _sparse_blocks_cost, _pivoting(SparseUnitGram))
