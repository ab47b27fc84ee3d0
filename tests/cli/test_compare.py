"""`pykacz compare`."""

from pathlib import Path

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import lsqr

import pykacz
from pykacz._cli import compare, timing

# ruff: noqa: F811


@pytest.fixture(autouse=True)
def _fewer_repeats(monkeypatch):
    monkeypatch.setattr(timing, "_MOST_RUNS", 2)


def by_label(outcome):
    return {row["label"]: row for row in outcome.json()}


def test_rows_are_the_runs_of_solve(run, system):
    methods = {
        "grk": pykacz.GRK(0.8),
        "grmk:theta=0.1": pykacz.GRMK(0.1),
        "gmbk:xi=0.5,update=average": pykacz.GMBK(0.8, 0.5, "average"),
        "rk": "rk",
    }
    line = "compare A.npy b.npy --theta 0.8 --seed 4 --methods lsqr grk,{},{} rk"
    line = line.format(*list(methods)[1:3])
    rows, text = by_label(run(line, "--json")), run(line)
    assert list(rows) == [*methods, "lsqr"]
    assert (text.code, text.err) == (0, "")
    table = {words[0]: words for words in map(str.split, text.out.splitlines()) if words}
    for label, method in methods.items():
        expected = pykacz.solve(*system[:2], method, rng=4)
        assert rows[label]["iterations"] == int(table[label][1]) == expected.iterations
        assert rows[label]["residual_norm"] == expected.residual_norm
        assert_allclose(float(table[label][-2]), expected.residual_norm, rtol=0.01)


@pytest.mark.parametrize("case", ["real", "complex", "atol", "damp", "error", "least squares"])
def test_lsqr_stops_as_soon_as_it_passes_the_test_of_the_methods(run, case):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((90, 50)) + (1j * rng.random((90, 50)) if case == "complex" else 0)
    x_true = rng.standard_normal(50)
    b = A @ x_true + (rng.standard_normal(90) if case == "least squares" else 0)
    sparse.save_npz("A", sparse.csr_array(A))
    np.save("b", b)
    np.save("x_true", x_true)
    options, passes = {
        "atol": ("--atol 0.1", lambda x, r: norm(r) <= 0.1),
        "damp": ("--damp 2", lambda x, r: norm(A.T @ r - 4 * x) <= 1e-3 * norm(A.T @ b)),
        "error": (
            "--stop error --x-true x_true.npy",
            lambda x, r: norm(x - x_true) <= 1e-3 * norm(x_true),
        ),
        "least squares": ("", lambda x, r: norm(A.T @ r) <= 1e-3 * norm(A, 2) * norm(r)),
    }.get(case, ("", lambda x, r: norm(r) <= 1e-3 * norm(b)))
    row = by_label(run(f"compare A.npz b.npy --rtol 1e-3 --json {options} -m cgls"))["lsqr"]
    assert row["status"] == ("least_squares" if case == "least squares" else "converged")
    before, last = (
        lsqr(A, b, 2 * (case == "damp"), 0, 0, iter_lim=row["iterations"] - fewer)[0]
        for fewer in (1, 0)
    )
    assert passes(last, b - A @ last)
    assert not passes(before, b - A @ before)
    assert_allclose(row["residual_norm"], norm(b - A @ last), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "status"),
    [("--maxiter 2", "max_iter"), ("--max-time 0", "max_time"), ("--rtol 1e-30", "stalled")],
)
def test_limits_hold_for_lsqr_too(run, options, status):
    outcome = run(f"compare A.npy b.npy --json {options} -m cgls")
    assert outcome.code == 1
    assert [row["status"] for row in outcome.json()] == [status, status]
    assert "\nlsqr: " in run(f"compare A.npy b.npy {options} -m cgls").out


def test_several_right_hand_sides(run, system):
    np.save("b", np.outer(system[1], [1, 0, 1000]))
    np.save("x0", np.outer(system[2], [0, 0, 1000]))
    outcome = run("compare A.npy b.npy --x0 x0.npy --atol 1e-9 --json")
    assert outcome.code == 0
    for row in outcome.json():
        assert row["converged"]
        assert row["residual_norm"][0] <= 1e-5 * norm(system[1])
        assert max(row["residual_norm"][1:]) < 1e-9


def test_bounds_leave_lsqr_out(run):
    outcome = run("compare A.npy b.npy --bounds -9 9 --json")
    assert (outcome.code, list(by_label(outcome))) == (0, ["cyclic", "rk", "auto"])
    assert "takes no bounds" in run("compare A.npy b.npy --bounds -9 9").out


def test_plot_shows_the_runs_of_the_table(run, monkeypatch):
    pytest.importorskip("matplotlib")
    plotted, save = {}, compare.save_figure

    def watched_save(path, results, *rest):
        plotted.update(results)
        save(path, results, *rest)

    monkeypatch.setattr(compare, "save_figure", watched_save)
    rows = by_label(run("compare A.npy b.npy --json --plot runs.PNG -m grmk gmbk auto"))
    assert Path("runs.PNG").read_bytes().startswith(b"\x89PNG")
    assert list(plotted) == ["grmk", "gmbk", "auto"]
    for label, result in plotted.items():
        assert result.history.iteration[-1] == rows[label]["iterations"]


def test_runs_have_their_own_seeds_and_a_table(run, system):
    pytest.importorskip("matplotlib")
    line = "compare A.npy b.npy -m rk rek:momentum=0.1 --runs 3 --seed 4 --table t.csv --plot p.png"
    found = by_label(run(f"{line} --json"))["rek:momentum=0.1"]
    method = pykacz.Extended(pykacz.RK(momentum=0.1))
    steps = [pykacz.solve(*system[:2], method, rng=seed).iterations for seed in (4, 5, 6)]
    assert [each["iterations"] for each in found["runs"]] == steps
    assert f"rek:momentum=0.1,3,3,{np.mean(steps):.12g}," in Path("t.csv").read_text()
    assert " +- " in run(line).out
    assert run(f"{line} --runs 0").code == run(f"{line} --table t.txt").code == 2


@pytest.mark.parametrize(("listed", "relaxation"), [("rk grk", 1), ("grk", 0.5)])
def test_relaxation_reaches_the_methods_that_it_always_did(run, system, listed, relaxation):
    found = by_label(run(f"compare A.npy b.npy --json --relaxation 0.5 -m {listed}"))
    expected = pykacz.solve(*system[:2], pykacz.GRK(relaxation=relaxation), rng=0)
    assert found["grk"]["iterations"] == expected.iterations


def test_interval(run, system):
    A, b, _ = system
    assert run("solve A.npy b.npy --interval none b -m motzkin -o x.npy").code == 0
    expected = pykacz.solve(A, pykacz.Interval(upper=b), "motzkin").x
    assert np.array_equal(np.load("x.npy"), expected)
    compared = by_label(run("compare A.npy b.npy --interval b.npy inf --json"))
    assert {"auto", "cyclic"} <= set(compared)
    assert "lsqr" not in compared
