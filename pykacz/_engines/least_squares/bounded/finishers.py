"""The factors that can finish a bounded run with Newton steps, and their nominal costs."""

from collections.abc import Callable
from typing import NamedTuple

from ...._problem.deadline import Deadline
from ...._problem.factors.costs import IMPOSSIBLE, OVERHEAD, Cost
from ...._problem.factors.recipes import CHOLESKY, SPARSE_CHOLESKY
from ...._problem.problem import Problem
from ...._problem.system import System
from .active_set import CholeskyModel, QRModel, change_seconds, qr_seconds
from .block_pivoting import BlockPivoting
from .gram import DenseGram, Gram, SparseUnitGram, dense_factor_seconds
from .model import Model

# Block pivoting takes about so many factors to find out which bounds hold.
_FACTORS, _SECONDS_PER_UNKNOWN = 15, 1e-7
# A gradual run takes several steps, though each starts from a good guess.
_GRADUAL_SLOWDOWN = 2


class Task(NamedTuple):
    bounded_unknowns: int
    is_gradual: bool

    @property
    def slowdown(self) -> int:
        return _GRADUAL_SLOWDOWN if self.is_gradual else 1


class Finisher(NamedTuple):
    name: str
    # The cost of what all right-hand sides share, and the seconds that each of them adds.
    cost: Callable[[Problem, Deadline, Task], tuple[Cost, float]]
    make: Callable[[System], Model]

    def model(self, system: System) -> Model | None:
        try:
            return self.make(system)
        except MemoryError:
            return None


def _active_set_cost(problem: Problem, deadline: Deadline, task: Task) -> tuple[Cost, float]:
    changes = problem.n * change_seconds(problem, problem.n)
    return CHOLESKY.first_cost(problem), task.slowdown * changes


def _active_set_qr_cost(problem: Problem, deadline: Deadline, task: Task) -> tuple[Cost, float]:
    m, n, listing = problem.m, problem.n, problem.matrix.listing
    height = min(m, n) + (n if task.is_gradual or problem.damp else 0)
    shared = Cost(qr_seconds(problem) + listing.seconds, 8 * n * (m + 5 * height) + listing.memory)
    return shared, task.slowdown * (n + height) * change_seconds(problem, height)


def _pivoting_seconds(problem: Problem, task: Task, factor_seconds: float) -> float:
    vectors = 2 * OVERHEAD + _SECONDS_PER_UNKNOWN * problem.n
    return task.slowdown * min(1 + task.bounded_unknowns, _FACTORS) * (factor_seconds + vectors)


def _dense_blocks_cost(problem: Problem, deadline: Deadline, task: Task) -> tuple[Cost, float]:
    gram, changes = _active_set_cost(problem, deadline, task)
    if gram.seconds + changes <= _FACTORS * OVERHEAD:
        return IMPOSSIBLE, 0.0  # the active-set kernel is surer, and costs next to nothing
    return gram, _pivoting_seconds(problem, task, dense_factor_seconds(problem.n))


def _sparse_blocks_cost(problem: Problem, deadline: Deadline, task: Task) -> tuple[Cost, float]:
    factor = SPARSE_CHOLESKY.final_cost(problem, deadline)
    return factor._replace(seconds=0.0), _pivoting_seconds(problem, task, factor.seconds)


def _pivoting(kind: Callable[[Problem, Deadline], Gram]) -> Callable[[System], Model]:
    def make(system: System) -> Model:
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
