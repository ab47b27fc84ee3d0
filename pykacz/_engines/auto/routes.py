"""The table of routes: every way in which `auto` can solve. The table is at the end.

Each route says when it applies, what it costs, and how its engine is started. The cost of an
iterative route is that of one iteration. The cost of a direct route is for one right-hand side,
and includes its share of the factor.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._problem.factors import recipes
from ..._problem.factors.base import Factor
from ..._problem.factors.costs import Cost
from ..._problem.factors.recipes import Recipe
from ..._problem.factors.simple import ColumnScaling, requested_preconditioner
from ..._problem.factors.sparse.gram import LEAST_ROWS_PER_COLUMN
from ..._problem.factors.triangular import Triangular
from ..._problem.system import System
from ..._support import Array
from ..base import Engine, Goal
from ..least_squares.bounded import finishers
from ..least_squares.bounded.finishers import Finisher, Workload
from ..least_squares.bounded.newton import BoundedNewtonEngine
from ..least_squares.bounded.projected import ProjectedEngine, iteration_seconds
from ..least_squares.conjugate import ConjugateEngine, step_seconds
from ..least_squares.direct import DirectEngine
from ..sweeps.accelerated import AcceleratedSweeps
from .facts import Facts
from .wishes import Wishes

# Sweeps end after this many rounds that do not halve their residuals. They get longer on uneven
# rows, where CGLS would be slow too. More rounds are wasted on noisy data, and fewer abandon sweeps
# that would win. The `auto` benchmark shows both, with 1% noise and with badly scaled rows.
_ROUNDS_TO_HALVE = 1
_ROUNDS_TO_HALVE_IF_UNEVEN = 8
# A sweep costs this many passes, plus the Python that steers a round. Larger values give the sweeps
# fewer iterations before a direct route, and smaller values more. The `real` benchmark shows it.
_PASSES_PER_SWEEP = 3
_ROUND_SECONDS = 4e-5
# Right-hand sides that iterate together share their passes. So each further one adds only this
# fraction of the work of the first. A larger value turns to a factor for fewer right-hand sides,
# and a smaller value iterates on more. The `several` benchmark shows it.
_FURTHER_RIGHT_HAND_SIDE_FRACTION = 0.5

# The `real` benchmark shows the next five, on its sparse matrices.
# The provisional cost of a sparse factor, as a multiple of the cost of the analysis that finds its
# fill. A smaller number finds a good factor sooner, and wastes more on one that fills in.
_PROVISIONAL_COST_PER_ANALYSIS = 1.5
# A lower bound for the cost of an analysis: a fixed part, and a part for each entry of A. Larger
# values delay the survey of the rows, and smaller values survey matrices that need no factor.
_LEAST_ANALYSIS_SECONDS = 8e-4
_ANALYSIS_SECONDS_PER_ENTRY = 8e-9
# A matrix with a larger fraction of nonzeros has full factors, however it is stored. A larger value
# wastes analyses on such matrices, and a smaller value misses sparse factors.
_MOST_SPARSE_DENSITY = 0.25

# The strengths of the routes. A stronger route copes with a worse A. After a route has failed, only
# a stronger one is worth its cost.
ITERATIVE = 0
SINGLE_PRECISION = 1  # Cholesky in float32
INVERSE = 2  # LU, which fails on a singular A
GRAM = 3  # dense Cholesky, which squares the condition number
SPARSE_GRAM = 4
_AUGMENTED_SYSTEM = 5  # sparse LU of [αI A; Aᴴ 0]
ORTHOGONAL = 6  # QR of the rows, or QR within bounds
# The QR of a wide A's rows scales those rows, and so can overlook a column in a tiny unit.
_ORTHOGONAL_ON_COLUMNS = 7

CostFunction = Callable[[Facts, Wishes], Cost]


class Handover(NamedTuple):
    """What the executor hands to a route when it starts the route's engine."""

    system: System
    goal: Goal
    x: Array  # the best so far, which the route may move in place
    matrix_norm: float  # a lower bound for ‖A‖₂
    relative_damp: float | None  # see `PlannedStage`
    sample: Triangular | None  # see `PlannedStage`


class Route(NamedTuple):
    """One way to solve."""

    name: str
    strength: int  # ITERATIVE, or above that for a direct route
    applies: Callable[[Facts], bool]
    cost: CostFunction
    start: Callable[[Handover], Engine | None]  # None if A turns out not to suit it
    # For a sparse factor, `cost` has to make an analysis. These stand in for it: see `Candidates`.
    provisional_costs: tuple[CostFunction, ...] = ()
    recipe: Recipe | None = None  # makes the factor of a direct route without bounds
    finisher: Finisher | None = None  # makes that of a direct route with bounds
    # A more expensive route, which becomes a candidate only if this one fails or does not fit.
    successor: "Route | None" = None


