"""`pykacz solve`."""

import dataclasses
import gzip
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from cli_support import run, system  # noqa: F401
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from systems import traced

import pykacz
from pykacz._cli import methods, task, terminal, values
from pykacz._methods import METHODS
from pykacz.io import read_vector

# ruff: noqa: F811

WEIGHTS, ORDER = np.linspace(0.02, 0.05, 40), [5, 3, 0, 39, 7, 8, 20]


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        *((f"--method {name}", {"method": name}) for name in METHODS),
        ("-m grk --theta 0.9 --seed 3", {"method": pykacz.GRK(0.9), "rng": 3}),
        ("-m gmbk --xi 0.2 --update average", {"method": pykacz.GMBK(xi=0.2, update="average")}),
        ("-m gmbk:xi=0.2,update=average --xi 1", {"method": pykacz.GMBK(xi=0.2, update="average")}),
        ("-m gbk:update=average --eta .3 --weights uniform",
         {"method": pykacz.GBK(0.3, "average", "uniform")}),
        ("-m gdbk:update=average,weights=w.npy", {"method": pykacz.GDBK(0.5, "average", WEIGHTS)}),
        ("-m cyclic --order order.txt --relaxation 1.2", {"method": pykacz.Cyclic(ORDER, 1.2)}),
        ("-m cyclic --order shuffle", {"method": pykacz.Cyclic("shuffle")}),
        ("-m sirt --relaxation 1.9", {"method": pykacz.SIRT(1.9)}),
        ("-m sart --blocks 9", {"method": pykacz.SART(9)}),
        ("-m sart --blocks order.txt",
         {"method": pykacz.SART([[2], [1], [0], [4], [5], [6], [3]])}),
        ("-m rk --p w.npy", {"method": pykacz.RK(WEIGHTS)}),
        ("-m skm:sample-size=3", {"method": pykacz.SKM(3)}),
        ("-m quantile --q 0.9 --sample-size 20", {"method": pykacz.Quantile(0.9, 20)}),
        ("--damp 2 --rtol 1e-9", {"damp": 2, "rtol": 1e-9}),
        ("--bounds -1e-1 inf", {"bounds": (-0.1, None)}),
        ("--bounds -inf six.npy", {"bounds": (None, np.arange(6) / 10)}),
        ("--bounds none 0", {"bounds": (None, 0)}),
        ("-m rk --x0 six.npy --atol 0.5", {"method": "rk", "x0": np.arange(6) / 10, "atol": 0.5}),
        ("-m rk --rtol 0 --maxiter 1e1", {"method": "rk", "rtol": 0, "maxiter": 10}),
        ("--backend python --workers 1", {"backend": "python", "workers": 1}),
    ],
)  # fmt: skip
def test_options_mean_what_the_arguments_mean(run, system, options, arguments):
    np.save("w", WEIGHTS)
    np.save("six", np.arange(6) / 10)
    np.savetxt("order.txt", ORDER, "%d")
    expected = pykacz.solve(*system[:2], **{"rng": 0} | arguments)
    outcome = run(f"solve A.npy b.npy -o x.npy --json {options}")
    assert (outcome.code, outcome.err) == (0 if expected.converged else 1, "")
    assert_array_equal(np.load("x.npy"), expected.x)
    fields = outcome.json()
    assert fields.pop("elapsed") > 0
    assert pykacz.Status(fields.pop("status")) == expected.status
    names = ("converged", "message", "iterations", "residual_norm", "method", "backend")
    assert fields == {name: getattr(expected, name) for name in names}


def test_every_parameter_has_an_option():
    fields = {field.name for kind in METHODS.values() for field in dataclasses.fields(kind)}
    assert fields == set(methods.PARAMETERS)


@pytest.mark.parametrize(
    ("text", "size"), [("1e3", 1000), ("500MB", 5e8), ("2 GiB", 2**31), ("1.5k", 1500), ("7B", 7)]
)
def test_sizes(text, size):
    assert values.byte_count(text) == size


@pytest.mark.parametrize("name", ["ash958", "rel6", "bibd_16_8", "abtaha2"])
def test_grmk_solves_suitesparse_matrices(run, shared, name):
    outcome = run("solve --method grmk", shared / "matrices" / f"{name}.mat")
    assert outcome.code == 0
    assert "made as Ax from a random x (seed 0)" in outcome.out


def test_named_problem_shows_its_backend(run, backend):
    outcome = run(f"solve mk9-b3 --method grmk --rtol 0.1 --backend {backend}")
    assert outcome.code == 0
    assert ["backend:", backend] in [line.split() for line in outcome.out.splitlines()]


def test_error_of_a_named_problem(run):
    fields = run("solve gaussian-5x20 -m grk --seed 2 --stop error -o x.csv --json").json()
    problem = pykacz.problems.gaussian(5, 20, rng=2)
    solution = np.linalg.pinv(problem.A) @ problem.b
    assert_allclose(fields["error_norm"], np.linalg.norm(read_vector("x.csv") - solution))
    assert fields["error_norm"] <= 1e-5 * np.linalg.norm(solution)


