"""The manual's example and the benchmark under mpiexec, and what needs no MPI at all."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from mpi_launch import launch, require_mpi

import pykacz
from pykacz.mpi._placement import _LOCAL_SIZES, fair_threads, ranks_on_machine

ROOT = Path(__file__).parents[2]


def test_the_manuals_example(tmp_path):
    page = (ROOT / "docs" / "mpi.md").read_text("utf-8")
    script = tmp_path / "example.py"
    (example,) = re.findall(r"```python\n(from mpi4py.*?)```", page, re.S)
    script.write_text(example, "utf-8")
    assert launch(3, script, cwd=tmp_path).count("Converged") == 1


def test_the_benchmark(tmp_path, monkeypatch):
    require_mpi()
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import distributed

    monkeypatch.setattr(distributed, "PAGE", Path(shutil.copy(distributed.PAGE, tmp_path)))
    assert distributed.main(["--quick", "--write"]) == 0
    table = distributed.PAGE.read_text("utf-8").partition("A is 20000 × 1000")[2]
    assert re.search(r"\| `cgls` .*×.*\n\| `gmbk` +\| 40 .*×", table)


def test_the_error_without_mpi4py(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ImportError, match=r"needs mpi4py.*\[mpi\].*mpich"):
        pykacz.mpi.solve([[1.0]], [1.0])


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ("mpi4py.rc.initialize = False", "not initialised: call MPI.Init()"),
        ("from mpi4py import MPI; MPI.Finalize()", "already finalised"),
    ],
)
def test_mpi_that_is_not_running_is_an_error(before, message):
    require_mpi()
    code = f"import mpi4py, pykacz; {before}; pykacz.mpi.solve([[1.0]], [1.0])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert f"RuntimeError: MPI is {message}" in run.stderr


def test_importing_does_not_start_mpi():
    code = "import sys, pykacz.mpi; sys.exit('mpi4py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.parametrize(("required", "outcome"), [("1", pytest.fail), ("", pytest.skip)])
def test_ci_cannot_skip(monkeypatch, required, outcome):
    monkeypatch.setenv("PYKACZ_REQUIRE_MPI", required)
    monkeypatch.setattr(shutil, "which", lambda *arguments, **keywords: None)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="mpiexec") as raised:
        require_mpi()
    assert raised.type is outcome.Exception


@pytest.mark.parametrize(
    ("masks", "usable", "expected"),
    [
        ([range(6)] * 3, 6, 2),
        ([range(2)] * 3, 2, 1),
        ([range(4), range(4, 8)], 4, 4),
        ([range(4), range(4), range(4, 8), range(4, 8)], 4, 2),
        ([range(8), range(2)], 8, 7),
        ([range(64)] * 2, 4, 2),
    ],
    ids=["unbound", "too many", "bound", "by socket", "overlapping", "quota"],
)
def test_a_ranks_share_of_the_cores(masks, usable, expected):
    assert fair_threads(set(masks[0]), list(map(set, masks)), usable) == expected


@pytest.mark.parametrize(
    ("told", "neighbours", "outsiders", "expected"),
    [
        ("8", 2, 998, 8),
        ("8", 2, 0, 2),
        ("", 2, 3, 5),
        ("", 2, 998, 16),
        ("many", 20, 998, 20),
    ],
    ids=["told", "inherited", "a small job", "a large job", "more ranks than cores"],
)
def test_the_ranks_on_a_machine(monkeypatch, told, neighbours, outsiders, expected):
    for name in _LOCAL_SIZES:
        monkeypatch.setenv(name, told)
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    assert ranks_on_machine(neighbours, outsiders) == expected