def _per_right_hand_side(factor: Cost, wishes: Wishes, own_seconds: float = 0.0) -> Cost:
    """One right-hand side's share of the cost of a factor, plus the seconds that it needs alone."""
    sharers = 1 + _FURTHER_RIGHT_HAND_SIDE_FRACTION * (wishes.columns - 1)
    return Cost(factor.seconds / sharers + own_seconds, factor.memory)


def _always(facts: Facts) -> bool:
    return True


def _can_sweep(facts: Facts) -> bool:
    return facts.problem.sweeps_are_fast and not facts.problem.damp


def _sweep_cost(facts: Facts, wishes: Wishes) -> Cost:
    return Cost(_PASSES_PER_SWEEP * facts.problem.pass_seconds + _ROUND_SECONDS, 0)


def _start_sweeps(handover: Handover) -> Engine:
    is_uneven = Facts(handover.system.problem, handover.system.deadline).has_uneven_rows
    patience = _ROUNDS_TO_HALVE_IF_UNEVEN if is_uneven else _ROUNDS_TO_HALVE
    return AcceleratedSweeps(handover.system, handover.goal, handover.x, patience)


def _conjugate(name: str, preconditioner: Callable[[Handover], Factor | None]) -> Route:
    """A route that runs CGLS, with the factor that `preconditioner` returns, if any."""

    def cost(facts: Facts, wishes: Wishes) -> Cost:
        problem = facts.problem
        fused = problem.matrix.fuses_products
        return Cost(step_seconds(problem.pass_seconds, fused, problem.backend), 0)

    def start(handover: Handover) -> Engine:
        factor = preconditioner(handover)
        return ConjugateEngine(
            handover.system, handover.goal, handover.x, factor, handover.matrix_norm
        )

    return Route(name, ITERATIVE, _always, cost, start)


def _projected(preconditioner: Callable[[Handover], Factor | None]) -> Route:
    """The same as `_conjugate`, within bounds."""

    def cost(facts: Facts, wishes: Wishes) -> Cost:
        return Cost(iteration_seconds(facts.problem), 0)

    def start(handover: Handover) -> Engine:
        factor = preconditioner(handover)
        return ProjectedEngine(
            handover.system, handover.goal, handover.x, factor, handover.matrix_norm
        )

    return Route("projected-cgls", ITERATIVE, _always, cost, start)


def _provisional_costs(recipe: Recipe) -> tuple[CostFunction, ...]:
    """The provisional costs of a sparse factor, the cruder first. A dense factor has none."""

    def by_entries(facts: Facts, wishes: Wishes) -> Cost:
        seconds = (
            _LEAST_ANALYSIS_SECONDS + _ANALYSIS_SECONDS_PER_ENTRY * facts.problem.total_entries
        )
        return _per_right_hand_side(Cost(_PROVISIONAL_COST_PER_ANALYSIS * seconds, 0), wishes)

    def by_row_lengths(facts: Facts, wishes: Wishes) -> Cost:
        seconds, memory = recipe.first_cost(facts.problem)
        return _per_right_hand_side(Cost(_PROVISIONAL_COST_PER_ANALYSIS * seconds, memory), wishes)

    return (by_entries, by_row_lengths) if recipe.cost_after_analysis else ()


def _direct(
    name: str,
    strength: int,
    applies: Callable[[Facts], bool],
    recipe: Recipe,
    successor: Route | None = None,
) -> Route:
    """A direct route without bounds. With `relative_damp`, its factor preconditions CGLS."""

    def cost(facts: Facts, wishes: Wishes) -> Cost:
        return _per_right_hand_side(recipe.final_cost(facts.problem, facts.deadline), wishes)

    def start(handover: Handover) -> Engine | None:
        system, goal, x, norm, relative_damp, _ = handover
        problem = system.problem
        if relative_damp is None:
            factor = recipe.factor_for(system)
            return DirectEngine(system, goal, factor, norm) if factor else None
        damp = relative_damp * Facts(problem, system.deadline).norm
        factor = recipe.shifted_factor(problem, system.deadline, damp)
        return ConjugateEngine(system, goal, x, factor, norm) if factor else None

    return Route(
        name, strength, applies, cost, start, _provisional_costs(recipe), recipe, None, successor
    )


