"""The group of processes among which the rows of A are divided. Without MPI it has one member."""

from collections.abc import Callable
from typing import TypeVar

from .._support import Array

Value = TypeVar("Value")


class Group:
    """A group of one process. `pykacz.mpi` has the subclass for several processes.

    In that subclass, each method but `batch_limits` is one MPI collective, and returns the same
    bits on every process. If one process has raised an exception instead of making the call, the
    others raise too. Processes may round differently, so any number that steers a run must come
    from one of these calls. The *leader* is the process of rank 0.
    """

    size = 1
    rank = 0

    def add(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        """Sum `vector` in place over the processes, and return the sums of the scalars."""
        return scalars

    def summarise(self, largest: float, *scalars: float) -> tuple[float, ...]:
        """The maximum of `largest` over the processes, followed by the sums of the scalars.

        The maximum is NaN if any process passes NaN.
        """
        return (largest, *scalars)

    def share(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        """Overwrite `vector` with the leader's, and return the leader's scalars."""
        return scalars

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """Run `work` on the leader only, and return its value on every process.

        `work` must not call a collective.
        """
        return work()

    def agree(self, stop: int, error: BaseException | None) -> int:
        """The largest `stop` of any process. If one passes an error, every process raises."""
        if error is not None:
            raise error
        return stop

    def batch_limits(self, seconds: float, step_seconds: float, done: int) -> tuple[float, float]:
        """The most iterations and the most seconds for the next batch.

        One process can simply watch the clock for `seconds`. Several must end their batches
        together, so they get a count instead, from `step_seconds` and the iterations `done`.
        """
        return float("inf"), seconds


ALONE = Group()
