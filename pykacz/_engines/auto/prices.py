"""What the direct routes that a plan has not yet taken would cost each column."""

import math

from ..._problem.factors.costs import Cost
from ..._problem.factors.recipes import seconds_within_memory
from . import routes
from .facts import Facts
from .routes import Route
from .wishes import Wishes

# Until its fill is known, a sparse factor is priced at this many times its analysis. A smaller
# number finds a good factor sooner, and wastes more on one that fills in.
_PRICE_PER_ANALYSIS = 2


class Prices:
    def __init__(self, facts: Facts, wishes: Wishes, ranks: tuple[int, ...] | None = None) -> None:
        """With `ranks`, only the routes that have one of them are offered."""
        self._facts, self._wishes = facts, wishes
        self.is_shared, self.is_ill_posed = wishes.columns > 1, bool(wishes.ill_posed)
        self.last_taken = 0.0  # the price of the route that was taken last
        self._offers: list[tuple[float, bool, Route]] = []  # with whether the price is final
        for route in routes.WITHIN_BOUNDS if wishes.has_bounds else routes.DIRECT:
            if route.applies(facts) and (ranks is None or route.rank in ranks):
                self._offer(route, is_final=not route.analysis)

    def _offer(self, route: Route, is_final: bool) -> None:
        if is_final or not route.analysis:
            seconds = self._seconds(route.cost(self._facts, self._wishes))
        else:
            seconds = _PRICE_PER_ANALYSIS * self._seconds(route.analysis(self._facts, self._wishes))
        if seconds < math.inf:
            self._offers.append((seconds, is_final, route))
            self._offers.sort(key=lambda offer: offer[0])

    @property
    def least(self) -> float:
        return self._offers[0][0] if self._offers else math.inf

    def can_afford(self, route: Route) -> bool:
        return self._seconds(route.cost(self._facts, self._wishes)) < math.inf

    def _seconds(self, cost: Cost) -> float:
        return seconds_within_memory(cost, self._facts.problem, self._wishes.reserved_memory)

    def kept(self) -> list[Route]:
        """The routes whose factors an earlier call has made."""
        problem, deadline = self._facts.problem, self._facts.deadline
        offered = (route for _, _, route in self._offers if route.recipe)
        return [each for each in offered if each.recipe and each.recipe.was_kept(problem, deadline)]

    def take_cheapest(self) -> Route | None:
        """None if the cheapest offer was an analysis. That is then made, and sets a new price."""
        if not self._offers:
            return None
        price, is_final, route = self._offers.pop(0)
        if not is_final:
            self._offer(route, is_final=True)
            return None
        self.last_taken = price
        self.drop_up_to(route)
        return route

    def drop_up_to(self, route: Route) -> None:
        """Where that route fails, those that resolve no more would fail too.

        An inverse is the exception: it suits a square A that is too ill-conditioned for a Gram
        matrix.
        """
        inverses = routes.INVERSE, routes.PIVOTED_INVERSE
        keeps_inverses = route.rank in (routes.GRAM, routes.PIVOTED_GRAM)
        self._offers = [
            offer
            for offer in self._offers
            if offer[2].rank > route.rank or (keeps_inverses and offer[2].rank in inverses)
        ]
