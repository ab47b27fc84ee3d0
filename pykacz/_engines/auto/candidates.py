"""The direct routes that a plan has not yet taken, with their costs for one right-hand side.

The cost of a dense factor follows from the shape of A. The cost of a sparse factor depends on its
fill, which is expensive to find. So a sparse route gets its cost in three steps:

1. A provisional cost from the number of entries in A, which is free.
2. A provisional cost from a survey of the lengths of the rows.
3. The final cost, from a symbolic analysis that counts the fill.

The provisional costs reflect only the analysis, and not the factorisation after it.
"""

import math
import operator
from typing import NamedTuple

from ..._problem.factors.costs import Cost
from ..._problem.factors.recipes import FIRST_MAKER, seconds_within_memory
from . import routes
from .facts import Facts
from .routes import Route
from .wishes import Wishes

_SECONDS = operator.attrgetter("seconds")


class _Candidate(NamedTuple):
    seconds: float
    memory: float  # in bytes, or 0 if the route is known to fit
    refinements_left: int  # 2, 1 or 0, after the three steps above
    route: Route


class Candidates:
    """The direct routes that are left, in order of cost.

    Only the cheapest is ever refined, or checked against `max_memory`. Asking the operating system
    how much memory it has takes as long as a small solve.

    `least_cost` is the cost of the cheapest route that fits, and infinite if none is left.
    `is_cost_final` is False while that cost is provisional.
    """

    def __init__(self, facts: Facts, wishes: Wishes, among: tuple[Route, ...] = ()) -> None:
        """Starts from the routes `among`, or by default from all that suit this kind of problem."""
        self._facts, self._wishes = facts, wishes
        self.is_shared, self.is_ill_posed = wishes.columns > 1, bool(wishes.ill_posed)
        self.last_taken_cost = 0.0  # 0 until a route has been taken
        self._by_cost: list[_Candidate] = []
        unbounded: tuple[Route, ...]
        unbounded = routes.FOR_A_SQUARE if facts.can_be_inverted else routes.FOR_ANY_SHAPE
        if facts.has_expensive_passes:
            unbounded = routes.FOR_EXPENSIVE_PASSES
        for route in among or (routes.WITHIN_BOUNDS if wishes.has_bounds else unbounded):
            self._add_if_it_applies(route)
        self._sort()

    def _add_if_it_applies(self, route: Route | None) -> None:
        if route and route.applies(self._facts):
            self._add(route, len(route.provisional_costs))

    def _add(self, route: Route, refinements_left: int) -> None:
        """Adds the route, or its successor if the route is impossible."""
        cost_function = route.cost
        if refinements_left:
            cost_function = route.provisional_costs[-refinements_left]
        cost = cost_function(self._facts, self._wishes)
        if not self._facts.problem.holds_all_rows:  # all processes must agree on the order
            cost = Cost(self._seconds_if_it_fits(cost), 0)
        if cost.seconds < math.inf:
            self._by_cost.append(_Candidate(*cost, refinements_left, route))
        else:
            self._add_if_it_applies(route.successor)

    def _seconds_if_it_fits(self, cost: Cost) -> float:
        return seconds_within_memory(cost, self._facts.problem, self._wishes.reserved_memory)

    def _sort(self) -> None:
        """Puts the cheapest route that fits in memory first, and notes its cost."""
        by_cost = self._by_cost
        by_cost.sort(key=_SECONDS)
        while (
            by_cost
            and by_cost[0].memory
            and self._seconds_if_it_fits(Cost(*by_cost[0][:2])) == math.inf
        ):
            self._add_if_it_applies(by_cost.pop(0).route.successor)
            by_cost.sort(key=_SECONDS)
        self.least_cost = by_cost[0].seconds if by_cost else math.inf
        self.is_cost_final = not (by_cost and by_cost[0].refinements_left)

    def _refine_cheapest(self) -> None:
        cheapest = self._by_cost.pop(0)
        self._add(cheapest.route, cheapest.refinements_left - 1)
        self._sort()

    def has_one_within(self, seconds: float) -> bool:
        """Whether the final cost of some route is at most `seconds`.

        An analysis is made only if it costs less than `seconds` itself.
        """
        while self.least_cost <= seconds and not self.is_cost_final:
            self._refine_cheapest()
        return self.least_cost <= seconds

    def surveyed_cost(self) -> float:
        """The least cost, refined by the survey of the rows but not by an analysis."""
        while self._by_cost and self._by_cost[0].refinements_left > 1:
            self._refine_cheapest()
        return self.least_cost

    def step_seconds_of(self, iterative: Route) -> float:
        """The cost of one iteration of an iterative route."""
        return iterative.cost(self._facts, self._wishes).seconds

    def fits_in_memory(self, route: Route) -> bool:
        return self._seconds_if_it_fits(route.cost(self._facts, self._wishes)) < math.inf

    def kept(self) -> list[Route]:
        """The routes whose factors an earlier call has made."""
        problem, deadline = self._facts.problem, self._facts.deadline
        if problem.work.get(FIRST_MAKER, deadline) is deadline:
            return []
        left = [each for candidate in self._by_cost for each in _with_successors(candidate.route)]
        return [each for each in left if each.recipe and each.recipe.was_kept(problem, deadline)]

    def take_cheapest(self) -> Route | None:
        """The cheapest route, which remains a candidate until `drop_up_to`.

        Returns None if no route is left. If the least cost is provisional, it refines that cost by
        one step and also returns None, since another route may then be the cheapest.
        """
        if not self.is_cost_final:
            self._refine_cheapest()
            return None
        if not self._by_cost:
            return None
        self.last_taken_cost = self.least_cost
        return self._by_cost[0].route

    def drop_up_to(self, route: Route) -> None:
        """Drops a failed route and all that are no stronger, and adds their stronger successors.

        An LU factorisation is the exception. It remains after a Gram matrix has failed, because it
        suits a square A whose condition number is too large to be squared.
        """
        is_gram = route.strength in (routes.GRAM, routes.SPARSE_GRAM)

        def may_succeed(other: Route) -> bool:
            return other.strength > route.strength or (is_gram and other.strength == routes.INVERSE)

        earlier, self._by_cost = self._by_cost, []
        for candidate in earlier:
            if may_succeed(candidate.route):
                self._by_cost.append(candidate)
            else:
                stronger = filter(may_succeed, _with_successors(candidate.route))
                self._add_if_it_applies(next(stronger, None))
        self._sort()


def _with_successors(route: Route | None) -> list[Route]:
    return [route, *_with_successors(route.successor)] if route else []
