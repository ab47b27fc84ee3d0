"""The table of routes: every way in which `auto` can work on a problem.

Each route says when it applies, what it costs, and how its engine is started. The cost of an
iterative route is that of one iteration. The cost of a direct route is what each right-hand side
pays, with its share of the factor.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._problem.factors import recipes
from ..._problem.factors.base import Factor
from ..._problem.factors.costs import Cost
from ..._problem.factors.recipes import Recipe
from ..._problem.factors.simple import UnitColumns, asked_for
from ..._problem.factors.triangular import Triangular
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal
from ..least_squares.bounded import finishers
from ..least_squares.bounded.finishers import Finisher, Task
from ..least_squares.bounded.newton import NewtonEngine
from ..least_squares.bounded.projected import ProjectedEngine, iteration_seconds
from ..least_squares.conjugate import ConjugateEngine, step_seconds
from ..least_squares.direct import DirectEngine
from ..sweeps.accelerated import AcceleratedSweeps
from .facts import Facts
from .wishes import Wishes

# Rounds in which sweeps must halve their residuals. They get longer on uneven rows, where
# conjugate gradients would be slow too.
_PATIENCE, _PATIENCE_IF_UNEVEN = 1, 8
# The Python that steers one round of sweeps.
_ROUND_SECONDS = 4e-5
# Columns that iterate together share their passes, so each further one adds only this share to the
# work that a factor would save.
_COST_OF_A_FURTHER_COLUMN = 0.5

# What a route can resolve. After a failure, only a route of a higher rank is worth its cost.
ITERATIVE, SINGLE_PRECISION, INVERSE, GRAM, SPARSE_GRAM, _STIFF, ORTHOGONAL = range(7)
# A wide A's factor sees its rows scaled, and so can overlook a column in a tiny unit.
_ORTHOGONAL_ON_COLUMNS = ORTHOGONAL + 1

# Until its fill is known, a sparse factor is priced at this many times the analysis that finds it.
# A smaller number finds a good factor sooner, and wastes more on one that fills in.
_PRICE_PER_ANALYSIS = 1.5
# No analysis takes less than the first figure, plus the second for each entry of A.
_LEAST_ANALYSIS_SECONDS, _SECONDS_PER_ENTRY = 8e-4, 8e-9

Price = Callable[[Facts, Wishes], Cost]


class Handover(NamedTuple):
    """What a route starts from."""

    system: System
    goal: Goal
    x: Array  # the best so far, which the route may move in place
    matrix_norm: float  # a lower bound for ‖A‖₂
    # For a regularised stage: it fits only singular values above about this share of ‖A‖₂.
    reach: float | None
    sample: Triangular | None  # see `Stage`


class Route(NamedTuple):
    name: str
    rank: int
    applies: Callable[[Facts], bool]
    cost: Price
    start: Callable[[Handover], Engine | None]  # None if A turns out not to suit it
    # A sparse factor's cost depends on its fill, which is dear to find. These come before it.
    estimates: tuple[Price, ...] = ()
    recipe: Recipe | None = None
    finisher: Finisher | None = None
    # It is dearer, so it is priced only once this route has failed or has proved unaffordable.
    successor: "Route | None" = None


def _shared(factor: Cost, wishes: Wishes, own_seconds: float = 0.0) -> Cost:
    sharers = 1 + _COST_OF_A_FURTHER_COLUMN * (wishes.columns - 1)
    return Cost(factor.seconds / sharers + own_seconds, factor.memory)


def _always(facts: Facts) -> bool:
    return True


def _can_sweep(facts: Facts) -> bool:
    return facts.problem.sweeps_are_fast and not facts.problem.damp


def _sweep_cost(facts: Facts, wishes: Wishes) -> Cost:
    return Cost(3 * facts.problem.pass_seconds + _ROUND_SECONDS, 0)


def _start_sweeps(given: Handover) -> Engine:
    is_uneven = Facts(given.system.problem, given.system.deadline).has_uneven_rows
    patience = _PATIENCE_IF_UNEVEN if is_uneven else _PATIENCE
    return AcceleratedSweeps(given.system, given.goal, given.x, patience)


def _conjugate(name: str, preconditioner: Callable[[Handover], Factor | None]) -> Route:
    def cost(facts: Facts, wishes: Wishes) -> Cost:
        problem = facts.problem
        fused = problem.matrix.fuses_products
        return Cost(step_seconds(problem.pass_seconds, fused, problem.backend), 0)

    def start(given: Handover) -> Engine:
        factor = preconditioner(given)
        return ConjugateEngine(given.system, given.goal, given.x, factor, given.matrix_norm)

    return Route(name, ITERATIVE, _always, cost, start)


def _projected(preconditioner: Callable[[Handover], Factor | None]) -> Route:
    def cost(facts: Facts, wishes: Wishes) -> Cost:
        return Cost(iteration_seconds(facts.problem), 0)

    def start(given: Handover) -> Engine:
        factor = preconditioner(given)
        return ProjectedEngine(given.system, given.goal, given.x, factor, given.matrix_norm)

    return Route("projected-cgls", ITERATIVE, _always, cost, start)


def _estimates(recipe: Recipe) -> tuple[Price, ...]:
    def by_entries(facts: Facts, wishes: Wishes) -> Cost:
        seconds = _LEAST_ANALYSIS_SECONDS + _SECONDS_PER_ENTRY * facts.problem.total_entries
        return _shared(Cost(_PRICE_PER_ANALYSIS * seconds, 0), wishes)

    def by_row_lengths(facts: Facts, wishes: Wishes) -> Cost:
        seconds, memory = recipe.first_cost(facts.problem)
        return _shared(Cost(_PRICE_PER_ANALYSIS * seconds, memory), wishes)

    return (by_entries, by_row_lengths) if recipe.cost_after_analysis else ()


def _direct(
    name: str,
    rank: int,
    applies: Callable[[Facts], bool],
    recipe: Recipe,
    successor: Route | None = None,
) -> Route:
    def cost(facts: Facts, wishes: Wishes) -> Cost:
        return _shared(recipe.final_cost(facts.problem, facts.deadline), wishes)

    def start(given: Handover) -> Engine | None:
        system, goal, x, norm, reach, _ = given
        problem = system.problem
        if reach is None:
            factor = recipe.factor_for(system)
            return DirectEngine(system, goal, factor, norm) if factor else None
        damp = reach * Facts(problem, system.deadline).norm
        factor = recipe.shifted_factor(problem, system.deadline, damp)
        return ConjugateEngine(system, goal, x, factor, norm) if factor else None

    return Route(name, rank, applies, cost, start, _estimates(recipe), recipe, None, successor)


def _bounded(rank: int, applies: Callable[[Facts], bool], finisher: Finisher) -> Route:
    def cost(facts: Facts, wishes: Wishes) -> Cost:
        task = Task(wishes.bounded_unknowns, bool(wishes.ill_posed) and wishes.may_leave_noise)
        factor, own_seconds = finisher.cost(facts.problem, facts.deadline, task)
        return _shared(factor, wishes, own_seconds)

    def start(given: Handover) -> Engine | None:
        system, goal, x, norm, reach, _ = given
        model = finisher.model(system)
        norm = max(norm, system.problem.norm_lower_bound)
        return NewtonEngine(system, goal, x, model, norm, reach) if model else None

    estimates = _estimates(recipes.SPARSE_CHOLESKY) if finisher is finishers.SPARSE_BLOCKS else ()
    return Route(finisher.name, rank, applies, cost, start, estimates, finisher=finisher)


def _as_asked(given: Handover) -> Factor | None:
    return asked_for(given.system.problem)


def _unit_columns(given: Handover) -> Factor:
    """A sample's column norms are near enough, and save a pass."""
    problem = given.system.problem
    if given.sample and not problem.is_damped:
        return UnitColumns(problem, given.sample.column_norms)
    return problem.shared(UnitColumns)


