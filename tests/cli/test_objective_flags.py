"""--row-weights, --damp with a file, --real and --preconditioner."""

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401
from objectives import best, differences, gaussian, relative_error, stacked
from scipy import io

# ruff: noqa: F811


@pytest.mark.parametrize("name", ["d.npy", "d.csv", "d.mtx", "L.npy", "L.mtx"])
def test_files_hold_the_objective(run, system, name):
    rng, A = np.random.default_rng(0), system[0]
    b, weights, d, L = gaussian(rng, 40, True), rng.random(40), np.arange(6.0), differences(6)
    for stem, array in {"b": b, "w": weights, "d": d, "L": L.toarray()}.items():
        np.save(stem, array)
    np.savetxt("d.csv", d)
    io.mmwrite("d.mtx", d[:, None])
    io.mmwrite("L.mtx", L)
    flags = f"A.npy b.npy --row-weights w.npy --real --damp {name} --rtol 1e-10"
    assert run(f"solve {flags} -o x.npy").code == 0
    expected = best(*stacked(A, b, weights, d if name[0] == "d" else L, real=True))
    assert relative_error(np.load("x.npy"), expected) < 1e-6
    assert [row["label"] for row in run(f"compare {flags} --json").json()] == ["cgls", "auto"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--row-weights b.npy", "--row-weights must not be negative"),
        ("--row-weights x_true.npy", "--row-weights must have shape (40,)"),
        ("--damp b.npy", "damp must have shape (6,)"),
        ("-M A.npy", "--preconditioner must have shape (6, 6)"),
        ("--damp absent.npy", "not a number or an existing file"),
        ("--damp A.npy --method rk", "'auto'"),
        ("--damp x_true.npy -o x_true.npy", "overwrite"),
    ],
)
def test_a_bad_objective_is_explained(run, flags, said):
    outcome = run(f"solve A.npy b.npy {flags}")
    assert outcome.code == 2
    assert said in outcome.err


@pytest.mark.parametrize(
    ("value", "ran"),
    [("none", "cgls"), ("columns", "unit-columns"), ("M.npy", "pre"), ("diagonal.npy", "pre")],
)
def test_preconditioner(run, system, value, ran):
    A, _, x = system
    np.save("M", np.linalg.inv(A.T @ A))
    np.save("diagonal", 1 / (A * A).sum(axis=0))
    printed = run(f"solve A.npy b.npy -M {value} --json -o x.npy").json()
    assert printed["method"].startswith(ran)
    assert value != "M.npy" or printed["iterations"] == 1
    assert relative_error(np.load("x.npy"), x) < 1e-4
