"""`damping_path` against a pseudo-inverse for each strength, and the new options of the command."""

import json
import pickle

import numpy as np
import pytest
import structured
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import pykacz
from pykacz._cli import main
from pykacz._path import factored

STRENGTHS = [1.0, 0.03, 10.0, 1.0, 0.2]


def blurred(n=120, width=3, noise=0.01, seed=0):
    A = linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2))
    A, t = A / A.sum(axis=1).max(), np.linspace(0, 1, n)
    x = np.exp(-(((t - 0.3) / 0.1) ** 2)) + (abs(t - 0.7) < 0.1)
    return A, A @ x + noise * np.random.default_rng(seed).standard_normal(n), x


def by_hand(A, b, weights, L, strength):
    K, c = A * np.sqrt(weights)[:, None], b * np.sqrt(weights)
    response = np.linalg.pinv(np.vstack([K, strength * L]), 1e-12)[:, : len(b)]
    x, unknowns, m = response @ c, np.trace(response @ K).real, np.count_nonzero(weights)
    norm = np.linalg.norm(c - K @ x)
    return x, norm, np.linalg.norm(L @ x), unknowns, m * (norm / max(m - unknowns, 1e-99)) ** 2


@pytest.mark.parametrize("shape", [(60, 8), (8, 20)])
@pytest.mark.parametrize("penalty", ["none", "diagonal", "matrix", "operator"])
@pytest.mark.parametrize("form", ["dense", "complex", "sparse", "large"])
def test_against_a_solve_for_each_strength(shape, penalty, form, backend, monkeypatch):
    rng, (m, n) = np.random.default_rng(0), shape
    A, b, weights = rng.standard_normal(shape), rng.standard_normal(m), np.arange(m) % 4 / 2
    A = A + 1j * rng.standard_normal(shape) if form == "complex" else A
    A[:, -1] = A[:, 0]
    D = np.diff(np.eye(n), axis=0)
    L = {"none": np.eye(n), "diagonal": np.diag(np.arange(n) / 2)}.get(penalty, D)
    given = {"none": None, "diagonal": L.diagonal(), "operator": aslinearoperator(L)}.get(
        penalty, L
    )
    monkeypatch.setattr(factored, "_MOST_SVD_WORK", 0 if form == "large" else 1e9)
    matrix = sparse.csr_array(A) if form == "sparse" else A
    options = {"penalty": given, "row_weights": weights, "backend": backend, "rtol": 1e-9}
    path = pykacz.damping_path(matrix, b, STRENGTHS, **options)
    x, norms, penalties, unknowns, gcv = map(
        np.array, zip(*(by_hand(A, b, weights, L, s) for s in STRENGTHS), strict=True)
    )
    assert path.strengths.tolist() == STRENGTHS
    assert np.allclose(path.x, x.T, atol=1e-6)
    assert np.allclose([path.residual_norms, path.penalty_norms], [norms, penalties], atol=1e-6)
    assert path.best.converged
    assert np.array_equal(path.best.x, path.x[:, path.best_index])
    assert path.is_estimated == (form == "large")
    assert np.allclose(path.effective_unknowns, unknowns, 0.3 if path.is_estimated else 1e-8)
    if not path.is_estimated:
        assert np.allclose(path.gcv, gcv, 1e-5)
        assert m < n or path.best_index == np.argmin(gcv)


@pytest.mark.parametrize("kind", ["matrix", "operator", "penalty", "large penalty", "single"])
def test_the_choice_on_a_blur(kind, monkeypatch):
    monkeypatch.setattr(factored, "_MOST_SVD_WORK", 0 if kind == "large penalty" else 1e9)
    for seed in range(20 if kind == "matrix" else 2):
        A, b, x = blurred(seed=seed)
        L = np.diff(np.eye(len(x)), axis=0) if "penalty" in kind else None
        wide = pykacz.damping_path(A, b, np.geomspace(1e-4, 10, 12), penalty=L)
        A, b = (A.astype("f"), b.astype("f")) if kind == "single" else (A, b)
        path = pykacz.damping_path(aslinearoperator(A) if kind == "operator" else A, b, penalty=L)
        assert path.converged.all()
        assert linalg.norm(path.best.x - x) < 3 * np.linalg.norm(wide.x.T - x, axis=1).min()