def _is_wide(facts: Facts) -> bool:
    return facts.is_wide


def _is_not_wide(facts: Facts) -> bool:
    return not facts.is_wide


def _is_sparse(facts: Facts) -> bool:
    """A matrix that is over a quarter full has full factors, however it is stored."""
    problem = facts.problem
    is_mostly_zeros = 4 * problem.total_entries <= facts.m * facts.n
    is_at_hand = problem.holds_all_rows and not facts.has_dear_passes
    return facts.is_sparse and is_mostly_zeros and is_at_hand


def _is_sparse_and_wide(facts: Facts) -> bool:
    return _is_sparse(facts) and facts.is_wide


def _is_sparse_and_not_very_wide(facts: Facts) -> bool:
    return _is_sparse(facts) and facts.m >= 0.8 * facts.n


SWEEPS = Route("sweeps", ITERATIVE, _can_sweep, _sweep_cost, _start_sweeps)
CGLS = _conjugate("cgls", _as_asked)
UNIT_COLUMNS = _conjugate("unit-columns", _unit_columns)
PROJECTED = _projected(_as_asked)
PROJECTED_ON_UNIT_COLUMNS = _projected(_unit_columns)
# A plan takes this one only where a sample of rows has shown that single precision will do.
SINGLE_CHOLESKY = _direct("cholesky", SINGLE_PRECISION, _is_not_wide, recipes.SINGLE_CHOLESKY)

