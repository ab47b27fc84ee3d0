"""Divides the cores and the memory of a machine among the ranks that run on it."""

import collections
import contextlib
import functools
import os
from fractions import Fraction
from typing import Any, NamedTuple

from .._support.machine import allotted_cores, thread_limit
from ._ranks import Ranks

# The environment variables in which a launcher says how many of the job's ranks are on this
# machine. In order, they are set by MPICH and Intel MPI, Open MPI, MVAPICH, and Cray's PALS.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


class Share(NamedTuple):
    """A rank's default number of threads, and the number of ranks that divide the memory."""

    threads: int
    ranks_on_machine: int


def share_of_machine(ranks: Ranks) -> Share:
    """This rank's share of its machine. It is a collective, so every rank must call it."""
    own = _cores_of(0)  # 0 means this process
    places = ranks.gather((ranks.machine, own))
    neighbours = [cores for machine, cores in places if machine == ranks.machine]
    allotted = allotted_cores()
    threads = min(fair_threads(own, neighbours, allotted), thread_limit() or allotted)
    count = ranks_on_machine(len(neighbours), ranks.world_size - ranks.size)
    if count > len(neighbours):
        # The job's ranks outside the communicator cannot be asked where they run. Assume that they
        # are spread evenly over the cores of the launcher, which is the parent process.
        cores = len(_cores_of(os.getppid()).union(*neighbours))
        threads = min(threads, (allotted if allotted < len(own) else cores) // count)
    return Share(max(threads, 1), count)


def ranks_on_machine(neighbours: int, outsiders: int) -> int:
    """An estimate of how many of the job's ranks run on this machine.

    `neighbours` counts the communicator's ranks on this machine. `outsiders` counts the job's ranks
    that are not in the communicator, on any machine.
    """
    for name in _LOCAL_SIZES:
        if (value := os.environ.get(name, "")).isdecimal():
            return max(neighbours, min(int(value), neighbours + outsiders))
    return max(neighbours, min(neighbours + outsiders, os.cpu_count() or 1))


def fair_threads(own: set[int], neighbours: list[set[int]], usable: int) -> int:
    """The threads for this rank, if each core is divided among the ranks that may run on it.

    `own` is the set of this rank's cores. `neighbours` has such a set for each rank on the machine,
    including this rank. `usable` is the number of cores that this rank is allowed.
    """
    users = collections.Counter(core for cores in neighbours for core in cores)
    threads = int(sum(Fraction(1, users[core]) for core in own))
    if usable < len(own):  # a container's CPU quota, which all its processes share
        threads = min(threads, usable // len(neighbours))
    return max(threads, 1)


def limited_blas(threads: int) -> contextlib.AbstractContextManager[Any]:
    """A context that limits the BLAS to `threads` threads, if threadpoolctl is installed."""
    if (blas := _blas()) is None:
        return contextlib.nullcontext()
    return blas.limit(limits=min([threads, *(each["num_threads"] for each in blas.info())]))


def _cores_of(process: int) -> set[int]:
    """The cores on which a process may run, or all cores if the system does not say."""
    if hasattr(os, "sched_getaffinity"):
        with contextlib.suppress(OSError):
            return os.sched_getaffinity(process)
    return set(range(os.cpu_count() or 1))


@functools.cache
def _blas() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")
