"""The processes that each hold some of the rows of A."""

from collections.abc import Callable
from typing import TypeVar

from .._support import Array

Value = TypeVar("Value")


class Group:
    """A group of one process. `pykacz.mpi` derives the group of several from it.

    Each call is one collective, and gives the same bits on every process. If a process has raised
    an exception instead of making the call, the others raise too. Processes may round differently,
    so whatever steers a run must come from one of these calls. The leader is the first process.
    """

    size = 1
    rank = 0

    def add(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        """Sum `vector` in place over the processes, and return the sums of the scalars."""
        return scalars

    def summarise(self, largest: float, *scalars: float) -> tuple[float, ...]:
        """The maximum of the first argument, NaN if any is, then the sums of the others."""
        return (largest, *scalars)

    def share(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        """Overwrite `vector` with the leader's, and return the leader's scalars."""
        return scalars

    def from_leader(self, work: Callable[[], Value]) -> Value:
        """What `work` returns on the leader, where alone it runs. It must call no collective."""
        return work()

    def agree(self, stop: int, error: BaseException | None) -> int:
        """The largest `stop`. If any process passes an error, every process raises."""
        if error is not None:
            raise error
        return stop

    def slice_limits(self, seconds: float, step_seconds: float, done: int) -> tuple[float, float]:
        """The most iterations, and the most seconds, until a kernel has to come back."""
        return float("inf"), seconds


ALONE = Group()
