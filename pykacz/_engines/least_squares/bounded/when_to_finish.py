"""Which factor a bounded run turns to next, and when. All costs are nominal."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._problem.deadline import Deadline
from ...._problem.factors.costs import OVERHEAD, Cost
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
# The analysis of a sparse factor may show that it is of no use, so it has to be worth more.
_AHEAD_BEFORE_ANALYSIS = 4


class _Option(NamedTuple):
    seconds: float
    make: Callable[[], Model]


class ModelCandidates:
    """The models that a run has not tried yet. Only that of QR can help after another."""

    def __init__(self, system: System, is_gradual: bool) -> None:
        self._system, problem, n = system, system.problem, system.problem.n
        self._slowdown = _GRADUAL_SLOWDOWN if is_gradual else 1
        gram_seconds = CHOLESKY.seconds(problem)
        self._options = {
            "active set": _Option(
                gram_seconds + self._slowdown * n * change_seconds(problem, n),
                lambda: CholeskyModel(problem, system.deadline),
            ),
            "qr": _Option(self._qr_seconds(is_gradual), lambda: QRModel(problem, system.deadline)),
        }
        if self._options["active set"].seconds > _FACTORS * OVERHEAD:
            self._options["dense blocks"] = _Option(
                gram_seconds + self._pivoting_seconds(dense_factor_seconds(n)),
                lambda: self._pivoting(DenseGram),
            )
        self._analysis_seconds = SPARSE_CHOLESKY.seconds(problem)

    def _qr_seconds(self, is_gradual: bool) -> float:
        problem = self._system.problem
        m, n, listing = problem.m, problem.n, problem.matrix.listing
        height = min(m, n) + (n if is_gradual or problem.damp else 0)
        changes = self._slowdown * (n + height) * change_seconds(problem, height)
        cost = Cost(qr_seconds(problem) + changes, 8 * n * (m + 5 * height))
        if problem.settings.allows(cost.memory + listing.memory):
            return cost.seconds + listing.seconds
        return math.inf

    def _pivoting_seconds(self, factor_seconds: float) -> float:
        lower, upper = self._system.lower, self._system.upper
        assert lower is not None
        assert upper is not None
        may_bind = (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
        factors = min(1 + int(np.count_nonzero(may_bind)), _FACTORS)
        vectors = 2 * OVERHEAD + _SECONDS_PER_UNKNOWN * len(lower)
        return self._slowdown * factors * (factor_seconds + vectors)

    def _pivoting(self, kind: Callable[[Problem, Deadline], Gram]) -> Model:
        system, problem = self._system, self._system.problem
        return BlockPivoting(
            system, problem.work.once(kind, lambda: kind(problem, system.deadline))
        )

    def _cheapest(self) -> tuple[float, str]:
        costs = ((option.seconds, name) for name, option in self._options.items())
        return min(costs, default=(math.inf, ""))

    def take_within(self, seconds: float) -> Model | None:
        """The cheapest model, if it costs less than that."""
        analysis = self._analysis_seconds
        if _AHEAD_BEFORE_ANALYSIS * analysis < min(seconds, 2 * self._cheapest()[0]):
            if not np.isfinite(self._system.problem.column_norms).all():
                return None  # the driver has yet to check A
            self._analysis_seconds = math.inf
            self._system.problem.matrix.list_entries(self._system.deadline)
            self._options["sparse blocks"] = _Option(
                self._pivoting_seconds(SPARSE_CHOLESKY.analyse(self._system)),
                lambda: self._pivoting(SparseUnitGram),
            )
        cost, name = self._cheapest()
        if not cost < seconds:
            return None
        option, self._analysis_seconds = self._options.pop(name), math.inf
        self._options = {key: each for key, each in self._options.items() if key == "qr"}
        try:
            return option.make()
        except MemoryError:
            return None