def _bounded(strength: int, applies: Callable[[Facts], bool], finisher: Finisher) -> Route:
    """A direct route within bounds, which takes Newton steps with the finisher's factor."""

    def cost(facts: Facts, wishes: Wishes) -> Cost:
        workload = Workload(
            wishes.bounded_unknowns, bool(wishes.ill_posed) and wishes.may_leave_noise
        )
        factor, own_seconds = finisher.cost(facts.problem, facts.deadline, workload)
        return _per_right_hand_side(factor, wishes, own_seconds)

    def start(handover: Handover) -> Engine | None:
        system, goal, x, norm, relative_damp, _ = handover
        model = finisher.model(system)
        norm = max(norm, system.problem.norm_lower_bound)
        return BoundedNewtonEngine(system, goal, x, model, norm, relative_damp) if model else None

    provisional_costs = (
        _provisional_costs(recipes.SPARSE_CHOLESKY) if finisher is finishers.SPARSE_BLOCKS else ()
    )
    return Route(
        finisher.name, strength, applies, cost, start, provisional_costs, finisher=finisher
    )


def _callers_preconditioner(handover: Handover) -> Factor | None:
    """The preconditioner that the argument `M` names, if any."""
    return requested_preconditioner(handover.system.problem)


def _unit_columns(handover: Handover) -> Factor:
    """The scaling to unit columns. The norms of a sample are near enough, and save a pass."""
    problem = handover.system.problem
    if handover.sample and not problem.is_damped:
        return ColumnScaling(problem, handover.sample.column_norms)
    return problem.shared(ColumnScaling)


def _is_wide(facts: Facts) -> bool:
    return facts.is_wide


def _is_not_wide(facts: Facts) -> bool:
    return not facts.is_wide


def _is_sparse(facts: Facts) -> bool:
    """Whether a sparse factor is worth considering. One process must have all of A in memory."""
    problem = facts.problem
    is_mostly_zeros = problem.total_entries <= _MOST_SPARSE_DENSITY * facts.m * facts.n
    is_at_hand = problem.holds_all_rows and not facts.has_expensive_passes
    return facts.is_sparse and is_mostly_zeros and is_at_hand


def _is_sparse_and_wide(facts: Facts) -> bool:
    return _is_sparse(facts) and facts.is_wide


def _is_sparse_and_not_very_wide(facts: Facts) -> bool:
    return _is_sparse(facts) and facts.m >= LEAST_ROWS_PER_COLUMN * facts.n


# The iterative routes.
SWEEPS = Route("sweeps", ITERATIVE, _can_sweep, _sweep_cost, _start_sweeps)
CGLS = _conjugate("cgls", _callers_preconditioner)
UNIT_COLUMNS = _conjugate("unit-columns", _unit_columns)
PROJECTED = _projected(_callers_preconditioner)
PROJECTED_ON_UNIT_COLUMNS = _projected(_unit_columns)

# The direct routes. The arguments are the name, strength, condition, factor and successor.
# A plan takes the first only where a sample of rows has shown that single precision will do.
SINGLE_CHOLESKY = _direct("cholesky", SINGLE_PRECISION, _is_not_wide, recipes.SINGLE_CHOLESKY)
_QR = _direct("qr", _ORTHOGONAL_ON_COLUMNS, _always, recipes.ORTHOGONAL)
_QR_OF_ROWS = _direct("qr", ORTHOGONAL, _is_wide, recipes.ORTHOGONAL_OF_ROWS, _QR)
_AUGMENTED = _direct("sparse-lu", _AUGMENTED_SYSTEM, _is_sparse, recipes.AUGMENTED)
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

# The candidates that a plan starts with, for each kind of problem.
FOR_A_SQUARE = _LU, _SPARSE_LU
FOR_ANY_SHAPE = _CHOLESKY, _CHOLESKY_OF_ROWS, _SPARSE_CHOLESKY, _SPARSE_CHOLESKY_OF_ROWS
FOR_EXPENSIVE_PASSES = _ONE_PASS, *FOR_ANY_SHAPE
# For an ill-posed A. These routes can factor AᴴA + δ²I, and their successors are not used for that.
WITH_A_SHIFT = tuple(route._replace(successor=None) for route in FOR_ANY_SHAPE)
WITHIN_BOUNDS = (
    _bounded(GRAM, _always, finishers.ACTIVE_SET),
    _bounded(GRAM, _always, finishers.DENSE_BLOCKS),
    _bounded(GRAM, _is_sparse, finishers.SPARSE_BLOCKS),
    _bounded(ORTHOGONAL, _always, finishers.ACTIVE_SET_QR),
)
