"""What the direct routes that a plan has not yet taken would cost each column."""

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


class _Offer(NamedTuple):
    seconds: float
    memory: float  # 0 if it is known to fit
    estimates_left: int  # 0 if the price is final
    route: Route


class Prices:
    """Pricing is not free, so only the least price is ever made exact.

    A sparse route's price begins as an estimate, which an analysis has to replace. And asking the
    system how much memory it has takes as long as a small solve.
    """

    def __init__(self, facts: Facts, wishes: Wishes, among: tuple[Route, ...] = ()) -> None:
        """By default all direct routes are offered."""
        self._facts, self._wishes = facts, wishes
        self.is_shared, self.is_ill_posed = wishes.columns > 1, bool(wishes.ill_posed)
        self.last_taken = 0.0  # the price of the route that was taken last
        self._offers: list[_Offer] = []  # from cheap to dear
        unbounded: tuple[Route, ...]
        unbounded = routes.FOR_A_SQUARE if facts.can_be_inverted else routes.FOR_ANY_SHAPE
        if facts.has_dear_passes:
            unbounded = routes.FOR_DEAR_PASSES
        for route in among or (routes.WITHIN_BOUNDS if wishes.has_bounds else unbounded):
            self._offer_anew(route)
        self._find_least()

    def _offer_anew(self, route: Route | None) -> None:
        if route and route.applies(self._facts):
            self._offer(route, len(route.estimates))

    def _offer(self, route: Route, estimates_left: int) -> None:
        price = route.estimates[-estimates_left] if estimates_left else route.cost
        cost = price(self._facts, self._wishes)
        if not self._facts.problem.holds_all_rows:  # all processes have to see one order
            cost = Cost(self._seconds(cost), 0)
        if cost.seconds < math.inf:
            self._offers.append(_Offer(*cost, estimates_left, route))
        else:
            self._offer_anew(route.successor)

    def _seconds(self, cost: Cost) -> float:
        return seconds_within_memory(cost, self._facts.problem, self._wishes.reserved_memory)

    def _find_least(self) -> None:
        offers = self._offers
        offers.sort(key=_SECONDS)
        while offers and offers[0].memory and self._seconds(Cost(*offers[0][:2])) == math.inf:
            self._offer_anew(offers.pop(0).route.successor)
            offers.sort(key=_SECONDS)
        self.least = offers[0].seconds if offers else math.inf
        self.is_final = not (offers and offers[0].estimates_left)

    def _sharpen(self) -> None:
        cheapest = self._offers.pop(0)
        self._offer(cheapest.route, cheapest.estimates_left - 1)
        self._find_least()

    def is_within(self, seconds: float) -> bool:
        """Whether some route costs no more. Finding that out costs no more than that either."""
        while self.least <= seconds and not self.is_final:
            self._sharpen()
        return self.least <= seconds

    def after_survey(self) -> float:
        """The least price, once the lengths of the rows have had their say in it."""
        while self._offers and self._offers[0].estimates_left > 1:
            self._sharpen()
        return self.least

    def cost_of(self, iteration: Route) -> float:
        return iteration.cost(self._facts, self._wishes).seconds

    def can_afford(self, route: Route) -> bool:
        return self._seconds(route.cost(self._facts, self._wishes)) < math.inf

    def kept(self) -> list[Route]:
        """The routes whose factors an earlier call has made."""
        problem, deadline = self._facts.problem, self._facts.deadline
        if problem.work.get(FIRST_MAKER, deadline) is deadline:
            return []
        offered = [each for offer in self._offers for each in _with_successors(offer.route)]
        return [each for each in offered if each.recipe and each.recipe.was_kept(problem, deadline)]

    def take_cheapest(self) -> Route | None:
        """None if the least price was only an estimate. A better one then takes its place."""
        if not self.is_final:
            self._sharpen()
            return None
        if not self._offers:
            return None
        self.last_taken = self.least
        return self._offers[0].route

    def drop_up_to(self, route: Route) -> None:
        """That route has failed, so those that resolve no more would fail too.

        An inverse is the exception: it suits a square A that is too ill-conditioned for a Gram
        matrix.
        """
        is_gram = route.rank in (routes.GRAM, routes.SPARSE_GRAM)

        def may_succeed(other: Route) -> bool:
            return other.rank > route.rank or (is_gram and other.rank == routes.INVERSE)

        earlier, self._offers = self._offers, []
        for offer in earlier:
            if may_succeed(offer.route):
                self._offers.append(offer)
            else:
                self._offer_anew(next(filter(may_succeed, _with_successors(offer.route)), None))
        self._find_least()


def _with_successors(route: Route | None) -> list[Route]:
    return [route, *_with_successors(route.successor)] if route else []
