"""Which preconditioner the default solver turns to next, and when. All costs are nominal."""

import math

import numpy as np

from ..._problem.factors.base import Factor
from ..._problem.factors.cholesky import densified
from ..._problem.factors.costs import OVERHEAD
from ..._problem.factors.recipes import (
    DENSE_FACTORS,
    ORTHOGONAL,
    PRECONDITIONERS,
    ROW_SAMPLE,
    Recipe,
)
from ..._problem.factors.simple import UnitColumns
from ..._problem.problem import Problem
from ..._problem.system import System
from .early_stopping import is_like_imaging

# A forecast can be wrong, so a factor waits until the run has cost a share of it. Long runs
# have plateaus, so the share grows with the cost, by this much for each pass that it amounts to.
_LEAST_SHARE, _SHARE_PER_PASS, _LARGEST_SHARE = 0.1, 3e-4, 0.4
_SPENT_BEFORE_ANALYSIS = 0.3
# Unit columns need further runs to find the solution of least norm. They are tried if a factor
# costs more than this many passes, and if columns differ by this much, among most or at all.
_PASSES_BEFORE_UNIT_COLUMNS, _SPREAD_OF_MOST, _SPREAD_OF_ALL = 300, 5, 30
_PASSES_WITH_UNIT_COLUMNS, _PASSES_OF_A_SHORT_RUN, _ROWS_LOOKED_AT = 15, 150, 16
SMALL_SECONDS = 4 * OVERHEAD


class Candidates:
    """The factors that a run has not tried yet."""

    def __init__(self, system: System) -> None:
        self._system, self._problem = system, system.problem
        self._seconds = {recipe: recipe.seconds(self._problem) for recipe in PRECONDITIONERS}
        self._unanalysed = {recipe for recipe in PRECONDITIONERS if recipe.analysed_cost}

    def cheapest(self, among: tuple[Recipe, ...] = PRECONDITIONERS) -> tuple[Recipe, float]:
        """Of those whose cost is known."""
        known = [recipe for recipe in among if recipe not in self._unanalysed]
        recipe = min(known, key=self._seconds.__getitem__)
        return recipe, self._seconds[recipe]

    def cheapest_analysed(self, among: tuple[Recipe, ...]) -> Recipe:
        self._analyse(among, math.inf, math.inf)
        return self.cheapest(among)[0]

    def _analyse(self, among: tuple[Recipe, ...], spent: float, ahead: float) -> None:
        for recipe in sorted(among, key=self._seconds.__getitem__):
            seconds = self._seconds[recipe]
            if (
                recipe in self._unanalysed
                and seconds < self.cheapest(among)[1] / 2
                and seconds * _SPENT_BEFORE_ANALYSIS <= spent
                and seconds * recipe.margin <= ahead
            ):
                self._seconds[recipe] = recipe.analyse(self._system)
                self._unanalysed.remove(recipe)

    def worth_making(self, spent: float, ahead: float) -> Recipe | None:
        """`ahead` is the forecast. A run that has cost much already is not trusted to end soon."""
        ahead += spent / 2
        self._analyse(PRECONDITIONERS, spent, ahead)
        recipe, seconds = self.cheapest()
        share = _SHARE_PER_PASS * seconds / (self._problem.pass_seconds + 1e-5)
        pays = seconds < ahead and seconds * min(max(share, _LEAST_SHARE), _LARGEST_SHARE) <= spent
        return recipe if pays else None

    def take(self, recipe: Recipe) -> Factor | None:
        factor = recipe.factor(self._system)
        # Nothing is stronger than QR.
        for used in PRECONDITIONERS if factor and recipe is ORTHOGONAL else [recipe]:
            self._seconds[used] = math.inf
        return factor

    def unit_columns_first(self) -> Factor | None:
        """For a plainly hard problem, if they may do and a sample of rows shows full rank."""
        problem, factor_seconds = self._problem, self.cheapest()[1]
        is_dear = factor_seconds > _PASSES_WITH_UNIT_COLUMNS * problem.pass_seconds
        if not is_dear or ROW_SAMPLE.seconds(problem) > factor_seconds / 10:
            return None
        return problem.shared(UnitColumns) if ROW_SAMPLE.factor(self._system) else None

    def unit_columns(self, ahead: float) -> Factor | None:
        problem = self._problem
        enough = _PASSES_BEFORE_UNIT_COLUMNS * problem.pass_seconds
        if min(ahead, *self._seconds.values()) > enough and problem.shared(_has_uneven_columns):
            return problem.shared(UnitColumns)
        return None


def _has_uneven_columns(problem: Problem) -> bool:
    """A wide matrix has too large a null space to find again, and an image would look different."""
    if problem.total_rows < problem.n or problem.shared(is_like_imaging):
        return False
    norms = np.sort(problem.column_norms[problem.column_norms > 0])
    margin = len(norms) // 20
    return bool(len(norms)) and bool(
        norms[-1 - margin] > _SPREAD_OF_MOST * norms[margin]
        or norms[-1] > _SPREAD_OF_ALL * norms[0]
    )


def is_plainly_hard(problem: Problem) -> bool:
    """Whether a few rows show columns in unlike units, and a factor costs only a short run."""
    is_too_sparse_to_judge = problem.total_entries < problem.total_rows * problem.n / 2
    if problem.pass_seconds < OVERHEAD or is_too_sparse_to_judge:
        return False
    squares = np.abs(densified(problem.matrix.some_rows(_ROWS_LOOKED_AT))) ** 2
    weights = squares.sum(axis=0)
    return bool(
        np.count_nonzero(weights < weights.max() / _SPREAD_OF_ALL**2) > problem.n / 2
        and np.count_nonzero(squares) >= squares.size / 2
        and least_factor_seconds(problem) <= _PASSES_OF_A_SHORT_RUN * problem.pass_seconds
    )


def least_factor_seconds(problem: Problem) -> float:
    """What the cheapest dense factor costs."""
    return min(recipe.seconds(problem) for recipe in DENSE_FACTORS)


def least_factor_seconds_in_any_memory(problem: Problem) -> float:
    """A lower bound on that, without asking the system how much memory it has."""
    return min(recipe.cost_for(problem).seconds for recipe in DENSE_FACTORS)
