"""The core's `Group` over mpi4py, which no rank can leave while the others wait for it.

An exception can come anywhere, and the rank that has it cannot know which collective the others
will start next. So collectives are non-blocking, and a rank that waits for one also listens for
an alarm. Every rank then ends in `_close`, where all learn what was raised and what is unfinished.
"""

import contextlib
import os
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels.group import Group
from .._support import Array
from .._support.scaling import parts
from ._failure import Failure
from ._interrupts import HeldInterrupts

# After this many, the rank that is waited for may be one that needs this core.
_POLLS_BEFORE_YIELDING = 20
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))

Value = TypeVar("Value")


class _Alarm(BaseException):
    """Another rank has raised an exception."""


class _Collective(NamedTuple):
    number: int
    gathers: bool  # or else it sums
    length: int


def run_together(comm: Any, work: Callable[["Ranks"], Value]) -> Value:
    """`work` on every rank. If it raises on some, all raise what the lowest of those did."""
    with HeldInterrupts() as interrupts:
        return Ranks(comm, interrupts)._run(work)


class Ranks(Group):
    def __init__(self, comm: Any, interrupts: HeldInterrupts) -> None:
        self._mpi = mpi = _load_mpi()
        comm = mpi.COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.machine: str = mpi.Get_processor_name()
        self.interrupts = interrupts
        # The second carries alarms and the closing, which come in no order with the collectives.
        self._comm, self._control = comm.Dup(), comm.Dup()
        self._last, self._request = _Collective(0, False, 0), mpi.Request()
        self._buffer = np.empty(0)

    def add(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        numbers = np.empty(0) if vector is None else parts(vector)
        length = len(numbers) + len(scalars)
        if len(self._buffer) < length:
            self._buffer = np.empty(length)
        # One message, and so in double precision, which the scalars need.
        message = self._buffer[:length]
        message[: len(numbers)], message[len(numbers) :] = numbers, scalars
        self._exchange(message, gathers=False)
        numbers[:] = message[: len(numbers)]
        return tuple(message[len(numbers) :].tolist())

    def summarise(self, largest: float, *scalars: float) -> tuple[float, ...]:
        # MPI has no operation that is part maximum and part sum, and its maximum may drop a NaN.
        table = self._exchange(np.array([largest, *scalars], float), gathers=True)
        return float(table[:, 0].max()), *table[:, 1:].cumsum(axis=0)[-1].tolist()

    def share(self, vector: Array | None, *scalars: float) -> tuple[float, ...]:
        if self.rank and vector is not None:
            vector[...] = 0
        return self.add(vector, *(0.0 if self.rank else scalar for scalar in scalars))

    def from_leader(self, work: Callable[[], Value]) -> Value:
        values: list[Any] = self.gather(None if self.rank else work())
        return values[0]

    def slice_limits(self, seconds: float, step_seconds: float, done: int) -> tuple[float, float]:
        # Ranks must come back together, which their clocks would not ensure. A network can be far
        # slower than its nominal cost, so slices start short and double.
        return min(1 + int(seconds / (step_seconds + 1e-4)), 1 + done), float("inf")

    def agree(self, stop: int, error: BaseException | None) -> int:
        if error is not None:
            raise error
        return int(self.summarise(stop)[0])

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in the order of the ranks."""
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        self.agree(0, None)  # the next call cannot hear an alarm, so all must be known to reach it
        return [pickle.loads(each) for each in self._comm.allgather(pickled)]

    def _exchange(self, message: Array, gathers: bool) -> Array:
        self.interrupts.deliver()
        outcome = self._start(message, gathers)
        polls = 0
        while not self._request.Test():
            polls += 1
            if polls > _POLLS_BEFORE_YIELDING:
                if self._control.Iprobe():
                    raise _Alarm
                _yield_core()
        return outcome

    def _start(self, message: Array, gathers: bool) -> Array:
        """Returns the array that the outcome will be in."""
        if gathers:
            outcome = np.empty((self.size, len(message)))
            self._request = self._comm.Iallgather(message, outcome)
        else:
            outcome = message
            self._request = self._comm.Iallreduce(self._mpi.IN_PLACE, message, self._mpi.SUM)
        self._last = _Collective(self._last.number + 1, gathers, len(message))
        return outcome

    def _run(self, work: Callable[["Ranks"], Value]) -> Value:
        try:
            value = work(self)
            self.interrupts.deliver()
        except _Alarm:
            error = self._close(None)
        except BaseException as own:
            error = self._close(own)
        else:
            error = self._close(None)
        if error is not None:
            raise error
        return value

    def _close(self, own: BaseException | None) -> BaseException | None:
        """Leave nothing pending, and return the exception that all ranks raise."""
        control = self._control
        listeners = range(0 if own is None else self.size)
        alarms = [control.Isend(b"", rank) for rank in listeners]
        reports = control.allgather((self._last, None if own is None else Failure.of(own)))
        failures = {rank: failure for rank, (_, failure) in enumerate(reports) if failure}
        for rank in failures:
            control.Recv(bytearray(), rank)
        # A collective cannot be cancelled. It ends only once all ranks have started it, so no
        # rank is more than one behind.
        latest = max(last for last, _ in reports)
        requests = [*alarms, self._request]
        if self._last.number < latest.number:
            self._start(np.zeros(latest.length), latest.gathers)
            requests.append(self._request)
        self._mpi.Request.Waitall(requests)
        self._comm.Free()
        control.Free()
        if not failures:
            return None
        first = min(failures)
        error = own if own is not None and first == self.rank else failures[first].exception()
        if len(failures) < self.size or len({each.text for each in failures.values()}) > 1:
            with contextlib.suppress(Exception):  # a frozen exception takes no note
                error.add_note(f"Raised on rank {first} of {self.size}.")
        return error


def _load_mpi() -> Any:
    """Not at import, since loading it starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if it finds no MPI library
        raise ImportError(
            f"pykacz.mpi needs mpi4py and an MPI library ({error}). Install pykacz with its extra, "
            'as in `pip install ".[mpi]"`, and `pip install mpich` if the system has no MPI.'
        ) from error
    return MPI
