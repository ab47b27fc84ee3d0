"""The kinds of factor, what each would cost, and the one copy of each that a problem keeps."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from .base import Factor
from .cholesky import cholesky, cholesky_cost
from .costs import IMPOSSIBLE, Cost
from .orthogonal import orthogonal, orthogonal_cost
from .row_sample import row_sample, row_sample_cost
from .row_side import RowSide, adjoint_problem
from .sparse import gram as sparse_gram
from .sparse import lu as sparse_lu
from .square import lu, lu_cost
from .variants import with_damp


class Recipe(NamedTuple):
    """A sparse factor's cost is known only after an analysis, and `cost` is then that of this."""

    cost: Callable[[Problem], Cost]
    make: Callable[[Problem, Deadline], Factor | None]  # None if A turns out not to suit it
    analysed_cost: Callable[[Problem, Deadline], Cost] | None = None
    is_of_adjoint: bool = False
    # How many times the analysis the work ahead has to cost. It may show the factor to be of no
    # use, and on some graphs a minimum-degree ordering takes far longer than foreseen.
    margin: float = 6

    def _subject(self, problem: Problem) -> Problem:
        return problem.shared(adjoint_problem) if self.is_of_adjoint else problem

    def seconds(self, problem: Problem) -> float:
        """Infinite if the factor cannot be had within `max_memory`.

        It is the same for a factor that is already kept, so that every solve sees one cost.
        """
        return problem.work.once((self, "cost"), lambda: self._seconds(problem))

    def _seconds(self, problem: Problem) -> float:
        return problem.group.summarise(_if_allowed(problem, self.cost_for(problem)))[0]

    def cost_for(self, problem: Problem) -> Cost:
        """Whether or not there is memory for it, which takes long to find out."""
        is_wide = problem.total_rows < problem.n and problem.holds_all_rows
        applies = problem.n and (is_wide or not self.is_of_adjoint)
        return self.cost(self._subject(problem)) if applies else IMPOSSIBLE

    def analyse(self, system: System) -> float:
        """The seconds that the factor will take after the analysis, which this makes."""
        assert self.analysed_cost
        problem = system.problem
        return _if_allowed(problem, self.analysed_cost(self._subject(problem), system.deadline))

    def factor(self, system: System) -> Factor | None:
        problem = system.problem
        return problem.work.once(self, lambda: self._build(problem, system.deadline))

    def shifted_factor(self, system: System, damp: float) -> Factor | None:
        """A factor of AᴴA + damp²I, which is not kept."""
        problem = system.problem
        return self._build(with_damp(problem, damp), system.deadline)

    def _build(self, problem: Problem, deadline: Deadline) -> Factor | None:
        problem.matrix.list_entries(deadline)
        try:
            factor = self.make(self._subject(problem), deadline)
        except MemoryError:
            if not problem.holds_all_rows:
                raise  # the other processes cannot know
            return None
        return RowSide(factor, problem) if factor and self.is_of_adjoint else factor


def _if_allowed(problem: Problem, cost: Cost) -> float:
    listing = problem.matrix.listing
    is_allowed = cost.seconds < math.inf and problem.settings.allows(cost.memory + listing.memory)
    return cost.seconds + listing.seconds if is_allowed else math.inf


ROW_SAMPLE = Recipe(row_sample_cost, row_sample)
CHOLESKY = Recipe(cholesky_cost, cholesky)
ORTHOGONAL = Recipe(orthogonal_cost, orthogonal)
SPARSE_CHOLESKY = Recipe(sparse_gram.analysis_cost, sparse_gram.factor, sparse_gram.factor_cost)
# Those that take a shift come in twins, for AᴴA and for AAᴴ.
GRAM_FACTORS = (
    CHOLESKY,
    CHOLESKY._replace(is_of_adjoint=True),
    SPARSE_CHOLESKY,
    SPARSE_CHOLESKY._replace(
        make=functools.partial(sparse_gram.factor, may_rescale=False), is_of_adjoint=True
    ),
)
PRECONDITIONERS = (
    *GRAM_FACTORS,
    Recipe(lu_cost, lu),
    Recipe(sparse_lu.analysis_cost, sparse_lu.factor, sparse_lu.factor_cost, margin=1.5),
    ORTHOGONAL,
    Recipe(
        functools.partial(orthogonal_cost, may_sketch=False),
        functools.partial(orthogonal, may_sketch=False),
        is_of_adjoint=True,
    ),
)
DENSE_FACTORS = tuple(recipe for recipe in PRECONDITIONERS if not recipe.analysed_cost)