def test_file_comes_before_a_problem_of_its_name(run):
    Path("gaussian").write_text("3 1\n1 2\n")
    assert "2 x 2" in run("solve gaussian").out


def test_which_right_hand_side_is_used(run, system):
    A, b, x = system
    scipy.io.savemat("P.mat", {"Problem": {"A": sparse.csc_array(A), "b": 2 * b, "c": 3 * b}})
    np.savez("more", first=4 * b, second=5 * b, K=A, L=2 * A)
    drawn = np.random.default_rng([7, 1]).standard_normal(6)
    for arguments, expected in {
        "P.mat": 2 * x,
        "P.mat --seed 1 b.npy": x,
        "P.mat --rhs-variable Problem.c": 3 * x,
        "P.mat more.npz --rhs-variable second": 5 * x,
        "more.npz b.npy --variable L": x / 2,
        "P.mat --random-rhs --seed 7": drawn,
        "A.npy --seed 7": drawn,
    }.items():
        outcome = run(f"solve {arguments} --rtol 1e-12 -o x.mtx --json")
        assert outcome.json()["converged"]
        assert_allclose(read_vector("x.mtx"), expected, err_msg=arguments)
        assert ("made as Ax" in outcome.err) == (expected is drawn)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_made_right_hand_side_keeps_the_precision(run, system, dtype):
    np.save("A", system[0].astype(dtype))
    assert run("solve A.npy -o x.npy").code == 0
    assert np.load("x.npy").dtype == dtype


@pytest.mark.parametrize("rows", [1, 40])
def test_several_right_hand_sides(run, system, rows):
    A, B = system[0][:rows], np.outer(system[1][:rows], [1, 1j, 0])
    np.save("A", A)
    np.save("b", B)
    assert "(3 columns)" in run("solve A.npy b.npy").out
    fields = run("solve A.npy b.npy --rtol 1e-10 -o x.csv --json").json()
    assert_allclose(read_vector("x.csv"), np.linalg.pinv(A) @ B)
    assert len(fields["residual_norm"]) == 3


def test_unfinished_run_is_saved_and_advises_in_the_terms_of_the_command(run):
    outcome = run("solve A.npy b.npy -m grmk --maxiter 3 -o first.npy")
    assert (outcome.code, outcome.err) == (1, "")
    assert "--maxiter" in outcome.out
    assert "result.x" not in outcome.out
    assert run("solve A.npy b.npy --x0 first.npy").code == 0
    assert run("solve A.npy b.npy --max-time 0 --json").json()["status"] == "max_time"


def test_inconsistent_system(run):
    Path("A.txt").write_text("1\n2\n")
    Path("b.txt").write_text("1\n1\n")
    fitted, stalled = run("solve A.txt b.txt"), run("solve A.txt b.txt -m grmk")
    assert (fitted.code, stalled.code) == (0, 1)
    assert "[0.6]" in fitted.out
    assert "--method auto" in stalled.out


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_npy_is_mapped_and_not_copied(run, monkeypatch, dtype):
    monkeypatch.setattr(task, "_LEAST_BYTES_TO_MAP", 10**6)
    A = np.random.default_rng(0).standard_normal((4000, 500), dtype)
    np.save("A", A)
    outcome, peak = traced(lambda: run("solve A.npy --rtol 1e-3"))
    assert outcome.code == 0
    assert "memory-mapped" in outcome.out
    assert peak < A.nbytes / 3


def test_large_npy_that_cannot_be_used_in_place(run, system, monkeypatch):
    monkeypatch.setattr(task, "_LEAST_BYTES_TO_MAP", 0)
    Path("A.npy.gz").write_bytes(gzip.compress(Path("A.npy").read_bytes()))
    np.save("F", np.asfortranarray(system[0]))
    assert run("solve A.npy.gz").code == run("solve F.npy").code == 0
    assert "--max-memory (1 kB)" in run("solve F.npy --max-memory 1kB").err


@pytest.mark.parametrize(("has_tqdm", "shown"), [(True, "%|"), (False, "solving with grmk ... ")])
def test_progress_on_a_terminal(run, monkeypatch, has_tqdm, shown):
    def slow_solve(*arguments, **options):
        time.sleep(0.2)
        return pykacz.solve(*arguments, **options)

    monkeypatch.setattr(task, "solve", slow_solve)
    monkeypatch.setattr(terminal, "_TICK_SECONDS", 0.01)
    if not has_tqdm:
        monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    line = "solve A.npy b.npy -m grmk --json"
    assert run(line).err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    outcome = run(line)
    assert outcome.json()["converged"]
    assert shown in outcome.err
    assert run(line, "--no-progress").err == ""


def test_explain_shows_the_plan(run):
    first_stage = run("solve tomography-16x30 --explain").out.split("\n\n")[1].splitlines()[1]
    assert first_stage.startswith("cgls")
    assert "looks ill-posed" in first_stage
    report = run("solve tomography-16x30 --explain --json --ill-posed no").json()
    assert sum(stage["iterations"] for stage in report["plan"]) == report["iterations"]
    assert not any("ill-posed" in stage["reason"] for stage in report["plan"])