@pytest.mark.parametrize("seed", range(44))
def test_structured_problems(seed):
    problem = structured.draw(seed, 20)
    A, b = problem.A.astype(float), problem.b.astype(float)
    path = pykacz.damping_path(A, b)
    for k in (0, 25, 40, path.best_index):
        damped = problem._replace(A=A, b=b, options={"damp": path.strengths[k]})
        assert not structured.fault(damped, type("Column", (), {"x": path.x[:, k]}))


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("penalty", [None, np.arange(1.0, 5)])
@pytest.mark.parametrize("scale", [1, 1e-160, 1e160])
def test_no_damping_and_extreme_units(form, penalty, scale):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 3))[:, [0, 1, 2, 0]], rng.standard_normal(20)
    L = np.eye(4) if penalty is None else np.diag(penalty)
    path = pykacz.damping_path(form(A * scale), b, [0, scale], penalty=penalty)
    expected = [by_hand(A, b, np.ones(20), L, s)[0] for s in (0, 1)]
    assert np.allclose(path.x.T * scale, expected, atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
def test_zeros(form):
    assert not pykacz.damping_path(form(np.zeros((3, 2))), np.ones(3)).x.any()
    assert not pykacz.damping_path(form(np.eye(3)), np.zeros(3)).x.any()


def test_limits():
    A, b, _ = blurred()
    with pytest.warns(pykacz.ConvergenceWarning, match="maxiter"):
        path = pykacz.damping_path(aslinearoperator(A), b, [1e-6, 3], maxiter=10)
    assert path.converged.tolist() == [False, True]
    with pytest.warns(pykacz.ConvergenceWarning, match="max_time"):
        assert pykacz.damping_path(A, b, max_time=0).best.status == pykacz.Status.MAX_TIME
    assert pykacz.damping_path(A, b, max_memory=1e5).method == "krylov"
    with pytest.raises(ValueError, match="max_memory"):
        pykacz.damping_path(A, b, max_memory=10)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("strengths", value) for value in ([], [-1], [np.nan], [[1]], "many", [1j])),
        ("penalty", np.eye(3)),
        ("penalty", 2.0),
        ("b", np.eye(2)),
    ],
)
def test_bad_input(name, value):
    with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
        pykacz.damping_path(np.eye(2), **{"b": [1, 2], name: value})


def test_table_and_l_curve():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    path = pickle.loads(pickle.dumps(pykacz.damping_path(*blurred()[:2], [1, 0.001, 0.05])))
    assert str(path).splitlines()[-1].endswith("best")
    curve, best = pykacz.plot.l_curve(path, figure.subplots()).lines
    assert np.array_equal(curve.get_xdata(), np.sort(path.residual_norms))
    assert best.get_ydata() == path.penalty_norms[2]


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    A, b, _ = blurred(30)
    A, W = A[:, ::6], np.ones((30, 2))
    W[3, 1] = 0
    for name, array in {"A": A, "b": b, "B": np.where(W > 0, b[:, None], np.nan), "W": W}.items():
        np.save(name, array)

    def run(*words):
        assert main(["solve", "A.npy", *words]) == 0
        text = capsys.readouterr().out
        return json.loads(text) if "--json" in words else text

    fields = run("b.npy", "--loss", "huber", "--diagnose-entries", "4,1", "--json")
    result = pykacz.solve(A, b, loss="huber", diagnose=[4, 1])
    assert fields["diagnosis"]["standard_errors"] == result.diagnosis.standard_errors.tolist()
    assert fields["robust_weights"] == result.robust_weights.tolist()
    assert "most discounted rows" in run("b.npy", "--loss", "absolute")
    fields = run("b.npy", "--choose-damp", "--json")
    assert fields["path"]["best_strength"] == pykacz.damping_path(A, b).best_strength
    text = run("b.npy", "--strengths", "0.01,5", "--diagnose")
    assert "best strength 0.01" in text
    assert "rank 5 of 5" in text
    assert run("B.npy", "--row-weights", "W.npy", "--json")["converged"]
    assert main(["solve", "A.npy", "b.npy", "--choose-damp", "--loss", "huber"]) == 2
