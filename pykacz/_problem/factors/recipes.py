"""The kinds of factor, what each would cost, and the one copy of each that a problem keeps."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from .base import Factor
from .cholesky import cholesky, cholesky_cost
from .costs import Cost
from .orthogonal import orthogonal, orthogonal_cost
from .row_sample import row_sample, row_sample_cost


class Recipe(NamedTuple):
    cost: Callable[[Problem], Cost]
    make: Callable[[Problem, Deadline], Factor | None]  # None if A turns out not to suit it

    def seconds(self, problem: Problem) -> float:
        """Infinite if the factor cannot be had within `max_memory`.

        It is the same for a factor that is already kept, so that earlier solves change no answer.
        """
        return problem.work.once(self.cost, lambda: self._seconds(problem))

    def _seconds(self, problem: Problem) -> float:
        (seconds, memory), listing = self.cost(problem), problem.matrix.listing
        seconds, memory = seconds + listing.seconds, memory + listing.memory
        is_refused = not (problem.matrix.has_entries and problem.settings.allows(memory))
        return problem.group.summarise(math.inf if is_refused else seconds)[0]

    def factor(self, system: System) -> Factor | None:
        problem = system.problem
        problem.matrix.list_entries(system.deadline)
        return problem.work.once(self.make, lambda: self.make(problem, system.deadline))


ROW_SAMPLE = Recipe(row_sample_cost, row_sample)
CHOLESKY = Recipe(cholesky_cost, cholesky)
ORTHOGONAL = Recipe(orthogonal_cost, orthogonal)
