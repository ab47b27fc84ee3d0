"""Runs the first stage of a plan on all right-hand sides at once, if that stage is direct.

Most small problems end here. A right-hand side that fails its stopping test goes on to the
executor, which finds the factor already made.
"""

from collections.abc import Iterator
from typing import Any

from ..._problem.factors.base import Factor
from ..._problem.system import System
from ..._support import Array
from ..base import Evidence, StageRecord
from ..least_squares.bounded.finishers import ACTIVE_SET
from ..least_squares.bounded.many_columns import SharedActiveSet, shared_active_set
from ..least_squares.direct import evidence_of, refine
from .facts import Facts
from .plan import UNSUITABLE, PlannedStage, plan
from .routes import ITERATIVE
from .wishes import Wishes


def direct_start(facts: Facts, wishes: Wishes) -> "DirectStart | None":
    """The direct route with which the plan begins, or None if the plan begins by iterating."""
    stages = plan(facts, wishes)
    first = next(stages)
    return None if first.route.strength == ITERATIVE else DirectStart(facts, wishes, first, stages)


class DirectStart:
    """The first stage of a plan, and the direct routes right after it in case it fails."""

    def __init__(
        self, facts: Facts, wishes: Wishes, first: PlannedStage, later: Iterator[PlannedStage]
    ) -> None:
        self._facts, self._wishes, self._stage, self._later = facts, wishes, first, later
        self._failed: list[StageRecord] = []
        self._factor: Factor | None = None
        self.name = first.route.name

    @property
    def memory(self) -> float:
        """The bytes that the factor is expected to take."""
        return self._stage.route.cost(self._facts, self._wishes).memory

    def _first_factor(self, system: System) -> Factor | None:
        """Makes the factor of the first direct route that suits A.

        Returns None if the executor is needed: the factor is only a preconditioner, or it misses
        the minimum-norm solution, or the plan iterates next, or A has to be rescaled.
        """
        if self._stage.route.finisher:
            return shared_active_set(system) if self._stage.route.finisher is ACTIVE_SET else None
        while recipe := self._stage.route.recipe:
            if factor := recipe.factor_for(system):
                return factor if factor.is_exact and factor.keeps_row_space else None
            if system.problem.checked() is not system.problem:
                break
            self._failed.append(StageRecord(self._stage.route.name, UNSUITABLE, 0, 0.0))
            self._stage = next(self._later)
        return None

    def solve(self, system: System) -> tuple[Array, Any, Evidence] | None:
        """Solves for one right-hand side or a block. Returns None if the executor is needed.

        Otherwise returns x, whether x has all the digits that the factor can give, and the
        evidence for its proof. For a block, the second may be an array of flags.
        """
        if not (factor := self._factor or self._first_factor(system)):
            return None
        self._factor, self.name = factor, factor.name
        if isinstance(factor, SharedActiveSet):
            x, has_all_digits = factor.minimise(system), True
        else:
            x, has_all_digits = refine(system, factor, factor.start(system, system.start()))
        return x, has_all_digits, evidence_of(factor, system, True)

    def stages(self, seconds: float) -> list[StageRecord]:
        """The records for `Result.plan`, given the measured time of the solve."""
        return [*self._failed, StageRecord(self.name, self._stage.reason, 1, seconds)]
