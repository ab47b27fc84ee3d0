"""The kinds of factor, each with its cost and the function that makes it.

A `Recipe` holds no state. Its cost and its factor are kept in `problem.work`, so that all
right-hand sides, and all solves of one `Solver`, share one copy of each.
"""

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable

from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from .base import Factor
from .cholesky import cholesky, cholesky_cost
from .costs import Cost
from .one_pass import one_pass, one_pass_cost
from .orthogonal import orthogonal, orthogonal_cost
from .row_sample import row_sample, row_sample_cost
from .row_side import RowSide, adjoint_bytes, adjoint_problem
from .single_cholesky import sampled_gram, sampled_gram_cost, single_cholesky, single_cholesky_cost
from .sparse import augmented
from .sparse import gram as sparse_gram
from .sparse import lu as sparse_lu
from .square import lu, lu_cost
from .variants import with_damp

# The plan for an ill-posed A takes at most this many shifted factors. This is a count and not a
# tuning value: it only decides whether there is room to keep them all.
_MOST_SHIFTS_IN_A_PLAN = 5
# The key in `problem.work` for the deadline of the first call that made a factor. Each call of
# `solve` has its own `Deadline` object, so a deadline identifies its call.
FIRST_MAKER = "first maker"


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """One kind of factor: what it costs, and how it is made.

    The cost of a sparse factor depends on its fill, which only an analysis can find. So there
    `cost` covers the analysis alone. `cost_after_analysis` makes the analysis, and returns the cost
    of the factorisation.
    """

    cost: Callable[[Problem], Cost]
    make: Callable[[Problem, Deadline], Factor | None]  # returns None if it refuses A
    cost_after_analysis: Callable[[Problem, Deadline], Cost] | None = None
    is_of_rows: bool = False  # whether Aᴴ is factored in place of A; see `row_side`

    def _problem_to_factor(self, problem: Problem) -> Problem:
        return problem.shared(adjoint_problem) if self.is_of_rows else problem

    def first_cost(self, problem: Problem) -> Cost:
        """Return the cost that is known without an analysis.

        A factor that is already kept has the same cost as a new one, so every solve sees one cost.
        """
        key = self, "cost"
        if (cost := problem.work.get(key)) is None:
            cost = _with_listing(problem, self.cost(self._problem_to_factor(problem)))
            if self.is_of_rows:
                cost = cost._replace(memory=cost.memory + adjoint_bytes(problem))
            problem.work[key] = cost
        return cost

    def final_cost(self, problem: Problem, deadline: Deadline) -> Cost:
        """Return the cost of the factorisation. For a sparse factor this makes the analysis."""
        if not self.cost_after_analysis:
            return self.first_cost(problem)
        problem.matrix.list_entries(deadline)
        return _with_listing(
            problem, self.cost_after_analysis(self._problem_to_factor(problem), deadline)
        )

    def seconds(self, problem: Problem, reserved_memory: float = 0.0) -> float:
        """Return the seconds of `first_cost`, or infinity if `max_memory` has no room for it."""
        return seconds_within_memory(self.first_cost(problem), problem, reserved_memory)

    def factor(self, problem: Problem, deadline: Deadline) -> Factor | None:
        """Return the problem's factor, or None if A is refused. Only the first call makes it."""

        def build() -> tuple[Factor | None, Deadline]:
            problem.work.setdefault(FIRST_MAKER, deadline)
            return self._build(problem, deadline), deadline

        return problem.work.once(self, build, deadline)[0]

    def factor_for(self, system: System) -> Factor | None:
        """As `factor`, for a caller that has a right-hand side. Only `ONE_PASS` uses that b."""
        return self.factor(system.problem, system.deadline)

    def was_kept(self, problem: Problem, deadline: Deadline) -> bool:
        """Return whether the factor exists, and another call than that of `deadline` made it."""
        factor, maker = problem.work.get(self, (None, None))
        return factor is not None and maker is not deadline

    def shifted_factor(self, problem: Problem, deadline: Deadline, damp: float) -> Factor | None:
        """Return a factor of AᴴA + damp²I, where `damp` replaces the problem's own damping.

        Runs that need the same shift at the same time share one factor. The problem keeps the
        factor after those runs only if there is room for all the shifts that a plan may take.
        """
        memory = _MOST_SHIFTS_IN_A_PLAN * self.final_cost(problem, deadline).memory
        if seconds_within_memory(Cost(0.0, memory), problem, memory) < math.inf:
            return problem.work.once(
                (self, damp), lambda: self._build(problem, deadline, damp), deadline
            )
        in_use = problem.work.setdefault((self, "shifted"), weakref.WeakValueDictionary())
        if factor := in_use.get(damp) or self._build(problem, deadline, damp):
            in_use[damp] = factor
        return factor

    def _build(self, problem: Problem, deadline: Deadline, damp: float = 0.0) -> Factor | None:
        """Return a new factor, or None if A is refused or a lone process runs out of memory."""
        problem.matrix.list_entries(deadline)
        subject = self._problem_to_factor(problem)
        try:
            factor = self.make(with_damp(subject, damp) if damp else subject, deadline)
        except MemoryError:
            if not problem.holds_all_rows:
                raise  # the other processes would not know that this one has no factor
            return None
        return RowSide(factor, problem) if factor and self.is_of_rows else factor


