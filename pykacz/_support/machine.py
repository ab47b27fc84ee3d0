"""The memory and the cores that this process may really use."""

import functools
import os
import re
import sys
from pathlib import Path

from . import control_groups
from .system_memory import free_memory, installed_memory

# The bytes taken to be installed if the system does not say. A larger guess risks plans that do not
# fit, and a smaller one rules out factors that would. tests/machine/test_machine.py covers it.
_ASSUMED_MEMORY = 8 * 2**30
# OMP_NUM_THREADS may be a list such as "4,2", with a number for each level of nesting. The first
# number is the outermost level, which is the one that applies here.
_THREAD_COUNTS = re.compile(r"\s*\+?0*([1-9][0-9]{0,8})\s*(,.*)?")


def available_memory() -> int:
    """The most bytes that can still be allocated, as far as is known.

    Where the system does not say, this errs on the high side. So use this function, and not
    `expected_memory`, to decide whether to refuse a request.
    """
    free = free_memory()
    return _within_limits((installed_memory() or sys.maxsize) if free is None else free)


def expected_memory() -> int:
    """The bytes to plan with: as `available_memory`, but low where the system does not say."""
    free = free_memory()
    return _within_limits((installed_memory() or _ASSUMED_MEMORY) // 2 if free is None else free)


def usable_cores() -> int:
    """The default number of threads."""
    cores = allotted_cores()
    return min(cores, thread_limit() or cores)


def allotted_cores() -> int:
    """The number of cores that the affinity mask and the container's CPU quota allow."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, min([cores, *_container_cores()]))


def thread_limit() -> int | None:
    """The limit in OMP_NUM_THREADS, or None. joblib and job schedulers set it to divide cores."""
    counts = _THREAD_COUNTS.fullmatch(os.environ.get("OMP_NUM_THREADS", ""))
    return int(counts[1]) if counts else None


def format_bytes(size: float) -> str:
    """A size as people read it: ``format_bytes(2.5e9)`` is ``'2.5 GB'``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def _within_limits(memory: int) -> int:
    """`memory`, reduced to what the control groups and the process's own limits leave."""
    return max(0, min([memory, *control_groups.memory_left(), *_process_memory()]))


def _process_memory() -> list[int]:
    """The bytes left under each of the process's limits on address space and data (ulimit)."""
    if sys.platform == "win32":
        return []
    import resource

    pages = control_groups.read_text(Path("/proc/self/statm")).split() or ["0"] * 6
    left = []
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left.append(limit - int(used) * resource.getpagesize())
    return left


@functools.cache
def _container_cores() -> list[int]:
    return control_groups.core_quotas()
