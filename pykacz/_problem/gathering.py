"""Runs several right-hand sides on one thread, and answers their matching requests from one pass.

Each right-hand side is a generator that yields the requests of `passes.py`. Once all generators are
waiting, the requests of the highest priority are grouped, each group is answered, and its
generators run on to their next requests.

A shared pass rounds differently from a pass for one vector, so the grouping affects the last bits
of x. The groups are therefore chosen from the requests alone. The priorities are such that the
groups stay the same when a callback or a history makes the right-hand sides pause.
"""

import collections
import pickle
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._support import Array
from .block_products import BlockProducts
from .lookahead import Lookahead
from .passes import Draw, PassRequest, Product, RowSteps, Sweep, UpcomingCheck, Work, by_argument


def together(works: Iterable[Work[None]], products: BlockProducts) -> None:
    """Run the generator of each right-hand side to its end."""
    gathering = _Gathering(list(works), products)
    while gathering.requests:
        gathering.serve()


class _Gathering:
    """The generators and their pending requests. `column` numbers a right-hand side."""

    def __init__(self, works: list[Work[None]], products: BlockProducts) -> None:
        self._works, self._products = works, products
        # The request that each generator waits on. A generator that has ended has no entry.
        self.requests: dict[int, PassRequest] = {}
        for column in range(len(works)):
            self._resume(column, None)

    def _resume(self, column: int, answer: Any) -> None:
        """Send a generator its answer, and note its next request."""
        try:
            self.requests[column] = self._works[column].send(answer)
        except StopIteration:
            self.requests.pop(column, None)

    def serve(self) -> None:
        """Answer the requests that come first by `_priority`, one group at a time."""
        priorities = {column: _priority(request) for column, request in self.requests.items()}
        first = min(priorities.values())
        groups: dict[Hashable, dict[int, Any]] = collections.defaultdict(dict)
        for column, request in self.requests.items():
            if priorities[column] == first:
                groups[_group_key(request)][column] = request
        for group in groups.values():
            leader = next(iter(group.values()))
            if isinstance(leader, UpcomingCheck):
                self._check_together(group)
                continue
            if isinstance(leader, RowSteps):
                answers = self._steps(leader, group)
            elif isinstance(leader, Draw):
                answers = dict.fromkeys(group, _draw(leader, group.values()))
            elif len(group) == 1:
                answers = dict.fromkeys(group, leader.answer())
            else:
                answers = dict(zip(group, self._pass(leader, group.values()), strict=True))
            for column, answer in answers.items():
                self._resume(column, answer)

    def _pass(self, leader: Product | Sweep, requests: Iterable[Product | Sweep]) -> list[Any]:
        """Answer a group from one pass. `leader` is any one of the requests."""
        products = self._products.of(leader.matrix)
        blocks = by_argument([request.vectors for request in requests])
        if isinstance(leader, Sweep):
            xs, bs, lowers, uppers = blocks
            distances, weights, rows = products.sweep(xs, bs, leader.ranges, lowers, uppers)
            return [(own, weights, rows) for own in distances]
        norms = getattr(products, leader.name)(*blocks, *leader.shared)
        return [None] * len(blocks[0]) if norms is None else norms.tolist()

    def _steps(self, leader: RowSteps, group: dict[int, RowSteps]) -> dict[int, Any]:
        """Take row steps for those of the group that ask for the same rows as `leader`.

        The others get no answer yet. The steps end at the next iteration at which some other
        right-hand side is waiting, so that the group can join it there.
        """
        ahead = [
            request.iteration - leader.iteration
            for request in self.requests.values()
            if isinstance(request, RowSteps | UpcomingCheck)
            and request.iteration > leader.iteration
        ]
        count = min([request.length for request in group.values()] + ahead)
        sequence = leader.sequence(count)
        alike = {
            column: request.vectors
            for column, request in group.items()
            if np.array_equal(request.sequence(count), sequence)
        }
        sums = leader.take(count, self._products.of(leader.matrix).panels, list(alike.values()))
        return {column: (count, own) for column, own in zip(alike, sums, strict=True)}

    def _check_together(self, group: dict[int, UpcomingCheck]) -> None:
        """Resume each generator in turn, with a `Lookahead` that they all share."""
        problem = next(iter(group.values())).system.problem
        lookahead = Lookahead(self._products.of(problem.matrix), self._products.of(problem.plain))
        for notice in group.values():
            lookahead.add(notice.system, notice.x, notice.system.b, notice.system.caller_b)
        for column, notice in group.items():
            notice.system.lookahead = lookahead
            self._resume(column, None)
            notice.system.lookahead = None
            lookahead.remove(notice.system)


def _draw(leader: Draw, requests: Iterable[Draw]) -> Array:
    """Draw the rows once, and advance every random generator as if it had drawn them itself."""
    rows, state = leader.answer(), leader.rng.bit_generator.state
    for request in requests:
        request.rng.bit_generator.state = state
    return rows


def _priority(request: PassRequest) -> tuple[int, ...]:
    """A key for sorting requests. Those with the lowest key are answered first.

    1. A residual for the history. It must not hold a right-hand side back from a later group.
    2. Products, sweeps and draws, which occur within an iteration.
    3. Checks and row steps, by iteration, so that the right-hand sides that are behind catch up.
       At one iteration checks come first, so that one that is being checked stays with the others.
    """
    if isinstance(request, UpcomingCheck):
        return (0,) if request.is_for_history else (2, request.iteration, 0)
    return (2, request.iteration, 1) if isinstance(request, RowSteps) else (1,)


def _group_key(request: PassRequest) -> Hashable:
    """A key that is equal for requests that differ only in their own vectors."""
    if isinstance(request, UpcomingCheck):
        return None
    if isinstance(request, Draw):
        return request.length, pickle.dumps(request.rng.bit_generator.state)
    missing = tuple(vector is None for vector in request.vectors)
    if isinstance(request, Sweep):
        return request.matrix, missing, id(request.ranges)
    if isinstance(request, RowSteps):
        return request.matrix, missing  # all right-hand sides of a call use the same method
    return request.matrix, missing, request.name, *map(id, request.shared)
