"""A rank's share of the machine that it runs on."""

import collections
import contextlib
import functools
import os
from fractions import Fraction
from typing import Any, NamedTuple

from .._support.machine import allotted_cores, thread_limit
from ._ranks import Ranks

# Where launchers say how many ranks of the job are on this machine: MPICH's and Intel's, Open
# MPI's, MVAPICH's and Cray's.
_LOCAL_SIZES = (
    "MPI_LOCALNRANKS",
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)


class Share(NamedTuple):
    threads: int
    ranks_on_machine: int


def share_of_machine(ranks: Ranks) -> Share:
    own = _cores_of(0)
    places = ranks.gather((ranks.machine, own))
    neighbours = [cores for machine, cores in places if machine == ranks.machine]
    allotted = allotted_cores()
    threads = min(fair_threads(own, neighbours, allotted), thread_limit() or allotted)
    count = ranks_on_machine(len(neighbours), ranks.world_size - ranks.size)
    if count > len(neighbours):
        # Ranks outside the communicator cannot be asked where they run. They are taken to be spread
        # evenly over the launcher's cores.
        cores = len(_cores_of(os.getppid()).union(*neighbours))
        threads = min(threads, (allotted if allotted < len(own) else cores) // count)
    return Share(max(threads, 1), count)


def ranks_on_machine(neighbours: int, outsiders: int) -> int:
    """Given the communicator's ranks on this machine, and the job's ranks that are not in it."""
    for name in _LOCAL_SIZES:
        if (value := os.environ.get(name, "")).isdecimal():
            return max(neighbours, min(int(value), neighbours + outsiders))
    return max(neighbours, min(neighbours + outsiders, os.cpu_count() or 1))


def fair_threads(own: set[int], neighbours: list[set[int]], usable: int) -> int:
    """Each core is divided among the ranks that may run on it. `neighbours` includes `own`."""
    users = collections.Counter(core for cores in neighbours for core in cores)
    threads = int(sum(Fraction(1, users[core]) for core in own))
    if usable < len(own):  # a container's quota, which is for all of its processes
        threads = min(threads, usable // len(neighbours))
    return max(threads, 1)


def limited_blas(threads: int) -> contextlib.AbstractContextManager[Any]:
    """Holds the BLAS to at most so many threads, if threadpoolctl is there."""
    if (blas := _blas()) is None:
        return contextlib.nullcontext()
    return blas.limit(limits=min([threads, *(each["num_threads"] for each in blas.info())]))


def _cores_of(process: int) -> set[int]:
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
