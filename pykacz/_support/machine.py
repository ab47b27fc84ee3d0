"""The memory and the cores that this process may really use."""

import functools
import os
import re
import sys
from pathlib import Path

from . import control_groups
from .system_memory import free_memory, installed_memory

_ASSUMED_MEMORY = 8 * 2**30
# OpenMP takes a list, with a number for each level of nesting. Ours is the outermost.
_THREAD_COUNTS = re.compile(r"\s*\+?0*([1-9][0-9]{0,8})\s*(,.*)?")


def available_memory() -> int:
    """The most that can still be allocated, as far as is known. Only this may justify a refusal."""
    free = free_memory()
    return _within_limits((installed_memory() or sys.maxsize) if free is None else free)


def expected_memory() -> int:
    """What to plan with: the same, but a cautious guess if the system does not say what is free."""
    free = free_memory()
    return _within_limits((installed_memory() or _ASSUMED_MEMORY) // 2 if free is None else free)


def usable_cores() -> int:
    """The default number of threads."""
    cores = allotted_cores()
    return min(cores, thread_limit() or cores)


def allotted_cores() -> int:
    """Cores left by the affinity mask and the container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, min([cores, *_container_cores()]))


def thread_limit() -> int | None:
    """What OMP_NUM_THREADS allows each process, which is how joblib and schedulers share cores."""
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
    return max(0, min([memory, *control_groups.memory_left(), *_process_memory()]))


def _process_memory() -> list[int]:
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
