"""Three collectives over mpi4py, which no rank can leave while the others wait for it.

An exception can come anywhere, and the rank that has it cannot know which collective the others
will start next. So collectives are non-blocking, and a rank that waits for one also listens for
an alarm. Every rank then ends in `close`, where all learn what was raised and what is unfinished.
"""

import contextlib
import enum
import os
import time
from typing import Any, NamedTuple

import numpy as np

from .._support import Array
from ._failure import Failure
from ._interrupts import HeldInterrupts

# After this many, the rank that is waited for may be one that needs this core.
_POLLS_BEFORE_YIELDING = 20
_LONG_YIELD_SECONDS, _NAP_SECONDS, _NAPS = 1e-3, 1e-5, 200
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))


class Alarm(BaseException):
    """Another rank has raised an exception."""


class Kind(enum.Enum):
    GATHER = "Every rank gets a table with a row from each."
    DEAL = "Messages are cut in equal parts, and rank k gets a table of the kth part of each."
    BROADCAST = "Every rank's message is overwritten with that of the root."


class _Call(NamedTuple):
    kind: Kind
    root: int
    length: int
    dtype: str


class Collectives:
    def __init__(self, comm: Any, interrupts: HeldInterrupts) -> None:
        self._mpi = mpi = _running_mpi()
        comm = mpi.COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.world_size: int = mpi.COMM_WORLD.Get_size()
        self.machine: str = mpi.Get_processor_name()
        self.interrupts = interrupts
        # The second carries alarms and the closing, which come in no order with the collectives.
        self._comm, self._control = comm.Dup(), comm.Dup()
        self._request, self._started, self._naps_left = mpi.Request(), 0, 0
        self._unconfirmed: dict[int, _Call] = {}  # what other ranks may not have started yet

    def _exchange(self, kind: Kind, message: Array, root: int = 0, out: Any = None) -> Array:
        """A table is put in `out`, if that is given."""
        self.interrupts.deliver()
        outcome = self._start(kind, message, root, out)
        polls = 0
        while not self._request.Test():
            polls += 1
            if polls > _POLLS_BEFORE_YIELDING:
                if self._control.Iprobe():
                    raise Alarm
                self._back_off()
        if kind is not Kind.BROADCAST:  # which alone can end before all ranks have started it
            self._unconfirmed.clear()
        return outcome

    def _back_off(self) -> None:
        """A yield is quickest, unless another program takes the core for a whole time slice."""
        if self._naps_left:
            self._naps_left -= 1
            time.sleep(_NAP_SECONDS)
            return
        began = time.perf_counter()
        _yield_core()
        if time.perf_counter() - began > _LONG_YIELD_SECONDS:
            self._naps_left = _NAPS

    def _start(self, kind: Kind, message: Array, root: int, out: Any = None) -> Array:
        """Returns the array that the outcome will be in."""
        if kind is Kind.BROADCAST:
            outcome, self._request = message, self._comm.Ibcast(message, root)
        else:
            gathers = kind is Kind.GATHER
            shape = self.size, len(message) // (1 if gathers else self.size)
            outcome = np.empty(shape, message.dtype) if out is None else out.reshape(shape)
            start = self._comm.Iallgather if gathers else self._comm.Ialltoall
            self._request = start(message, outcome)
        self._started += 1
        self._unconfirmed[self._started] = _Call(kind, root, len(message), message.dtype.char)
        return outcome

    def close(self, own: BaseException | None) -> BaseException | None:
        """Leave nothing pending, and return the exception that all ranks raise."""
        control = self._control
        listeners = range(0 if own is None else self.size)
        alarms = [control.Isend(b"", rank) for rank in listeners]
        reports = control.allgather((self._unconfirmed, None if own is None else Failure.of(own)))
        failures = {rank: failure for rank, (_, failure) in enumerate(reports) if failure}
        for rank in failures:
            control.Recv(bytearray(), rank)
        # A collective cannot be cancelled, so all go through what any has started.
        calls = {number: call for started, _ in reports for number, call in started.items()}
        self._request.Wait()
        while call := calls.get(self._started + 1):
            self._start(call.kind, np.zeros(call.length, call.dtype), call.root)
            self._request.Wait()
        self._mpi.Request.Waitall(alarms)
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


def _running_mpi() -> Any:
    """Not loaded at import, since that starts MPI."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if it finds no MPI library
        raise ImportError(
            f"pykacz.mpi needs mpi4py and an MPI library ({error}). Install pykacz with its extra, "
            'as in `pip install ".[mpi]"`, and `pip install mpich` if the system has no MPI.'
        ) from error
    # In either state, any other call would abort the process.
    if MPI.Is_finalized():
        raise RuntimeError("MPI is already finalised: call pykacz.mpi.solve before MPI.Finalize()")
    if not MPI.Is_initialized():
        raise RuntimeError("MPI is not initialised: call MPI.Init() before pykacz.mpi.solve")
    return MPI
