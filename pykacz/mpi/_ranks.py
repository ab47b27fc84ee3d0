"""The core's `Group` over MPI ranks.

MPI does not promise that an all-reduce gives every rank the same bits, and some of its algorithms
do not. So MPI only moves the numbers, and they are added here, in the order of the ranks.
"""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._kernels.group import Group
from .._support import Array
from .._support.scaling import parts
from ._collectives import Alarm, Collectives, Kind
from ._failure import Failure
from ._interrupts import HeldInterrupts

# Before version 4, MPI counts in 32 bits. Short pieces also need little memory on their way.
_ITEMS_IN_A_PIECE = 2**22
# So few numbers take less time to gather than a second collective would.
_MOST_GATHERED, _MOST_SCALARS = 2**12, 8

Value = TypeVar("Value")


def run_together(comm: Any, work: Callable[["Ranks"], Value]) -> Value:
    """`work` on every rank. If it raises on some, all raise what the lowest of those did."""
    with HeldInterrupts() as interrupts:
        ranks = Ranks(comm, interrupts)
        try:
            value = work(ranks)
            interrupts.deliver()
        except Alarm:
            error = ranks.close(None)
        except BaseException as own:
            error = ranks.close(own)
        else:
            error = ranks.close(None)
        if error is not None:
            raise error
        return value


class Ranks(Collectives, Group):
    def add(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        return _in_pieces(self._sum, vector, scalars)

    def summarise(self, largest: float, *scalars: float) -> tuple[float, ...]:
        # MPI has no operation that is part maximum and part sum, and its maximum may drop a NaN.
        table = self._exchange(Kind.GATHER, np.array([largest, *scalars], float))
        return float(table[:, 0].max()), *_sum_in_order(table[:, 1:]).tolist()

    def share(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        return _in_pieces(lambda piece: self._exchange(Kind.BROADCAST, piece), vector, scalars)

    def from_leader(self, work: Callable[[], Value]) -> Value:
        if self.rank:
            value, failure = pickle.loads(self._broadcast_bytes(0))
            if failure:
                raise failure.exception()
            return value
        try:
            value = work()
        except Exception as error:  # the caller may catch it, so all must raise it here
            self._broadcast_bytes(0, _pickled((None, Failure.of(error))))
            raise
        self._broadcast_bytes(0, _pickled((value, None)))
        return value

    def slice_limits(self, seconds: float, step_seconds: float, done: int) -> tuple[float, float]:
        # Ranks must come back together, which their clocks would not ensure. A network can be far
        # slower than its nominal cost, so slices start short and double.
        return min(1 + int(seconds / (step_seconds + 1e-4)), 1 + done), float("inf")

    def agree(self, stop: int, error: BaseException | None) -> int:
        if error is not None:
            raise error
        return int(self.summarise(stop)[0])

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, however large, in the order of the ranks."""
        own = _pickled(value)
        longest = int(self.summarise(len(own))[0])
        if longest * self.size > _ITEMS_IN_A_PIECE:
            return [pickle.loads(self._broadcast_bytes(root, own)) for root in range(self.size)]
        padded = np.frombuffer(own.ljust(longest), np.uint8)
        return [pickle.loads(row.data) for row in self._exchange(Kind.GATHER, padded)]

    def _sum(self, numbers: Array) -> Array:
        length = len(numbers)
        if length <= max(_MOST_GATHERED // self.size, _MOST_SCALARS):
            return _sum_in_order(self._exchange(Kind.GATHER, numbers))
        # Each rank sums one part, as in an all-reduce, which would move as much data.
        if padding := -length % self.size:
            numbers = np.append(numbers, np.zeros(padding))
        part = _sum_in_order(self._exchange(Kind.DEAL, numbers))
        return self._exchange(Kind.GATHER, part).ravel()[:length]

    def _broadcast_bytes(self, root: int, own: bytes = b"") -> memoryview:
        (length,) = self._exchange(Kind.BROADCAST, np.array([len(own)], np.int64), root)
        data = np.frombuffer(own, np.uint8) if self.rank == root else np.empty(length, np.uint8)
        for start in range(0, length, _ITEMS_IN_A_PIECE):
            self._exchange(Kind.BROADCAST, data[start : start + _ITEMS_IN_A_PIECE], root)
        return data.data


def _in_pieces(
    exchange: Callable[[Array], Array], vector: Array | None, scalars: tuple[float, ...]
) -> tuple[float, ...]:
    """The scalars ride with the last piece, so all travels in the double precision they need."""
    if vector is None:
        return tuple(exchange(np.array(scalars, float)).tolist())
    numbers = parts(vector)
    while len(numbers) > _ITEMS_IN_A_PIECE:
        piece, numbers = numbers[:_ITEMS_IN_A_PIECE], numbers[_ITEMS_IN_A_PIECE:]
        piece[:] = exchange(piece.astype(float))
    outcome = exchange(np.concatenate([numbers, scalars], dtype=float))
    numbers[:] = outcome[: len(numbers)]
    return tuple(outcome[len(numbers) :].tolist())


def _sum_in_order(table: Array) -> Array:
    with np.errstate(all="ignore"):
        # NumPy adds row after row, except in a single column, which it sums in pairs.
        return table.sum(axis=0) if table.shape[1] > 1 else table.cumsum(axis=0)[-1]


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, 5)
