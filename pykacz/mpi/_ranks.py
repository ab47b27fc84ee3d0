"""`Ranks`: the `Group` of processes through which the solver communicates, implemented on MPI.

All ranks must get the same bits from a sum, or they could take different branches. MPI does not
promise that for an all-reduce, and some of its algorithms do not give it. So MPI only moves the
numbers, and they are added here, in the order of the ranks.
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

# Longer messages are sent in pieces of this many numbers or bytes. Before version 4, MPI counts in
# 32 bits, which sets an upper limit. Larger pieces need more scratch memory, and smaller ones more
# collectives. tests/support/mpi_group_checks.py runs with small pieces.
_ITEMS_IN_A_PIECE = 2**22
# A short sum takes one collective, in which every rank gathers the numbers of all ranks. A long sum
# takes two collectives, but moves less data. A sum is short if the ranks together have at most this
# many numbers. Larger limits move more data, and smaller ones take more collectives.
# `python -m benchmarks.distributed` has sums of both kinds.
_MOST_NUMBERS_TO_GATHER = 2**12
# A sum is also short if each rank has at most this many numbers, however many ranks there are.
_NUMBERS_ALWAYS_GATHERED = 8
# The estimated seconds that communication adds to an iteration. A larger value makes the batches of
# iterations shorter, so that the driver's work between them counts for more. A smaller value makes
# them longer, so that `max_time` is checked less often. No benchmark isolates this.
_COMMUNICATION_SECONDS = 1e-4

Value = TypeVar("Value")


def run_together(comm: Any, work: Callable[["Ranks"], Value]) -> Value:
    """Run `work` on every rank, and return this rank's value.

    If `work` raises on some ranks, all ranks raise the exception of the lowest of those.
    """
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
    """The ranks of a communicator. `Group` describes the public methods other than `gather`."""

    # A buffer that is reused between calls, since touching new pages costs ten times as much as a
    # sum.
    _scratch = np.empty(0)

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
        except Exception as error:  # the caller may catch it and go on, so all ranks must raise it
            self._broadcast_bytes(0, _pickled((None, Failure.of(error))))
            raise
        self._broadcast_bytes(0, _pickled((value, None)))
        return value

    def batch_limits(self, seconds: float, step_seconds: float, done: int) -> tuple[float, float]:
        # All ranks must end a batch at the same iteration. Their clocks differ, so the limit is a
        # count and not a time. A network can be far slower than estimated, so the batches start
        # with one iteration and at most double.
        count = 1 + int(seconds / (step_seconds + _COMMUNICATION_SECONDS))
        return min(count, 1 + done), float("inf")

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
        """Exchange `vector` in place, piece by piece, and return the exchanged scalars.

        Each piece is copied to the start of `_scratch`, and `exchange(length)` returns its sum or
        the first rank's copy. The scalars are appended to the last piece, which saves a collective.
        They need double precision, so the vector travels in double precision too.
        """
        numbers = np.empty(0) if vector is None else parts(vector)
        while True:
            piece, numbers = numbers[:_ITEMS_IN_A_PIECE], numbers[_ITEMS_IN_A_PIECE:]
            appended = () if len(numbers) else scalars
            count, length = len(piece), len(piece) + len(appended)
            if len(self._scratch) < 3 * (length + self.size):
                self._scratch = np.zeros(3 * (length + self.size))
            self._scratch[:count], self._scratch[count:length] = piece, appended
            outcome = exchange(length)
            piece[:] = outcome[:count]
            if not len(numbers):
                return tuple(outcome[count:length].tolist())

    def _copy(self, length: int) -> Array:
        """The first rank's first `length` numbers of `_scratch`."""
        return self._exchange(Kind.BROADCAST, self._scratch[:length])

    def _sum(self, length: int) -> Array:
        """The sum over the ranks of the first `length` numbers of `_scratch`."""
        if length <= max(_MOST_NUMBERS_TO_GATHER // self.size, _NUMBERS_ALWAYS_GATHERED):
            return _sum_in_order(self._exchange(Kind.GATHER, self._scratch[:length]))
        # Rank k sums the kth part of the numbers, and then all ranks gather the parts. That moves
        # no more data than an all-reduce would.
        width = -(-length // self.size)
        numbers, table, part = self._scratch[: 3 * width * self.size].reshape(3, -1)
        table = self._exchange(Kind.DEAL, numbers, out=table)
        self._exchange(Kind.GATHER, _sum_in_order(table, part[:width]), out=numbers)
        return numbers

    def _broadcast_bytes(self, root: int, own: bytes = b"") -> memoryview:
        """The bytes that the rank `root` passes as `own`, on every rank."""
        (length,) = self._exchange(Kind.BROADCAST, np.array([len(own)], np.int64), root)
        data = np.frombuffer(own, np.uint8) if self.rank == root else np.empty(length, np.uint8)
        for start in range(0, length, _ITEMS_IN_A_PIECE):
            self._exchange(Kind.BROADCAST, data[start : start + _ITEMS_IN_A_PIECE], root)
        return data.data


def _sum_in_order(table: Array, out: Array | None = None) -> Array:
    """The sum of the table's rows, added strictly from the first row to the last."""
    with np.errstate(all="ignore"):
        # `np.add.reduce` adds row after row, but it sums a single column pairwise. `cumsum` keeps
        # the order there.
        return np.add.reduce(table, out=out) if table.shape[1] > 1 else table.cumsum(axis=0)[-1]


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, 5)
