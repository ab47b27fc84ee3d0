"""The limits on memory and cores that Linux's control groups (cgroups) put on this process.

Containers set their limits this way. Both cgroup v1 and v2 are read, and their file names differ.
"""

import functools
import math
import os
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")
_UNLIMITED_BYTES = 2**62  # for no limit, v2 writes "max", and v1 a number above this
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The entries of memory.stat that add up to the memory in use, for v2 and for v1. The group's total
# usage would also count cached files, which the kernel drops on demand. Shared memory is listed
# among the cached files but cannot be dropped, so it is added here.
_HELD_MEMORY = (("anon", "shmem"), ("total_rss", "total_shmem"))


def read_text(path: Path) -> str:
    """The text of a file, or "" if it is missing or unreadable, as it may be in a sandbox."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def memory_left() -> list[int]:
    """The bytes that are left, for each group that limits the memory."""
    left = []
    for group in _groups():
        words = (word for name in _MEMORY_LIMITS for word in read_text(group / name).split())
        limits = list(map(int, filter(str.isdecimal, words)))
        if not limits:
            continue
        statistics = read_text(group / "memory.stat").split()
        usage = dict(zip(statistics[::2], statistics[1::2], strict=False))
        # In v1 this entry shows the limit of an ancestor group that a container cannot see.
        if (inherited := usage.get("hierarchical_memory_limit", "")).isdecimal():
            limits.append(int(inherited))
        if (limit := min(limits)) < _UNLIMITED_BYTES:
            held = (sum(int(usage.get(key, 0)) for key in keys) for keys in _HELD_MEMORY)
            left.append(limit - max(held))
    return left


def core_quotas() -> list[int]:
    """The cores that are allowed, rounded up, for each group that has a CPU quota."""
    quotas = []
    for group in _groups():
        words = read_text(group / "cpu.max").split() or [
            read_text(group / name).strip() for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        ]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return quotas


@functools.cache
def _groups() -> list[Path]:
    """The folders of this process's groups and of their ancestors, which may all set limits."""
    groups = [_ROOT, _ROOT / "memory", _ROOT / "cpu"]
    for line in read_text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        own = Path(name.lstrip("/"))
        # Controllers that are mounted together have a folder such as "cpu,cpuacct" or just "cpu",
        # so try both.
        for controller in sorted({"", "memory", "cpu"}.intersection(controllers.split(","))):
            mounts = (_ROOT / controller, _ROOT / controllers)
            groups += [mount / part for mount in mounts for part in (own, *own.parents)]
    # Path.is_dir would raise inside a folder that this process may not enter.
    return list(filter(os.path.isdir, dict.fromkeys(groups)))
