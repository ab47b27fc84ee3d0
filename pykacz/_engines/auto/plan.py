"""The plan: which routes `auto` takes, in which order, and for how long.

It is a pure function of the facts about A and the caller's wishes. A stage runs only if those
before it have not arrived, so stages are worked out one at a time. A solve that ends early then
pays for no fact that only a later stage needs, such as the fill of a sparse factor.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._problem.factors.triangular import Triangular
from ..base import DEFAULT_TOLERANCE
from . import routes
from .facts import Facts
from .ill_posed import has_shape_of_imaging
from .prices import Prices
from .routes import Route
from .wishes import Wishes

# The share of a direct route's cost that is spent on iterating first. More helps the problems that
# iterating would solve, and is wasted on the others. CGLS can stall for many steps and then speed
# up. So the share grows with the iterations that the route is worth, by the last figure for each.
_LEAST_SHARE, _LARGEST_SHARE, _SHARE_PER_ITERATION = 0.1, 0.8, 4e-4
# After that, an iteration goes on while its pace promises the end within this share of the cost.
# The pace of CGLS usually falls off, so a promise has to leave room.
_OVERTIME = 0.6
# A price that is only an estimate leaves out the factor itself, so it gets more.
_OVERTIME_IF_ESTIMATED = 3
# A direct route comes first if it costs no more than the shortest likely run. That is these seconds
# for setting it up, and so many iterations.
_NEGLIGIBLE_SECONDS = 4e-4
_SHORTEST_RUN, _SHORTEST_PROJECTED_RUN = 4, 30
# Unit columns need a second run to find the solution of least norm, and a long one for a proof.
_SHORTEST_RUN_ON_UNIT_COLUMNS = 25
# Iterations before the column norms are looked at. A run that ends sooner saves that pass.
_OPENING = 10
# Conjugate gradients with a factor that is not exact, or Newton steps, before the next route.
_STEPS_WITH_A_FACTOR, _NEWTON_STEPS = 40, 12
# When a factor has failed, iterating is unlikely to do better. It gets its share all the same if
# the next route costs this many times more, and at least so many seconds.
_MUCH_DEARER, _DEAR_SECONDS = 8, 0.05

# Where sweeps are not sure to win, CGLS gets these iterations first, and goes on if it is on course
# to arrive within about the cost of a few sweeps.
_TRIAL, _TRIAL_OVERTIME, _SURELY_TALL = 2, 8, 2
# Sweeps get the first number of passes before they are judged, and often need the second.
_LEAST_SWEEPS, _USUAL_SWEEPS = 3, 20
# With a cheaper pass, steering a round of sweeps costs more than several iterations of CGLS.
_LEAST_PASS_SECONDS_TO_SWEEP = 1e-4
# With so many entries, sweeps that fail have cost a small part of one pass. They can also finish
# within one pass, so they then come even before a cheap factor.
_LEAST_ENTRIES_TO_SWEEP_FIRST = 2**21
# A resumed run this short could spend all of every call on sweeps that noise defeats.
_SHORT_RESUMPTION = 50

# The least singular value of a sample of rows, on unit columns, above which iterating is quick. A
# Gaussian sample has 0.3.
_WELL_CONDITIONED = 0.12
# A kept factor comes first if the tolerance fixes x to this share, whichever route finds it.
_SAME_ANSWER = 1e-3

# An ill-posed A gets this many plain iterations, or the second number within bounds and with a
# loose tolerance. A maxiter up to that number is taken for a wish to stop early.
_SMOOTH_ITERATIONS, LONGEST_EARLY_STOP = 100, 1000
# Iterations with each shifted factor, and the least shift, as a share of ‖A‖₂, that a Gram matrix
# resolves.
_ITERATIONS_FOR_A_SHIFT, _LEAST_REACH = range(12, 200), 1e-6

UNSUITABLE = "A turned out not to suit it"


class Stage(NamedTuple):
    """It runs for the nominal `seconds`, and until its route has had at least `iterations`.

    It then goes on for at most `overtime` seconds, while its pace promises the end within them.
    """

    route: Route
    reason: str
    iterations: float = 0
    seconds: float = 0.0
    overtime: float = 0.0
    reach: float | None = None  # see `Handover`
    # The factor of a sample of rows. It shows that A has full rank, and can prove the answer.
    sample: Triangular | None = None
    is_trial: bool = False  # if its x meets the residual test, that x may be amplified noise
    may_leave_row_space: bool = False  # so x need not be brought back to the least norm
    may_factor_to_prove: bool = False  # the plan has no direct route that would prove x


def plan(facts: Facts, wishes: Wishes) -> Iterator[Stage]:
    """The last stage has no limit."""
    settings = facts.problem.settings
    plain = routes.PROJECTED if wishes.has_bounds else routes.CGLS
    if settings.names_preconditioner:
        yield _only(plain, "M names the preconditioner")
    elif wishes.stops_at_noise:
        yield _until_noise(facts, wishes, plain)
    elif wishes.is_fixed_count or not settings.may_precondition or not facts.m * facts.n:
        if _may_sweep(facts, wishes) and not is_ill_posed(facts, wishes):
            yield from _sweeps(facts, wishes, plain, None)
        cause = "a fixed count" if wishes.is_fixed_count else "M=None"
        yield _only(plain, f"{cause} asks for plain iterates")
    elif not facts.is_stored and wishes.ill_posed is None and has_shape_of_imaging(facts.problem):
        # The guess costs an operator several products, so it waits until it makes a difference.
        yield Stage(
            plain, "an operator may be ill-posed: smooth iterates first", _SMOOTH_ITERATIONS
        )
        yield from (_ill_posed if facts.is_ill_posed else _well_posed)(facts, wishes, plain)
    elif is_ill_posed(facts, wishes):
        yield from _ill_posed(facts, wishes, plain)
    else:
        yield from _well_posed(facts, wishes, plain)


def is_ill_posed(facts: Facts, wishes: Wishes) -> bool:
    return facts.is_ill_posed if wishes.ill_posed is None else wishes.ill_posed


def may_factor(facts: Facts, wishes: Wishes) -> bool:
    """Whether the plan can come to a direct route."""
    if (
        wishes.stops_at_noise
        or wishes.is_fixed_count
        or not facts.problem.settings.may_precondition
    ):
        return False
    return wishes.maxiter > LONGEST_EARLY_STOP or not is_ill_posed(facts, wishes)


def _only(route: Route, reason: str) -> Stage:
    return Stage(route, reason, math.inf, may_leave_row_space=True, may_factor_to_prove=True)


def _on_unit_columns(wishes: Wishes) -> Route:
    return routes.PROJECTED_ON_UNIT_COLUMNS if wishes.has_bounds else routes.UNIT_COLUMNS


def _until_noise(facts: Facts, wishes: Wishes, plain: Route) -> Stage:
    """Plain iterates would fit the long columns and their noise before they met the short ones."""
    may_scale = facts.problem.settings.may_precondition and facts.is_stored
    if may_scale and not is_ill_posed(facts, wishes) and facts.has_unlike_units:
        return _only(_on_unit_columns(wishes), "stop='noise', with columns in unlike units")
    return _only(plain, "stop='noise' asks for plain iterates")


def _well_posed(facts: Facts, wishes: Wishes, plain: Route) -> Iterator[Stage]:
    prices = Prices(facts, wishes._replace(ill_posed=False))
    step, iteration = plain.cost(facts, wishes).seconds, plain
    shortest = _SHORTEST_PROJECTED_RUN if wishes.has_bounds else _SHORTEST_RUN
    cheap, spent = _NEGLIGIBLE_SECONDS + shortest * step, 0.0
    if not facts.is_stored:
        yield Stage(plain, "the entries of an operator are dear", _OPENING)
    elif kept := _kept_route(facts, wishes, prices):
        yield _direct(kept, "its factor is kept from an earlier solve")
        prices.drop_up_to(kept)
    else:
        is_huge = (
            wishes.columns == 1 and facts.problem.total_entries >= _LEAST_ENTRIES_TO_SWEEP_FIRST
        )
        is_worth_sweeping = is_huge or not prices.is_within(cheap)
        if is_worth_sweeping and _may_sweep(facts, wishes) and not facts.shows_unlike_units:
            yield from _sweeps(facts, wishes, plain, prices)
    is_dear = not prices.is_within(cheap)
    if is_dear and not wishes.has_bounds and facts.can_sample_condition:
        yield from _by_sample(facts, wishes, prices)
    elif is_dear:
        if facts.is_stored and not facts.shows_unlike_units:
            opening = min(_OPENING, math.ceil(min(_share_of(prices.least, step) / step, 1e9)))
            yield Stage(plain, _iterating_reason(prices), opening, overtime=_OPENING * step)
            spent = opening * step
        # A wide matrix has too large a null space for the way back from unit columns.
        if (wishes.has_bounds or facts.m >= facts.n) and facts.has_uneven_columns:
            iteration = _on_unit_columns(wishes)
            if prices.is_final and not wishes.has_bounds:
                cheap += _SHORTEST_RUN_ON_UNIT_COLUMNS * step
    yield from _ladder(prices, iteration, cheap, spent)


def _share_of(price: float, step_seconds: float) -> float:
    share = _SHARE_PER_ITERATION * price / step_seconds
    return price * min(max(share, _LEAST_SHARE), _LARGEST_SHARE)


def _iterating_reason(prices: Prices) -> str:
    if prices.least == math.inf:
        return "no direct route fits in max_memory"
    return "iterating may arrive for less than a direct route costs"


def _kept_route(facts: Facts, wishes: Wishes, prices: Prices) -> Route | None:
    """Where x is loose, a kept factor must not give another answer than a new Solver would."""
    for route in prices.kept():
        assert route.recipe
        factor = route.recipe.factor(facts.problem, facts.deadline)
        if factor and factor.condition * wishes.tolerance <= _SAME_ANSWER:
            return route
    return None


def _may_sweep(facts: Facts, wishes: Wishes) -> bool:
    if not routes.SWEEPS.applies(facts) or (wishes.has_x0 and wishes.maxiter <= _SHORT_RESUMPTION):
        return False
    return _is_large_and_tall(facts) or facts.has_uneven_rows


def _is_large_and_tall(facts: Facts) -> bool:
    return facts.problem.pass_seconds >= _LEAST_PASS_SECONDS_TO_SWEEP and facts.tallness >= 1


def _sweeps(facts: Facts, wishes: Wishes, plain: Route, prices: Prices | None) -> Iterator[Stage]:
    """They also end by themselves when they stop gaining, as they do on noisy data."""
    is_tall = _is_large_and_tall(facts)
    sweep = routes.SWEEPS.cost(facts, wishes).seconds
    if not (is_tall and facts.tallness >= _SURELY_TALL):
        overtime = _TRIAL_OVERTIME * plain.cost(facts, wishes).seconds
        yield Stage(plain, "a well-conditioned A needs no sweeps", _TRIAL, overtime=overtime)
        if prices and _OVERTIME * prices.after_survey() < _USUAL_SWEEPS * sweep:
            return
    reason = "A is large and tall" if is_tall else "the rows differ in norm"
    yield Stage(routes.SWEEPS, reason, _LEAST_SWEEPS, overtime=_LEAST_SWEEPS * sweep)
    price = prices.after_survey() if prices else math.inf
    seconds = _share_of(price, sweep) - _LEAST_SWEEPS * sweep
    yield Stage(routes.SWEEPS, reason, 0, seconds, _OVERTIME * price)


def _by_sample(facts: Facts, wishes: Wishes, prices: Prices) -> Iterator[Stage]:
    """A very tall dense A shows its condition number in a few of its rows."""
    sample = facts.sampled_factor
    if sample and sample.least_singular_value >= _WELL_CONDITIONED:
        route = routes.UNIT_COLUMNS if sample.spread_of_columns > 2 else routes.CGLS
        reason = "a sample of rows is well-conditioned"
        yield Stage(route, reason, 0, prices.least, prices.least, sample=sample)
    elif sample and prices.can_afford(routes.SINGLE_CHOLESKY):
        yield _direct(routes.SINGLE_CHOLESKY, "a sample of rows shows that float32 resolves A")
    elif facts.problem.is_damped:  # the sample knows nothing of the damping, which may cure it
        yield _iterating(prices, routes.CGLS, _LEAST_SHARE * prices.least, prices.least)
    if cheapest := prices.take_cheapest():
        yield _direct(cheapest, "a sample of rows shows that iterating would not be quicker")
        prices.drop_up_to(cheapest)


def _direct(route: Route, reason: str, reach: float | None = None) -> Stage:
    steps = _NEWTON_STEPS if route.finisher else _STEPS_WITH_A_FACTOR
    return Stage(route, reason, steps if reach is None else 2 * steps, reach=reach)


def _ladder(
    prices: Prices, iteration: Route, cheap: float, spent: float, reach: float | None = None
) -> Iterator[Stage]:
    """The direct routes from cheap to dear, each after iterating for a share of its cost.

    `spent` has gone into iterating already. A route that costs at most `cheap` needs no share.
    """
    while (price := prices.least) < math.inf:
        if prices.last_taken:
            cheap = max(_MUCH_DEARER * prices.last_taken, _DEAR_SECONDS)
        if price > cheap:
            share = max(_share_of(price, prices.cost_of(iteration)), spent)
            yield _iterating(prices, iteration, share - spent, price)
            spent = share
        if prices.last_taken:
            reason = "the route before it did not suit A"
        elif spent:
            reason = "iterating has not arrived, and this is the cheapest direct route"
        else:
            reason = "many columns share it" if prices.is_shared else "it costs less than iterating"
        if route := prices.take_cheapest():
            yield _direct(route, reason, reach)
            prices.drop_up_to(route)
    yield _iterating(prices, iteration, math.inf, 0)


def _iterating(prices: Prices, route: Route, seconds: float, price: float) -> Stage:
    reason = _iterating_reason(prices)
    overtime = price * (_OVERTIME if prices.is_final else _OVERTIME_IF_ESTIMATED)
    if route in (routes.UNIT_COLUMNS, routes.PROJECTED_ON_UNIT_COLUMNS):
        reason = f"the columns differ in norm, and {reason}"
    elif seconds < math.inf and prices.kept() and not prices.is_ill_posed:
        # The factor is there already. Only a run that a new Solver would finish is waited for.
        return Stage(route, reason, _SHORTEST_RUN, 0, seconds + overtime)
    return Stage(route, reason, _SHORTEST_RUN, seconds, overtime)


def _ill_posed(facts: Facts, wishes: Wishes, plain: Route) -> Iterator[Stage]:
    verb = "is" if wishes.ill_posed else "looks"
    reason = f"A {verb} ill-posed, like a blur or a scan: smooth iterates first"
    if wishes.maxiter <= LONGEST_EARLY_STOP:
        yield _only(plain, reason)
        return
    is_loose = wishes.has_bounds and wishes.stands_for_noise
    smooth = LONGEST_EARLY_STOP if is_loose else _SMOOTH_ITERATIONS
    if (facts.is_stored or wishes.ill_posed or is_loose) and not wishes.exact_x_fits:
        yield Stage(plain, reason, smooth)
    prices = Prices(facts, wishes._replace(ill_posed=True))
    step = plain.cost(facts, wishes).seconds
    spent = smooth * step
    if facts.problem.is_damped or not wishes.may_leave_noise:
        yield from _ladder(prices, plain, 0, spent)
    elif not wishes.has_bounds:
        yield from _regularised(facts, wishes, reason)
        yield from _ladder(prices, plain, _MUCH_DEARER * prices.after_survey(), spent)
    elif wishes.tolerance <= 1.001 * DEFAULT_TOLERANCE and not wishes.exact_x_fits:
        # Bounds seldom let x fit the noise so closely, and the exact minimum is much quicker.
        prices = Prices(facts, wishes._replace(ill_posed=False))
        for stage in _ladder(prices, plain, 0, spent):
            yield stage._replace(is_trial=stage.route.rank > routes.ITERATIVE)
    else:
        done = max(smooth, min(_share_of(prices.least, step) / step, 1e6))
        yield from _ladder(prices, plain, 0, spent, reach=1 / done)


def _regularised(facts: Facts, wishes: Wishes, reason: str) -> Iterator[Stage]:
    """Fast iterates that still fit the strong directions of A before the weak ones.

    An exact factor meets a loose tolerance with amplified noise. A factor of AᴴA + δ²I speeds up
    only the singular values above δ, and k iterations with it reach down to about δ/k. So each
    factor takes up the shift at which the iterations before it left off.
    """
    prices = Prices(facts, wishes._replace(ill_posed=True), routes.WITH_A_SHIFT)
    step, done = routes.CGLS.cost(facts, wishes).seconds, float(_SMOOTH_ITERATIONS)
    while True:
        price = prices.least
        if (more := _share_of(price, step) / step - done) > 0:
            yield Stage(routes.CGLS, reason, 0, more * step, _OVERTIME * price)
            done += more
        if price == math.inf:
            return
        if route := prices.take_cheapest():
            break
    reach, counts = 1.0, _ITERATIONS_FOR_A_SHIFT
    while reach > _LEAST_REACH:
        reach = max(reach / done, _LEAST_REACH)
        done = min(max(int(price / (2 * step)), counts.start), counts.stop)
        why = f"A is ill-posed: a factor shifted by {reach:.0e} of its norm spares the noise"
        yield Stage(route, why, done, reach=reach)
