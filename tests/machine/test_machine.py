"""Threads and memory, on made-up machines."""

import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import pykacz
from pykacz._support import control_groups, machine, system_memory
from pykacz.io import read_matrix

GB = 10**9


@pytest.fixture
def linux(tmp_path, monkeypatch):
    """Twelve cores, 64 GB free, and the control groups that the test writes."""
    (tmp_path / "meminfo").write_text(f"MemFree: 1 kB\nMemAvailable: {64 * GB // 1024} kB\n")
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setattr(system_memory, "_MEMINFO", tmp_path / "meminfo")
    monkeypatch.setattr(control_groups, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(control_groups, "_ROOT", tmp_path / "groups")
    monkeypatch.setattr(machine, "_process_memory", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def join(membership="", files=()):
        (tmp_path / "membership").write_text(membership)
        for name in files:
            (tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "groups" / name).write_text(f"{files[name]}\n")
        for cached in (control_groups._groups, machine._container_cores, system_memory._mach_host):
            cached.cache_clear()

    join()
    yield join
    join()


@pytest.mark.parametrize(
    ("setting", "threads"),
    [("1", 1), (" 3 ", 3), ("4,2", 4), ("+05", 5), ("64", 12)]
    + [(junk, 12) for junk in ("", "0", "-2", "2.5", "many", ",2", "\u00b2", "9" * 5000)],
    ids=lambda value: str(value)[:8],
)
def test_omp_num_threads(linux, monkeypatch, capsys, setting, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert (machine.usable_cores(), machine.allotted_cores()) == (threads, 12)
    pykacz.show_config()
    assert f"threads: {threads}" in capsys.readouterr().out.replace(" (", "\n").splitlines()


def test_workers_overrules_omp_num_threads(linux, monkeypatch):
    from pykacz._kernels import compiled

    seen, make = [], compiled.Matrix
    monkeypatch.setattr(compiled, "Matrix", lambda *given: seen.append(given[-1]) or make(*given))
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    for workers, expected in ((None, 3), (5, 5)):
        pykacz.solve(np.eye(2), [1, 2], "cyclic", backend="compiled", workers=workers)
        assert seen[-1] == expected


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/a/b c\n", {"a/b c/cpu.max": "250000 100000"}, 3),
        ("0::/a/b\n", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, 1),
        *(
            (
                "4:cpu,cpuacct:/job\n3:cpuset:/\n",
                {f"{mount}/job/cpu.cfs_quota_us": quota, f"{mount}/job/cpu.cfs_period_us": 1000},
                cores,
            )
            for mount in ("cpu", "cpu,cpuacct")
            for quota, cores in ((4000, 4), (-1, 12))
        ),
        ("junk\n0::/\n", {"cpu.max": "100 0"}, 12),
    ],
)
def test_cpu_quotas(linux, membership, files, cores):
    linux(membership, files)
    assert machine.usable_cores() == cores


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/a", {"a/memory.max": 900, "a/memory.stat": "anon 100\nfile 700\nshmem 300"}, 500),
        ("0::/a", {"a/memory.max": "max", "a/memory.high": 600, "a/memory.stat": "anon 1"}, 599),
        ("0::/a/b", {"a/memory.max": 400, "a/b/memory.high": 600}, 400),
        ("0::/a", {"a/memory.high": 10, "a/memory.stat": "anon 20"}, 0),
        (
            "5:blkio,memory:/a",
            {
                "memory/a/memory.limit_in_bytes": 900,
                "memory/a/memory.stat": "rss 1\nshmem 2\ntotal_rss 100\ntotal_shmem 300",
            },
            500,
        ),
        ("5:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, 64 * GB),
        (
            "5:memory:/",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/memory.stat": "hierarchical_memory_limit 900\ntotal_rss 100",
            },
            800,
        ),
    ],
)
def test_memory_limits(linux, membership, files, left):
    linux(membership, files)
    assert machine.available_memory() == machine.expected_memory() == left


def test_a_closed_folder_is_passed_over(linux, monkeypatch):
    linux("0::/closed/job", {"closed/job/cpu.max": "1 1", "cpu.max": "2 1"})
    stat = os.stat

    def guarded(path, **options):  # File modes would not stop the superuser.
        if f"closed{os.sep}job" in str(path):
            raise PermissionError(13, "Permission denied")
        return stat(path, **options)

    monkeypatch.setattr(os, "stat", guarded)
    assert (machine.usable_cores(), machine.available_memory()) == (2, 64 * GB)


@pytest.mark.parametrize(("uncommitted", "left"), [(30, 21), (3, 3)])
def test_windows_is_asked(linux, monkeypatch, uncommitted, left):
    def fill(status):
        assert ctypes.string_at(status, 4) == struct.pack("I", 64)
        sizes = (32 * GB, 21 * GB, 40 * GB, uncommitted * GB, 2**47, 2**46, 0)
        ctypes.memmove(status, struct.pack("II7Q", 64, 34, *sizes), 64)
        return 1

    kernel32 = SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    assert machine.available_memory() == machine.expected_memory() == left * GB


def test_macos_is_asked(linux, monkeypatch):
    def statistics(host, flavour, into, words):
        assert (host, flavour, ctypes.string_at(words, 4)) == (7, 4, struct.pack("I", 38))
        ctypes.memmove(into, struct.pack("4I", 500_000, 11, 250_000, 13), 16)
        return 0

    def page_size(host, into):
        ctypes.memmove(into, struct.pack("N", 16384), struct.calcsize("N"))
        return 0

    library = SimpleNamespace(
        mach_host_self=lambda: 7, host_statistics64=statistics, host_page_size=page_size
    )
    monkeypatch.setattr(ctypes, "CDLL", lambda name: library)
    monkeypatch.setattr(sys, "platform", "darwin")
    assert machine.available_memory() == 750_000 * 16384


def test_nothing_is_refused_on_a_guess(linux, monkeypatch, tmp_path):
    (tmp_path / "meminfo").unlink()
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 8, "SC_PAGE_SIZE": GB}.get, raising=False)
    assert (machine.available_memory(), machine.expected_memory()) == (8 * GB, 4 * GB)

    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr(machine, "_ASSUMED_MEMORY", 100)
    np.save(tmp_path / "A.npy", np.eye(20))
    assert machine.expected_memory() == 50
    assert read_matrix(tmp_path / "A.npy").shape == (20, 20)
