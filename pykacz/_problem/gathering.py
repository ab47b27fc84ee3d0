"""Runs the work of several columns on one thread, and answers like requests from one pass over A.

A panel rounds differently from a single vector, so which columns share a pass shows in their bits.
`_Gathering.serve` therefore chooses from the requests alone, in a way that gives the same groups
wherever a callback or a history makes the columns pause.
"""

import collections
import pickle
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._support import Array
from .block_products import BlockProducts
from .lookahead import Lookahead
from .passes import Draw, Look, PassRequest, Product, Steps, Sweep, Work, by_argument


def together(works: Iterable[Work[None]], products: BlockProducts) -> None:
    """Run each column's work to its end."""
    gathering = _Gathering(list(works), products)
    while gathering.requests:
        gathering.serve()


class _Gathering:
    def __init__(self, works: list[Work[None]], products: BlockProducts) -> None:
        self._works, self._products = works, products
        # What each column is waiting for. A column leaves when its work has ended.
        self.requests: dict[int, PassRequest] = {}
        for column in range(len(works)):
            self._resume(column, None)

    def _resume(self, column: int, answer: Any) -> None:
        try:
            self.requests[column] = self._works[column].send(answer)
        except StopIteration:
            self.requests.pop(column, None)

    def serve(self) -> None:
        """Answer the requests that come first in `_turn`."""
        turns = {column: _turn(request) for column, request in self.requests.items()}
        first = min(turns.values())
        groups: dict[Hashable, dict[int, Any]] = collections.defaultdict(dict)
        for column, request in self.requests.items():
            if turns[column] == first:
                groups[_kind(request)][column] = request
        for group in groups.values():
            leader = next(iter(group.values()))
            if isinstance(leader, Look):
                self._look(group)
                continue
            if isinstance(leader, Steps):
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
        products = self._products.of(leader.matrix)
        blocks = by_argument([request.vectors for request in requests])
        if isinstance(leader, Sweep):
            xs, bs, lowers, uppers = blocks
            distances, weights, rows = products.sweep(xs, bs, leader.ranges, lowers, uppers)
            return [(own, weights, rows) for own in distances]
        norms = getattr(products, leader.name)(*blocks, *leader.shared)
        return [None] * len(blocks[0]) if norms is None else norms.tolist()

    def _steps(self, leader: Steps, group: dict[int, Steps]) -> dict[int, Any]:
        """The group goes no further than the next columns, which then join it."""
        ahead = [
            request.iteration - leader.iteration
            for request in self.requests.values()
            if isinstance(request, Steps | Look) and request.iteration > leader.iteration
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

    def _look(self, group: dict[int, Look]) -> None:
        problem = next(iter(group.values())).system.problem
        lookahead = Lookahead(self._products.of(problem.matrix), self._products.of(problem.plain))
        for look in group.values():
            lookahead.add(look.system, look.x, look.system.b, look.system.caller_b)
        for column, look in group.items():
            look.system.lookahead = lookahead
            self._resume(column, None)
            look.system.lookahead = None
            lookahead.remove(look.system)


def _draw(leader: Draw, requests: Iterable[Draw]) -> Array:
    """Leaves each generator as if it had drawn the rows itself."""
    rows, state = leader.answer(), leader.rng.bit_generator.state
    for request in requests:
        request.rng.bit_generator.state = state
    return rows


def _turn(request: PassRequest) -> tuple[int, ...]:
    """The lowest is served first.

    A history's look comes before all else, so that it holds no column back from a later group.
    Then come the passes within an iteration. Looks and steps wait for the columns that are behind,
    and steps wait for looks, so that a column that is being checked stays with the others.
    """
    if isinstance(request, Look):
        return (0,) if request.is_for_history else (2, request.iteration, 0)
    return (2, request.iteration, 1) if isinstance(request, Steps) else (1,)


def _kind(request: PassRequest) -> Hashable:
    """Requests of one kind differ only in the columns' own vectors."""
    if isinstance(request, Look):
        return None
    if isinstance(request, Draw):
        return request.length, pickle.dumps(request.rng.bit_generator.state)
    missing = tuple(vector is None for vector in request.vectors)
    if isinstance(request, Sweep):
        return request.matrix, missing, id(request.ranges)
    if isinstance(request, Steps):
        return request.matrix, missing  # all columns of a call use one method
    return request.matrix, missing, request.name, *map(id, request.shared)
