"""Three collective operations over mpi4py, made so that an exception cannot leave ranks waiting.

An exception can come anywhere, and the rank that raises it cannot know which collective the others
will start next. So the collectives are non-blocking. A rank that has raised sends an alarm, which
is an empty message, and a rank that waits for a collective also listens for alarms.

Every rank ends in `close`. There all ranks learn what was raised, and they complete the collectives
that only some of them have started.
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

# A waiting rank polls this many times before it starts to yield its core, which the rank that it
# waits for may need. More polls waste a shared core, and fewer add system calls to short waits.
# `python -m benchmarks.distributed` times the waiting, but only with a core for each rank.
_POLLS_BEFORE_YIELDING = 20
# A yield that takes longer than this shows that another program has had the core. The next polls
# are then separated by short sleeps instead of yields. More or longer sleeps slow the waits on an
# idle machine, and fewer lose more time slices on a busy one. No benchmark has a busy machine.
_LONG_YIELD_SECONDS = 1e-3
_NAP_SECONDS = 1e-5
_NAPS_AFTER_LONG_YIELD = 200
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))


class Alarm(BaseException):
    """Another rank has raised an exception."""


class Kind(enum.Enum):
    """The three collectives. In MPI's terms they are Allgather, Alltoall and Bcast."""

    GATHER = "Every rank gets a table with a row from each."
    DEAL = "Messages are cut in equal parts, and rank k gets a table of the kth part of each."
    BROADCAST = "Every rank's message is overwritten with that of the root."


class _Call(NamedTuple):
    """What a rank must know to take part in a collective that others have started."""

    kind: Kind
    root: int
    length: int
    dtype: str


class Collectives:
    """The collectives of one solve, on duplicates of the caller's communicator."""

    def __init__(self, comm: Any, interrupts: HeldInterrupts) -> None:
        self._mpi = mpi = _running_mpi()
        comm = mpi.COMM_WORLD if comm is None else comm
        if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.world_size: int = mpi.COMM_WORLD.Get_size()
        self.machine: str = mpi.Get_processor_name()
        self.interrupts = interrupts
        # Alarms and the messages of `close` can come at any point among the collectives, so they
        # have a communicator of their own, `_control`.
        self._comm, self._control = comm.Dup(), comm.Dup()
        self._request, self._started, self._naps_left = mpi.Request(), 0, 0
        # The collectives that this rank has started and others may not have, by serial number.
        self._unconfirmed: dict[int, _Call] = {}

    def _exchange(self, kind: Kind, message: Array, root: int = 0, out: Any = None) -> Array:
        """Run one collective and return its result, or raise `Alarm` if another rank has failed.

        A broadcast overwrites `message`. The other kinds return a table with a row from each rank,
        which is written to `out` if that is given.
        """
        self.interrupts.deliver()
        outcome = self._start(kind, message, root, out)
        polls = 0
        while not self._request.Test():
            polls += 1
            if polls > _POLLS_BEFORE_YIELDING:
                if self._control.Iprobe():
                    raise Alarm
                self._back_off()
        # Only a broadcast can end before all ranks have started it. The end of any other kind
        # confirms all the collectives so far.
        if kind is not Kind.BROADCAST:
            self._unconfirmed.clear()
        return outcome

    def _back_off(self) -> None:
        """Let other processes run between two polls.

        Yielding the core is quickest, unless another program then keeps it for a whole time slice
        of the scheduler. After such a yield, sleep briefly instead.
        """
        if self._naps_left:
            self._naps_left -= 1
            time.sleep(_NAP_SECONDS)
            return
        began = time.perf_counter()
        _yield_core()
        if time.perf_counter() - began > _LONG_YIELD_SECONDS:
            self._naps_left = _NAPS_AFTER_LONG_YIELD

    def _start(self, kind: Kind, message: Array, root: int, out: Any = None) -> Array:
        """Start a collective without waiting. Return the array that will hold its result."""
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
        """Complete all pending messages, and free the communicators. Every rank must call this.

        `own` is the exception that this rank has raised, if any. The result is the exception that
        all ranks should raise, which is that of the lowest failed rank, or None.
        """
        control = self._control
        listeners = range(0 if own is None else self.size)
        alarms = [control.Isend(b"", rank) for rank in listeners]
        reports = control.allgather((self._unconfirmed, None if own is None else Failure.of(own)))
        failures = {rank: failure for rank, (_, failure) in enumerate(reports) if failure}
        for rank in failures:
            control.Recv(bytearray(), rank)
        # MPI cannot cancel a collective. So each rank joins, with zeros for data, every collective
        # that any rank has started.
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
            with contextlib.suppress(Exception):  # a frozen dataclass cannot take a note
                error.add_note(f"Raised on rank {first} of {self.size}.")
        return error


def _running_mpi() -> Any:
    """mpi4py's module `MPI`, checked to be usable. Importing it starts MPI, so that is put off."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py finds no MPI library
        raise ImportError(
            f"pykacz.mpi needs mpi4py and an MPI library ({error}). Install pykacz with its extra, "
            'as in `pip install ".[mpi]"`, and `pip install mpich` if the system has no MPI.'
        ) from error
    # Before MPI is initialised and after it is finalised, any other call would abort the process.
    if MPI.Is_finalized():
        raise RuntimeError("MPI is already finalised: call pykacz.mpi.solve before MPI.Finalize()")
    if not MPI.Is_initialized():
        raise RuntimeError("MPI is not initialised: call MPI.Init() before pykacz.mpi.solve")
    return MPI
