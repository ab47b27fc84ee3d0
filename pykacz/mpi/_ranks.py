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
    _scratch = np.empty(0)  # kept, since new pages cost ten times what a sum does

    def add(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        return self._in_pieces(self._sum, vector, scalars)

    def summarise(self, largest: float, *scalars: float) -> tuple[float, ...]:
        # MPI has no operation that is part maximum and part sum, and its maximum may drop a NaN.
        table = self._exchange(Kind.GATHER, np.array([largest, *scalars], float))
        return float(table[:, 0].max()), *_sum_in_order(table[:, 1:]).tolist()

    def share(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        return self._in_pieces(self._copy, vector, scalars)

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

    def _in_pieces(
        self, exchange: Callable[[int], Array], vector: Array | None, scalars: tuple[float, ...]
    ) -> tuple[float, ...]:
        """`exchange(length)` works on the start of the scratch.

        The scalars ride with the last piece, so all travels in the double precision that they need.
        """
        numbers = np.empty(0) if vector is None else parts(vector)
        while True:
            piece, numbers = numbers[:_ITEMS_IN_A_PIECE], numbers[_ITEMS_IN_A_PIECE:]
            riders = () if len(numbers) else scalars
            count, length = len(piece), len(piece) + len(riders)
            if len(self._scratch) < 3 * (length + self.size):
                self._scratch = np.zeros(3 * (length + self.size))
            self._scratch[:count], self._scratch[count:length] = piece, riders
            outcome = exchange(length)
            piece[:] = outcome[:count]
            if not len(numbers):
                return tuple(outcome[count:length].tolist())

    def _copy(self, length: int) -> Array:
        return self._exchange(Kind.BROADCAST, self._scratch[:length])

    def _sum(self, length: int) -> Array:
        if length <= max(_MOST_GATHERED // self.size, _MOST_SCALARS):
            return _sum_in_order(self._exchange(Kind.GATHER, self._scratch[:length]))
        # Each rank sums one part, as in an all-reduce, which would move as much data.
        width = -(-length // self.size)
        numbers, table, part = self._scratch[: 3 * width * self.size].reshape(3, -1)
        table = self._exchange(Kind.DEAL, numbers, out=table)
        self._exchange(Kind.GATHER, _sum_in_order(table, part[:width]), out=numbers)
        return numbers

    def _broadcast_bytes(self, root: int, own: bytes = b"") -> memoryview:
        (length,) = self._exchange(Kind.BROADCAST, np.array([len(own)], np.int64), root)
        data = np.frombuffer(own, np.uint8) if self.rank == root else np.empty(length, np.uint8)
        for start in range(0, length, _ITEMS_IN_A_PIECE):
            self._exchange(Kind.BROADCAST, data[start : start + _ITEMS_IN_A_PIECE], root)
        return data.data


def _sum_in_order(table: Array, out: Array | None = None) -> Array:
    with np.errstate(all="ignore"):
        # NumPy adds row after row, except in a single column, which it sums in pairs.
        return np.add.reduce(table, out=out) if table.shape[1] > 1 else table.cumsum(axis=0)[-1]


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, 5)
