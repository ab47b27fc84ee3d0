"""The plan: which routes `auto` takes, in which order, and for how long.

Iterating is quick on a well-conditioned A, and can take very long on another. A direct route has a
known cost, which may be high. The condition number is not known, so the usual plan hedges:

1. If a direct route is cheap, take it at once. Only the sweeps on a huge A come before it.
2. Otherwise try Kaczmarz sweeps, if A is large and tall or if its rows differ much in norm.
3. Run CGLS for a fraction of the cost of the cheapest direct route. Scale the columns if they
   differ much in norm.
4. Take that direct route. If it does not suit A, take the next cheapest that can resolve more.
5. When no direct route is left, iterate without a limit.

That is `_well_posed`. An ill-posed A, such as a blur or a scan, needs another plan, because its
exact solution is mostly amplified noise. See `_ill_posed`. The function `plan` chooses between the
two, unless the caller's arguments ask for plain iterates. "Plain" means CGLS with no
preconditioner of the plan's choosing. With bounds, projected CGLS takes the place of CGLS.

The plan is a pure function of the `Facts` about A and the caller's `Wishes`. It is a generator, and
the executor asks for a stage only if the earlier ones have not converged. So a solve that ends
early pays for no fact that only a later stage needs, such as the fill of a sparse factor.

All costs are estimated seconds. The constants are in `tuning.py`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._problem.factors.triangular import Triangular
from ..base import DEFAULT_TOLERANCE
from . import routes, tuning
from .candidates import Candidates
from .facts import Facts
from .ill_posed import has_shape_of_imaging
from .routes import Route
from .wishes import Wishes

# The reason that `Result.plan` gives for a direct route whose factor could not be made.
UNSUITABLE = "A turned out not to suit it"


class PlannedStage(NamedTuple):
    """A route, with limits on how long it runs.

    The stage runs for `seconds`, and until its route has had `iterations`. Iterations that the
    route had in the stages just before count too. The stage then goes into overtime: it continues
    only while its rate of convergence predicts the end within `overtime` seconds.
    """

    route: Route
    reason: str  # for `Result.plan`
    iterations: float = 0
    seconds: float = 0.0
    overtime: float = 0.0
    # Set if the stage regularises. It is δ/‖A‖₂ for a factor of AᴴA + δ²I. With bounds, δ starts
    # there and falls with each Newton step.
    relative_damp: float | None = None
    # The factor of a sample of rows. It shows that A has full rank, and can prove the answer.
    sample: Triangular | None = None
    # If the x of a trial meets the residual test, it may be amplified noise and is discarded.
    is_trial: bool = False
    may_leave_row_space: bool = False  # x need not be brought back to the minimum-norm solution
    may_factor_to_prove: bool = False  # no direct route follows, so a proof may make its own factor


def plan(facts: Facts, wishes: Wishes) -> Iterator[PlannedStage]:
    """Yields the stages in the order in which they run. The last stage has no limit."""
    settings = facts.problem.settings
    plain = routes.PROJECTED if wishes.has_bounds else routes.CGLS
    if settings.names_preconditioner:
        yield _final_stage(plain, "M names the preconditioner")
    elif wishes.stops_at_noise:
        yield _noise_stop_stage(facts, wishes, plain)
    elif wishes.is_fixed_count or not settings.may_precondition or not facts.m * facts.n:
        if _may_sweep(facts, wishes) and not is_ill_posed(facts, wishes):
            yield from _sweeps(facts, wishes, plain, None)
        cause = "a fixed count" if wishes.is_fixed_count else "M=None"
        yield _final_stage(plain, f"{cause} asks for plain iterates")
    elif not facts.is_stored and wishes.ill_posed is None and has_shape_of_imaging(facts.problem):
        # Guessing whether an operator is ill-posed takes several products. Plain iterations suit
        # either answer, so the guess waits until they have failed to converge.
        reason = "an operator may be ill-posed: smooth iterates first"
        yield PlannedStage(plain, reason, tuning.SMOOTH_ITERATIONS)
        yield from (_ill_posed if facts.is_ill_posed else _well_posed)(facts, wishes, plain)
    elif is_ill_posed(facts, wishes):
        yield from _ill_posed(facts, wishes, plain)
    else:
        yield from _well_posed(facts, wishes, plain)


def is_ill_posed(facts: Facts, wishes: Wishes) -> bool:
    """Whether A is ill-posed: as the caller says, or else by the guess."""
    return facts.is_ill_posed if wishes.ill_posed is None else wishes.ill_posed


def may_factor(facts: Facts, wishes: Wishes) -> bool:
    """Whether the wishes allow the plan to contain a direct route."""
    if (
        wishes.stops_at_noise
        or wishes.is_fixed_count
        or not facts.problem.settings.may_precondition
    ):
        return False
    return wishes.maxiter > tuning.LONGEST_EARLY_STOP_ITERATIONS or not is_ill_posed(facts, wishes)


def _well_posed(facts: Facts, wishes: Wishes, plain: Route) -> Iterator[PlannedStage]:
    """Yields the usual plan, which the top of this module describes."""
    candidates = Candidates(facts, wishes._replace(ill_posed=False))
    step_seconds = plain.cost(facts, wishes).seconds
    shortest_run = tuning.SHORTEST_RUN_ITERATIONS
    if wishes.has_bounds:
        shortest_run = tuning.SHORTEST_BOUNDED_RUN_ITERATIONS
    # A direct route that costs no more than this is taken without iterating first.
    cheap_seconds = tuning.RUN_SETUP_SECONDS + shortest_run * step_seconds

    if not facts.is_stored:
        reason = "the entries of an operator are expensive to list"
        yield PlannedStage(plain, reason, tuning.OPENING_ITERATIONS)
    elif kept := _kept_route(facts, wishes, candidates):
        yield _direct_stage(kept, "its factor is kept from an earlier solve")
        candidates.drop_up_to(kept)
    else:
        entries = facts.problem.total_entries
        is_huge = wishes.columns == 1 and entries >= tuning.LEAST_ENTRIES_TO_SWEEP_FIRST
        is_worth_sweeping = is_huge or not candidates.has_one_within(cheap_seconds)
        if is_worth_sweeping and _may_sweep(facts, wishes) and not facts.shows_unlike_units:
            yield from _sweeps(facts, wishes, plain, candidates)

    iterative, spent_seconds = plain, 0.0
    is_expensive = not candidates.has_one_within(cheap_seconds)
    if is_expensive and not wishes.has_bounds and facts.can_sample_condition:
        yield from _by_row_sample(facts, wishes, candidates)
    elif is_expensive:
        # A few plain iterations may converge before the column norms have to be computed.
        if facts.is_stored and not facts.shows_unlike_units:
            affordable = _seconds_to_iterate(candidates.least_cost, step_seconds) / step_seconds
            opening = math.ceil(min(affordable, tuning.OPENING_ITERATIONS))
            overtime = tuning.OPENING_ITERATIONS * step_seconds
            yield PlannedStage(plain, _iterating_reason(candidates), opening, overtime=overtime)
            spent_seconds = opening * step_seconds
        # Scaling the columns leaves a part of x in the null space, which has to be removed. The
        # null space of a wide A is too large for that. With bounds, no minimum norm is promised.
        if (wishes.has_bounds or facts.m >= facts.n) and facts.has_uneven_columns:
            iterative = _on_unit_columns(wishes)
            if candidates.is_cost_final and not wishes.has_bounds:
                cheap_seconds += tuning.EXTRA_ITERATIONS_ON_UNIT_COLUMNS * step_seconds
    yield from _direct_routes_in_turn(candidates, iterative, cheap_seconds, spent_seconds)


def _direct_routes_in_turn(
    candidates: Candidates,
    iterative: Route,
    cheap_seconds: float,
    spent_seconds: float,
    relative_damp: float | None = None,
) -> Iterator[PlannedStage]:
    """Yields the direct routes from the cheapest up, and at last `iterative` without a limit.

    Before each route that costs more than `cheap_seconds`, `iterative` runs for a fraction of that
    cost. `spent_seconds` have gone into iterating already, and count towards the fraction.
    """
    while (cost := candidates.least_cost) < math.inf:
        if failed_cost := candidates.last_taken_cost:
            cheap_seconds = max(
                tuning.MUCH_MORE_EXPENSIVE_RATIO * failed_cost, tuning.EXPENSIVE_SECONDS
            )
        if cost > cheap_seconds:
            step_seconds = candidates.step_seconds_of(iterative)
            total_seconds = max(_seconds_to_iterate(cost, step_seconds), spent_seconds)
            yield _iterating_stage(candidates, iterative, total_seconds - spent_seconds, cost)
            spent_seconds = total_seconds
        if failed_cost:
            reason = "the route before it did not suit A"
        elif spent_seconds:
            reason = "iterating has not converged, and this is the cheapest direct route"
        elif candidates.is_shared:
            reason = "many columns share it"
        else:
            reason = "it costs less than iterating"
        # If the cost was provisional, this only refines it, and the loop decides again.
        if route := candidates.take_cheapest():
            yield _direct_stage(route, reason, relative_damp)
            candidates.drop_up_to(route)
    yield _iterating_stage(candidates, iterative, math.inf, 0)


def _seconds_to_iterate(direct_cost: float, step_seconds: float) -> float:
    """How long to iterate, at `step_seconds` an iteration, before a direct route of that cost."""
    fraction = tuning.ITERATING_FRACTION_PER_ITERATION * direct_cost / step_seconds
    fraction = min(max(fraction, tuning.LEAST_ITERATING_FRACTION), tuning.MOST_ITERATING_FRACTION)
    return direct_cost * fraction


def _kept_route(facts: Facts, wishes: Wishes, candidates: Candidates) -> Route | None:
    """A direct route whose factor an earlier solve has made, if it is safe to start with.

    A used `Solver` must give the same answer as a new one, which might converge by iterating. So
    the tolerance has to fix x closely, whichever route finds it.
    """
    for route in candidates.kept():
        assert route.recipe
        factor = route.recipe.factor(facts.problem, facts.deadline)
        if factor and factor.condition * wishes.tolerance <= tuning.SAME_ANSWER_ERROR:
            return route
    return None


def _may_sweep(facts: Facts, wishes: Wishes) -> bool:
    """Whether sweeps are possible, and have a chance to beat CGLS."""
    is_short_resumed_run = wishes.has_x0 and wishes.maxiter <= tuning.SHORT_RESUMED_RUN_ITERATIONS
    if not routes.SWEEPS.applies(facts) or is_short_resumed_run:
        return False
    return _is_large_and_tall(facts) or facts.has_uneven_rows


def _is_large_and_tall(facts: Facts) -> bool:
    return facts.problem.pass_seconds >= tuning.LEAST_PASS_SECONDS_TO_SWEEP and facts.tallness >= 1


def _sweeps(
    facts: Facts, wishes: Wishes, plain: Route, candidates: Candidates | None
) -> Iterator[PlannedStage]:
    """Yields the stages of sweeps. Where they are not sure to win, a short run of CGLS comes first.

    `candidates` is None if the plan has no direct route. The sweeps then get no limit. They still
    end by themselves when the residual stops falling, as it does on noisy data.
    """
    is_tall = _is_large_and_tall(facts)
    sweep_seconds = routes.SWEEPS.cost(facts, wishes).seconds
    if not (is_tall and facts.tallness >= tuning.TALLNESS_TO_SWEEP_AT_ONCE):
        reason = "a well-conditioned A needs no sweeps"
        overtime = tuning.OVERTIME_ITERATIONS_BEFORE_SWEEPS * plain.cost(facts, wishes).seconds
        yield PlannedStage(plain, reason, tuning.ITERATIONS_BEFORE_SWEEPS, overtime=overtime)
        usual_seconds = tuning.USUAL_SWEEPS * sweep_seconds
        if candidates and tuning.OVERTIME_FRACTION * candidates.surveyed_cost() < usual_seconds:
            return
    reason = "A is large and tall" if is_tall else "the rows differ in norm"
    # The first sweeps are a stage of their own. If they converge, A is never surveyed.
    first_seconds = tuning.LEAST_SWEEPS * sweep_seconds
    yield PlannedStage(routes.SWEEPS, reason, tuning.LEAST_SWEEPS, overtime=first_seconds)
    cost = candidates.surveyed_cost() if candidates else math.inf
    seconds = _seconds_to_iterate(cost, sweep_seconds) - first_seconds
    overtime = tuning.OVERTIME_FRACTION * cost
    yield PlannedStage(routes.SWEEPS, reason, seconds=seconds, overtime=overtime)


def _by_row_sample(facts: Facts, wishes: Wishes, candidates: Candidates) -> Iterator[PlannedStage]:
    """Yields the stages for a very tall dense A, whose condition number shows in a few rows.

    A well-conditioned sample leads to CGLS, and a moderately conditioned one to a Cholesky factor
    in float32. The cheapest direct route follows in any case.
    """
    sample, cost = facts.sampled_factor, candidates.least_cost
    if sample and sample.least_singular_value >= tuning.WELL_CONDITIONED_SINGULAR_VALUE:
        is_uneven = sample.spread_of_columns > tuning.SAMPLE_NORM_RATIO_TO_SCALE
        route = routes.UNIT_COLUMNS if is_uneven else routes.CGLS
        reason = "a sample of rows is well-conditioned"
        yield PlannedStage(route, reason, seconds=cost, overtime=cost, sample=sample)
    elif sample and candidates.fits_in_memory(routes.SINGLE_CHOLESKY):
        reason = "a sample of rows shows that float32 resolves A"
        yield _direct_stage(routes.SINGLE_CHOLESKY, reason)
    elif facts.problem.is_damped:
        # The sample leaves out the damping, which may make the problem well-conditioned.
        seconds = tuning.LEAST_ITERATING_FRACTION * cost
        yield _iterating_stage(candidates, routes.CGLS, seconds, cost)
    if cheapest := candidates.take_cheapest():
        yield _direct_stage(cheapest, "a sample of rows shows that iterating would not be quicker")
        candidates.drop_up_to(cheapest)


def _ill_posed(facts: Facts, wishes: Wishes, plain: Route) -> Iterator[PlannedStage]:
    """Yields the plan for a blur or a scan: plain iterations, regularised factors, exact factors.

    Plain CGLS fits the large singular values first, so its early iterates are smooth. An exact
    factor would meet the same tolerance with an x that is full of amplified noise.
    """
    verb = "is" if wishes.ill_posed else "looks"
    reason = f"A {verb} ill-posed, like a blur or a scan: smooth iterates first"
    if wishes.maxiter <= tuning.LONGEST_EARLY_STOP_ITERATIONS:
        yield _final_stage(plain, reason)
        return
    is_loose = wishes.has_bounds and wishes.stands_for_noise
    smooth = tuning.LONGEST_EARLY_STOP_ITERATIONS if is_loose else tuning.SMOOTH_ITERATIONS
    # An operator that waited for the guess has had `SMOOTH_ITERATIONS` already, in `plan`. A run
    # that starts again after a trial has had all of its plain iterations.
    if (facts.is_stored or wishes.ill_posed or is_loose) and not wishes.exact_x_fits:
        yield PlannedStage(plain, reason, smooth)
    candidates = Candidates(facts, wishes._replace(ill_posed=True))
    step_seconds = plain.cost(facts, wishes).seconds
    spent_seconds = smooth * step_seconds
    if facts.problem.is_damped or not wishes.may_leave_noise:
        # The caller regularises by damping, or asks for the exact solution.
        yield from _direct_routes_in_turn(candidates, plain, 0, spent_seconds)
    elif not wishes.has_bounds:
        yield from _shifted_factors(facts, wishes, reason)
        cheap_seconds = tuning.MUCH_MORE_EXPENSIVE_RATIO * candidates.surveyed_cost()
        yield from _direct_routes_in_turn(candidates, plain, cheap_seconds, spent_seconds)
    elif wishes.tolerance <= 1.001 * DEFAULT_TOLERANCE and not wishes.exact_x_fits:
        # Bounds seldom let x fit the noise as closely as this, and the exact minimum is much
        # quicker to find. So it is tried first. If it does meet the residual test, the executor
        # discards it and plans again with `exact_x_fits`. (1.001 allows for a rounded tolerance.)
        candidates = Candidates(facts, wishes._replace(ill_posed=False))
        for stage in _direct_routes_in_turn(candidates, plain, 0, spent_seconds):
            yield stage._replace(is_trial=stage.route.strength > routes.ITERATIVE)
    else:
        # k plain iterations fit the singular values down to about ‖A‖₂/k. Regularised Newton steps
        # go on from there.
        affordable = _seconds_to_iterate(candidates.least_cost, step_seconds) / step_seconds
        iterations = max(smooth, min(affordable, 1 / tuning.LEAST_RELATIVE_DAMP))
        yield from _direct_routes_in_turn(candidates, plain, 0, spent_seconds, 1 / iterations)


def _shifted_factors(facts: Facts, wishes: Wishes, reason: str) -> Iterator[PlannedStage]:
    """Yields stages that converge fast, and still fit the large singular values before the small.

    They precondition CGLS with a factor of AᴴA + δ²I, which speeds up only the singular values
    above δ. After k iterations with that factor, those down to about δ/k are fitted. The next
    factor takes δ/k as its δ. Plain iterations count as having δ = ‖A‖₂.
    """
    candidates = Candidates(facts, wishes._replace(ill_posed=True), routes.WITH_A_SHIFT)
    step_seconds = routes.CGLS.cost(facts, wishes).seconds
    iterations = float(tuning.SMOOTH_ITERATIONS)
    # As before any direct route, iterate for a fraction of the cost of the first factor.
    while True:
        cost = candidates.least_cost
        if (more := _seconds_to_iterate(cost, step_seconds) / step_seconds - iterations) > 0:
            overtime = tuning.OVERTIME_FRACTION * cost
            yield PlannedStage(routes.CGLS, reason, seconds=more * step_seconds, overtime=overtime)
            iterations += more
        if cost == math.inf:
            return
        if route := candidates.take_cheapest():
            break
    relative_damp = 1.0
    while relative_damp > tuning.LEAST_RELATIVE_DAMP:
        relative_damp = max(relative_damp / iterations, tuning.LEAST_RELATIVE_DAMP)
        iterations = max(int(cost / (2 * step_seconds)), tuning.LEAST_ITERATIONS_PER_SHIFT)
        iterations = min(iterations, tuning.MOST_ITERATIONS_PER_SHIFT)
        shift = f"a factor shifted by {relative_damp:.0e} of its norm"
        reason = f"A is ill-posed: {shift} spares the noise"
        yield PlannedStage(route, reason, iterations, relative_damp=relative_damp)


def _noise_stop_stage(facts: Facts, wishes: Wishes, plain: Route) -> PlannedStage:
    """The one stage for `stop="noise"`: plain, unless the columns are in unlike units.

    In that case plain iterates would fit the noise with the long columns before they had fitted
    the signal with the short ones.
    """
    may_scale = facts.problem.settings.may_precondition and facts.is_stored
    if may_scale and not is_ill_posed(facts, wishes) and facts.has_unlike_units:
        return _final_stage(_on_unit_columns(wishes), "stop='noise', with columns in unlike units")
    return _final_stage(plain, "stop='noise' asks for plain iterates")


def _final_stage(route: Route, reason: str) -> PlannedStage:
    """A stage without a limit, which ends a plan that has no direct route."""
    return PlannedStage(route, reason, math.inf, may_leave_row_space=True, may_factor_to_prove=True)


def _direct_stage(route: Route, reason: str, relative_damp: float | None = None) -> PlannedStage:
    """A stage that takes a direct route. If it regularises, it gets twice the iterations."""
    iterations = tuning.NEWTON_ITERATIONS if route.finisher else tuning.ITERATIONS_WITH_A_FACTOR
    if relative_damp is not None:
        iterations *= 2
    return PlannedStage(route, reason, iterations, relative_damp=relative_damp)


def _iterating_stage(
    candidates: Candidates, route: Route, seconds: float, direct_cost: float
) -> PlannedStage:
    """A stage that iterates for `seconds`, before a direct route that costs `direct_cost`."""
    reason = _iterating_reason(candidates)
    if candidates.is_cost_final:
        overtime = direct_cost * tuning.OVERTIME_FRACTION
    else:
        overtime = direct_cost * tuning.OVERTIME_FRACTION_IF_PROVISIONAL
    if route in (routes.UNIT_COLUMNS, routes.PROJECTED_ON_UNIT_COLUMNS):
        reason = f"the columns differ in norm, and {reason}"
    elif seconds < math.inf and candidates.kept() and not candidates.is_ill_posed:
        # A factor is at hand. Iterating goes on only while it is on course to converge in the time
        # that a new `Solver` would give it, so that both give the same answer.
        seconds, overtime = 0, seconds + overtime
    return PlannedStage(route, reason, tuning.SHORTEST_RUN_ITERATIONS, seconds, overtime)


def _iterating_reason(candidates: Candidates) -> str:
    if candidates.least_cost == math.inf:
        return "no direct route fits in max_memory"
    return "iterating may converge for less than a direct route costs"


def _on_unit_columns(wishes: Wishes) -> Route:
    return routes.PROJECTED_ON_UNIT_COLUMNS if wishes.has_bounds else routes.UNIT_COLUMNS