# Each direct route is given its name, its rank, when it applies, its factor and its successor.
_QR = _direct("qr", _ORTHOGONAL_ON_COLUMNS, _always, recipes.ORTHOGONAL)
_QR_OF_ROWS = _direct("qr", ORTHOGONAL, _is_wide, recipes.ORTHOGONAL_OF_ROWS, _QR)
_AUGMENTED = _direct("sparse-lu", _STIFF, _is_sparse, recipes.AUGMENTED)
_CHOLESKY = _direct("cholesky", GRAM, _is_not_wide, recipes.CHOLESKY, _QR)
_CHOLESKY_OF_ROWS = _direct("cholesky", GRAM, _is_wide, recipes.CHOLESKY_OF_ROWS, _QR_OF_ROWS)
_SPARSE_CHOLESKY = _direct(
    "sparse-cholesky",
    SPARSE_GRAM,
    _is_sparse_and_not_very_wide,
    recipes.SPARSE_CHOLESKY,
    _AUGMENTED,
)
_SPARSE_CHOLESKY_OF_ROWS = _direct(
    "sparse-cholesky", SPARSE_GRAM, _is_sparse_and_wide, recipes.SPARSE_CHOLESKY_OF_ROWS
)
_ONE_PASS = _direct("qr", _ORTHOGONAL_ON_COLUMNS, _is_not_wide, recipes.ONE_PASS)
_LU = _direct("lu", INVERSE, _always, recipes.LU, _CHOLESKY)
_SPARSE_LU = _direct("sparse-lu", INVERSE, _is_sparse, recipes.SPARSE_LU, _SPARSE_CHOLESKY)

# The routes that are priced first.
FOR_A_SQUARE = _LU, _SPARSE_LU
FOR_ANY_SHAPE = _CHOLESKY, _CHOLESKY_OF_ROWS, _SPARSE_CHOLESKY, _SPARSE_CHOLESKY_OF_ROWS
FOR_DEAR_PASSES = _ONE_PASS, *FOR_ANY_SHAPE
# A Gram matrix takes a shift, and so can regularise.
WITH_A_SHIFT = tuple(route._replace(successor=None) for route in FOR_ANY_SHAPE)
WITHIN_BOUNDS = (
    _bounded(GRAM, _always, finishers.ACTIVE_SET),
    _bounded(GRAM, _always, finishers.DENSE_BLOCKS),
    _bounded(GRAM, _is_sparse, finishers.SPARSE_BLOCKS),
    _bounded(ORTHOGONAL, _always, finishers.ACTIVE_SET_QR),
)