class _OnePassRecipe(Recipe):
    """The recipe of `one_pass`, which reduces the first b that it is given along with A."""

    def first_cost(self, problem: Problem) -> Cost:
        return self.cost(problem)

    def factor_for(self, system: System) -> Factor | None:
        problem, deadline = system.problem, system.deadline

        def build() -> tuple[Factor | None, Deadline]:
            problem.work.setdefault(FIRST_MAKER, deadline)
            problem.matrix.list_entries(deadline)
            return one_pass(problem, deadline, system.b), deadline

        return problem.work.once(self, build, deadline)[0]


def _with_listing(problem: Problem, cost: Cost) -> Cost:
    """Return `cost` plus the cost of finding the entries of a matrix that does not store them."""
    listing = problem.matrix.listing
    return Cost(cost.seconds + listing.seconds, cost.memory + listing.memory)


def seconds_within_memory(cost: Cost, problem: Problem, reserved_memory: float) -> float:
    """Return the seconds of `cost`, or infinity if any process lacks the memory for it.

    `reserved_memory` is the number of bytes of `max_memory` that are taken already.
    """
    fits = cost.seconds < math.inf and problem.settings.allows(cost.memory + reserved_memory)
    return problem.group.summarise(cost.seconds if fits else math.inf)[0]


ROW_SAMPLE = Recipe(row_sample_cost, row_sample)
SAMPLED_GRAM = Recipe(sampled_gram_cost, sampled_gram)
SINGLE_CHOLESKY = Recipe(single_cholesky_cost, single_cholesky)
CHOLESKY = Recipe(cholesky_cost, cholesky)
CHOLESKY_OF_ROWS = Recipe(cholesky_cost, cholesky, is_of_rows=True)
ORTHOGONAL = Recipe(orthogonal_cost, orthogonal)
ORTHOGONAL_OF_ROWS = Recipe(
    functools.partial(orthogonal_cost, may_sketch=False),
    functools.partial(orthogonal, may_sketch=False),
    is_of_rows=True,
)
ONE_PASS = _OnePassRecipe(one_pass_cost, one_pass)
LU = Recipe(lu_cost, lu)
AUGMENTED = Recipe(augmented.analysis_cost, augmented.factor, augmented.factor_cost)
SPARSE_LU = Recipe(sparse_lu.analysis_cost, sparse_lu.factor, sparse_lu.factor_cost)
SPARSE_CHOLESKY = Recipe(sparse_gram.analysis_cost, sparse_gram.factor, sparse_gram.factor_cost)
SPARSE_CHOLESKY_OF_ROWS = Recipe(
    sparse_gram.analysis_cost,
    functools.partial(sparse_gram.factor, may_rescale=False),
    sparse_gram.factor_cost,
    is_of_rows=True,
)
