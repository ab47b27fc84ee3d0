"""Asking the operating system how much memory it can give without swapping."""

import ctypes
import functools
import os
import sys
from pathlib import Path
from typing import Any

from .control_groups import read_text

_MEMINFO = Path("/proc/meminfo")
# For macOS: the code HOST_VM_INFO64 that asks host_statistics64 for the memory statistics, and the
# length of the answer in 32-bit words.
_VM_INFO = 4
_VM_INFO_WORDS = 38


class _MemoryStatus(ctypes.Structure):
    """Windows' MEMORYSTATUSEX."""

    _fields_ = (
        ("dwLength", ctypes.c_uint32),
        ("dwMemoryLoad", ctypes.c_uint32),
        ("ullTotalPhys", ctypes.c_uint64),
        ("ullAvailPhys", ctypes.c_uint64),
        ("ullTotalPageFile", ctypes.c_uint64),
        ("ullAvailPageFile", ctypes.c_uint64),
        ("ullTotalVirtual", ctypes.c_uint64),
        ("ullAvailVirtual", ctypes.c_uint64),
        ("ullAvailExtendedVirtual", ctypes.c_uint64),
    )


def free_memory() -> int | None:
    """Bytes that are free or only hold caches, or None if the system does not say."""
    ask = {"win32": _on_windows, "darwin": _on_macos}.get(sys.platform, _on_linux)
    try:
        return ask()
    except (AttributeError, OSError):  # The library or the function is missing.
        return None


def installed_memory() -> int | None:
    """The bytes of physical memory, or None if the system does not say."""
    try:
        pages, page_size = os.sysconf("SC_PHYS_PAGES"), os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return None
    return pages * page_size if min(pages, page_size) > 0 else None


def _on_linux() -> int | None:
    words = read_text(_MEMINFO).split()
    return 1024 * int(words[words.index("MemAvailable:") + 1]) if "MemAvailable:" in words else None


def _on_windows() -> int | None:
    status = _MemoryStatus(dwLength=ctypes.sizeof(_MemoryStatus))
    kernel32 = ctypes.windll.kernel32  # type: ignore[attr-defined]
    if not kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        return None
    # Windows refuses to commit memory beyond ullAvailPageFile, even while some is still free.
    return min(status.ullAvailPhys, status.ullAvailPageFile, status.ullAvailVirtual)


def _on_macos() -> int | None:
    library, host = _mach_host(os.getpid())
    statistics = (ctypes.c_uint32 * _VM_INFO_WORDS)()
    words, page_size = ctypes.c_uint32(_VM_INFO_WORDS), ctypes.c_size_t()
    if library.host_statistics64(host, _VM_INFO, statistics, ctypes.byref(words)):
        return None
    if library.host_page_size(host, ctypes.byref(page_size)):
        return None
    free, _active, inactive = statistics[:3]
    return (free + inactive) * page_size.value


@functools.cache
def _mach_host(process: int) -> tuple[Any, int]:
    """The system library of macOS, and the Mach port through which it answers about the host.

    The result is cached, because each request for the port adds a reference to it. The process id
    is the key of the cache, because a forked child needs a port of its own.
    """
    library = ctypes.CDLL("/usr/lib/libSystem.B.dylib")
    return library, library.mach_host_self()
