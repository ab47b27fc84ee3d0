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
    estimates_left: int  # 0 if the price is final
    route: Route


def _with_successors(route: Route | None) -> list[Route]:
    return [route, *_with_successors(route.successor)] if route else []


class Prices:
    """A sparse route's price begins as a guess, and is made exact only when it is the least."""

    def __init__(self, facts: Facts, wishes: Wishes, among: tuple[Route, ...] = ()) -> None:
        """By default all direct routes are offered."""
        self._facts, self._wishes = facts, wishes
        self.is_shared, self.is_ill_posed = wishes.columns > 1, bool(wishes.ill_posed)
        self.last_taken = 0.0  # the price of the route that was taken last
        self.least, self._offers = math.inf, list[_Offer]()
        unbounded: tuple[Route, ...]
        unbounded = routes.FOR_A_SQUARE if facts.can_be_inverted else routes.FOR_ANY_SHAPE
        if facts.has_dear_passes:
            unbounded = routes.FOR_DEAR_PASSES
        for route in among or (routes.WITHIN_BOUNDS if wishes.has_bounds else unbounded):
            self._offer_if_it_applies(route)

    @property
    def is_final(self) -> bool:
        """Whether the least price is more than an estimate."""
        return not (self._offers and self._cheapest().estimates_left)

    def _offer(self, route: Route, estimates_left: int) -> None:
        price = route.estimates[-estimates_left] if estimates_left else route.cost
        if (seconds := self._seconds(price(self._facts, self._wishes))) < math.inf:
            self._offers.append(_Offer(seconds, estimates_left, route))
            self.least = min(self.least, seconds)
        elif route.successor:
            self._offer_if_it_applies(route.successor)

    def _offer_if_it_applies(self, route: Route) -> None:
        if route.applies(self._facts):
            self._offer(route, len(route.estimates))

    def _seconds(self, cost: Cost) -> float:
        return seconds_within_memory(cost, self._facts.problem, self._wishes.reserved_memory)

    def _keep(self, offers: list[_Offer]) -> None:
        self._offers, self.least = offers, min([math.inf, *(each.seconds for each in offers)])

    def _cheapest(self) -> _Offer:
        return min(self._offers, key=_SECONDS)

    def _sharpen(self, offer: _Offer) -> None:
        self._keep([each for each in self._offers if each is not offer])
        self._offer(offer.route, offer.estimates_left - 1)

    def is_within(self, seconds: float) -> bool:
        """Whether some route costs no more. Finding that out costs no more than that either."""
        while self.least <= seconds and (offer := self._cheapest()).estimates_left:
            self._sharpen(offer)
        return self.least <= seconds

    def after_survey(self) -> float:
        """The least price, once the lengths of the rows have had their say in it."""
        while self._offers and (offer := self._cheapest()).estimates_left > 1:
            self._sharpen(offer)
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
        if not self._offers:
            return None
        if (offer := self._cheapest()).estimates_left:
            self._sharpen(offer)
            return None
        self.last_taken = offer.seconds
        return offer.route

    def drop_up_to(self, route: Route) -> None:
        """That route has failed, so those that resolve no more would fail too.

        An inverse is the exception: it suits a square A that is too ill-conditioned for a Gram
        matrix.
        """
        spared = routes.INVERSE if route.rank in (routes.GRAM, routes.SPARSE_GRAM) else None
        dropped = [each for each in self._offers if spared != each.route.rank <= route.rank]
        self._keep([each for each in self._offers if not spared != each.route.rank <= route.rank])
        for successor in [route.successor, *(each.route.successor for each in dropped)]:
            while successor and spared != successor.rank <= route.rank:
                successor = successor.successor
            if successor and all(each.route is not successor for each in self._offers):
                self._offer_if_it_applies(successor)
