"""The limits that Linux's control groups, of either version, put on this process."""

import functools
import math
import os
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")
_NO_LIMIT = 2**62  # The first version has a number above this in place of "max".
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
# The usage also counts cached files, which the kernel drops on demand. Shared memory is listed
# among those, but cannot be dropped.
_HELD_MEMORY = (("anon", "shmem"), ("total_rss", "total_shmem"))


def read_text(path: Path) -> str:
    """Empty if the file is missing or closed to this process, as it may be in any sandbox."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def memory_left() -> list[int]:
    """Bytes left under each limit."""
    left = []
    for group in _groups():
        words = (word for name in _MEMORY_LIMITS for word in read_text(group / name).split())
        limits = list(map(int, filter(str.isdecimal, words)))
        if not limits:
            continue
        statistics = read_text(group / "memory.stat").split()
        usage = dict(zip(statistics[::2], statistics[1::2], strict=False))
        # In the first version this shows the limit of an ancestor that a container cannot see.
        if (inherited := usage.get("hierarchical_memory_limit", "")).isdecimal():
            limits.append(int(inherited))
        if (limit := min(limits)) < _NO_LIMIT:
            held = (sum(int(usage.get(key, 0)) for key in keys) for keys in _HELD_MEMORY)
            left.append(limit - max(held))
    return left


def core_quotas() -> list[int]:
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
    """This process's groups and their ancestors, any of which may set a limit."""
    groups = [_ROOT, _ROOT / "memory", _ROOT / "cpu"]
    for line in read_text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        own = Path(name.lstrip("/"))
        # Controllers that are mounted together, as cpu,cpuacct are, go by either name.
        for controller in sorted({"", "memory", "cpu"}.intersection(controllers.split(","))):
            mounts = (_ROOT / controller, _ROOT / controllers)
            groups += [mount / part for mount in mounts for part in (own, *own.parents)]
    # Path.is_dir would raise inside a folder that this process may not enter.
    return list(filter(os.path.isdir, dict.fromkeys(groups)))
