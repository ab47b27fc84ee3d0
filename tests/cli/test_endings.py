"""The command's help, its refusals, and its ends as a process."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401

import pykacz
from pykacz._cli import main, task

# ruff: noqa: F811

COMMAND = [sys.executable, "-m", "pykacz"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and links")


def files():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_refused(outcome, cause):
    assert (outcome.code, outcome.out) == (2, "")
    assert outcome.err.startswith("pykacz: error: ")
    assert outcome.err.count("\n") == 1
    assert cause in outcome.err


@pytest.mark.parametrize("command", ["", "solve", "compare"])
def test_help_and_version(run, command):
    outcome = run(command, "--help")
    assert outcome.code == 0
    assert f"examples:\n  pykacz {command}" in outcome.out
    assert run(command, "--version") == (0, f"pykacz {pykacz.__version__}\n", "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "--help"),
        ("A.npy", "invalid choice"),
        ("solve", "MATRIX"),
        ("solve A.npy --rto 1", "--rto"),
        ("solve missing.mtx", "missing.mtx: No such file"),
        ("solve gausian", "gaussian"),
        ("solve .", "directory" if os.name == "posix" else "."),
        ("solve gaussian-0x3", "at least 1"),
        ("solve gaussian-99999999x99999999", "memory"),
        ("solve mk9-b3 --variable K", "test problem"),
        ("solve ragged.csv", "line 2"),
        ("solve nan.npy", "A[0, 1] is nan"),
        ("solve A.npy x_true.npy", "has 6 rows, but A (A.npy) has 40"),
        ("solve short.npz", "stored in short.npz"),
        ("solve A.npy b.npy --random-rhs", "--random-rhs"),
        ("solve A.npy --x0 b.npy", "x0 must have shape (6,)"),
        ("solve A.npy --stop error", "--x-true"),
        ("solve mk9-b3 b.npy --stop error", "--x-true"),
        ("solve A.npy -m lsmr", "choose from"),
        ("solve A.npy --theta 0.5", "--theta belongs to grmk"),
        ("solve A.npy -m grmk --theta 2", "theta must lie in [0, 1]"),
        ("solve A.npy -m grmk:xi=1", "momentum, shrink, not xi"),
        ("solve A.npy -m grmk:0.5", "write parameters as"),
        ("solve A.npy -m grmk:theta=big", "'big' is not a number"),
        ("solve A.npy -m cyclic --order b.npy", "row numbers"),
        ("solve A.npy -m cyclic --order random", "'shuffle'"),
        ("solve A.npy -m grmk --bounds 0 1", "does not support bounds"),
        ("solve A.npy --bounds 1 0", "lower must not be above upper"),
        ("solve A.npy --bounds nan 1", "NaN"),
        ("solve A.npy --rtol -1e-5", "--rtol must lie in"),
        ("solve A.npy --maxiter 1.5", "whole number"),
        ("solve A.npy --seed -1", "--seed"),
        ("solve A.npy --workers 0", "workers"),
        ("solve A.npy --max-memory lots", "500MB"),
        ("compare A.npy -m lsqr", "must name a method"),
    ],
)
def test_mistake_is_one_line(run, line, cause):
    Path("ragged.csv").write_text("1 2\n3\n")
    np.save("nan", [[1, np.nan], [2, 3]])
    np.savez("short", A=np.eye(3), b=[1, 2])
    assert_refused(run(line), cause)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve A.npy -o x.txt", ".mtx, .npy or .csv"),
        ("solve A.npy -o nowhere/x.npy", "No such folder"),
        ("solve A.npy -o ./A.npy", "overwrite the input"),
        ("solve A.npy b.npy -o b.npy", "overwrite the input"),
        ("solve A.npy --x0 x_true.npy -o x_true.npy", "overwrite the input"),
        ("solve A.npy --bounds x_true.npy inf -o x_true.npy", "overwrite the input"),
        ("solve A.npy -m rk:p=p.npy -o p.npy", "overwrite the input"),
        ("compare A.npy --plot A.npy", "overwrite the input"),
        ("compare A.npy --plot runs.doc", ".png"),
        ("compare A.npy --plot nowhere/runs.png", "No such folder"),
        ("compare A.npy --plot runs.png", "needs Matplotlib"),
        ("compare A.npy -m grk rk:p=few.npy", "p has 3 entries"),
        ("compare A.npy --damp 1 -m grk quantile", "does not support damp"),
    ],
)
def test_refused_before_any_solve(run, monkeypatch, line, cause):
    monkeypatch.setattr(task, "solve", lambda *_, **__: pytest.fail("a solve was started"))
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    np.save("p", np.ones(40))
    np.save("few", np.ones(3))
    before = files()
    assert_refused(run(line), cause)
    assert files() == before


@posix_only
def test_input_is_known_through_a_link(run):
    Path("x.npy").symlink_to("A.npy")
    assert_refused(run("solve A.npy -o x.npy"), "overwrite the input A.npy")


@pytest.mark.usefixtures("system")
def test_output_that_cannot_encode_the_signs(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["solve", "A.npy"]) == 0
    assert b"||b - Ax||" in sys.stdout.buffer.getvalue()


@pytest.mark.filterwarnings("default")
def test_warning_is_one_line(run, monkeypatch):
    monkeypatch.setattr("pykacz.problems._row_space._LARGEST_GRAM_ORDER", 0)
    monkeypatch.setattr("pykacz.problems._row_space._MOST_LSQR_WORK", 0)
    outcome = run("solve tomography-24x24 --stop error --rtol 0.5 --json")
    assert outcome.json()["converged"]
    assert outcome.err.startswith("pykacz: warning: x_true is approximate")
    assert outcome.err.count("\n") == 1


@posix_only
def test_closed_pipe_ends_quietly_and_x_is_saved(system):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        arguments = [*COMMAND, "solve", "A.npy", "b.npy", "-o", "x.npy"]
        ended = subprocess.run(arguments, stdout=pipe, stderr=subprocess.PIPE, timeout=60)
    assert ended.returncode == 141
    assert b"Error" not in ended.stderr
    np.testing.assert_allclose(np.load("x.npy"), system[2], atol=1e-3)


@posix_only
def test_ctrl_c_ends_quietly_and_writes_nothing(system):
    np.save("b", system[1] + 1)
    before = files()
    endless = "solve A.npy b.npy -m rk --rtol 0 --maxiter 1e15 --max-time 60 --progress -o x.npy"
    # A shell's background job, which this test may be, inherits an ignored SIGINT.
    script = (
        "import signal, sys; from pykacz._cli import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    arguments = [sys.executable, "-c", script, *endless.split()]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stderr.read(1)  # the progress has begun
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=90)
    assert (process.returncode, out) == (130, b"")
    assert err.endswith(b"pykacz: interrupted\n")
    assert b"Traceback" not in err
    assert files() == before
