"""The memory and the cores that this process may really use."""

import contextlib
import functools
import math
import os
import sys
from pathlib import Path

_ASSUMED_MEMORY = 4 * 2**30
_NO_LIMIT = 2**62  # what the first version of control groups says in place of "max"
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def available_memory() -> int:
    """Bytes that can still be allocated, under the system's, container's and process's limits."""
    return max(0, min([_system_memory(), *_container_memory(), *_process_memory()]))


def usable_cores() -> int:
    """Cores left by the affinity mask and the container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, min([cores, *_container_cores()]))


def format_bytes(size: float) -> str:
    """A size as people read it: ``format_bytes(2.5e9)`` is ``'2.5 GB'``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB", "PB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} EB"


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _system_memory() -> int:
    words = _words(Path("/proc/meminfo"))
    if "MemAvailable:" in words:
        return 1024 * int(words[words.index("MemAvailable:") + 1])
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _ASSUMED_MEMORY


@functools.cache
def _control_groups() -> list[Path]:
    """This process's control groups and their ancestors, any of which may set a limit."""
    groups = [_CGROUP_ROOT, _CGROUP_ROOT / "memory", _CGROUP_ROOT / "cpu"]
    for line in _words(Path("/proc/self/cgroup")):
        controller, _, name = line.partition(":")[2].partition(":")
        if controller in ("", "memory"):
            own = Path(name.lstrip("/"))
            groups += [_CGROUP_ROOT / controller / part for part in (own, *own.parents)]
    return [group for group in dict.fromkeys(groups) if group.is_dir()]


def _container_memory() -> list[int]:
    left = []
    for group in _control_groups():
        limit = _words(group / "memory.max") or _words(group / "memory.limit_in_bytes")
        if limit and limit[0].isdigit() and int(limit[0]) < _NO_LIMIT:
            # The group's usage counts page cache, which the kernel gives back on demand.
            stat = _words(group / "memory.stat")
            used = [int(stat[stat.index(key) + 1]) for key in ("anon", "total_rss") if key in stat]
            left.append(int(limit[0]) - max(used, default=0))
    return left


def _process_memory() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    pages = _words(Path("/proc/self/statm")) or ["0"] * 6
    left = []
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left.append(limit - int(used) * resource.getpagesize())
    return left


@functools.cache
def _container_cores() -> list[int]:
    quotas = []
    for group in _control_groups():
        words = _words(group / "cpu.max") or (
            _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        )
        if len(words) == 2 and words[0].isdigit():
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return quotas
