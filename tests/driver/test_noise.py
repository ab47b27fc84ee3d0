"""stop="noise", against the errors of all the iterates."""

import itertools
import pickle
import time

import numpy as np
import pytest
from cli_support import run, system  # noqa: F401
from scans import noisy, phantom, projector, relative_error, scan
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

import pykacz
from pykacz import SART, ConvergenceWarning, Cyclic, Status

SIZE, BINS = 32, 46
NONNEGATIVE = {"bounds": (0, None)}
METHODS = ["auto", "cyclic", "rk", "sirt", SART(BINS)]


def small_scan(angles=48, noise=0.05, seed=0):
    return scan("line", SIZE, angles, BINS, noise, seed)


def least_error(A, b, image, method, sweeps, **options):
    """Over that many sweeps, or ten times as many of SIRT's."""
    rows, errors = np.count_nonzero(A.getnnz(axis=1)), []
    each = {"cyclic": rows, "rk": rows, "sirt": 10, SART(BINS): len(b) // BINS}.get(method, 1)
    options |= {"workers": 1, "rtol": 0, "maxiter": sweeps * each, "report_every": each, "rng": 0}
    pykacz.solve(
        A, b, method, callback=lambda x: errors.append(relative_error(x, image)), **options
    )
    return min(errors)


@pytest.mark.parametrize("options", [{}, NONNEGATIVE], ids=["free", "nonnegative"])
@pytest.mark.parametrize(("angles", "noise"), [(16, 0.01), (16, 0.06), (64, 0.01), (64, 0.06)])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_error_is_near_that_of_the_best_iterate(method, angles, noise, options):
    if method == "sirt":
        noise = max(noise, 0.04)  # or it takes thousands of iterations
    A, b, image = small_scan(angles, noise)
    result = pykacz.solve(A, b, method, stop="noise", rng=0, **options)
    assert (result.status, result.converged) == (Status.NOISE_LEVEL, True)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert relative_error(result.x, image) <= 1.2 * least_error(A, b, image, method, 60, **options)
    if method == "auto":
        assert result.method == ("projected-cgls" if options else "cgls")


@pytest.mark.parametrize("method", ["cgls", "cyclic", "rk"])
def test_damping(method):
    A, b, image = small_scan()
    weak, strong = (pykacz.solve(A, b, method, stop="noise", damp=damp, rng=0) for damp in (0.1, 5))
    assert (weak.status, strong.status) == (Status.NOISE_LEVEL, Status.CONVERGED)
    assert relative_error(weak.x, image) <= 1.2 * least_error(A, b, image, method, 40, damp=0.1)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_x_is_the_usual_iterate_that_the_message_names(method, backend):
    A, b, _ = scan("line", 12, 16, 18, 0.06)
    options = {"rng": 0, "backend": backend}
    result = pykacz.solve(A, b, method, stop="noise", **options)
    count = int(result.message.removesuffix(".").split()[-1])
    assert 0 < count <= result.iterations
    usual = pykacz.solve(A, b, method, rtol=0, maxiter=count, **options)
    np.testing.assert_allclose(result.x, usual.x, atol=1e-9)


@pytest.mark.parametrize("method", ["auto", "cyclic", "sirt"])
def test_each_slice_has_its_own_noise_level(method):
    A, image, levels = projector("line", SIZE, 48, BINS), phantom(SIZE), (0.04, 0.05, 0.06)
    B = np.column_stack([noisy(A @ image, level, seed) for seed, level in enumerate(levels)])
    result = pykacz.solve(A.astype("f"), B.astype("f"), method, stop="noise", **NONNEGATIVE)
    assert (result.status, result.x.dtype) == (Status.NOISE_LEVEL, np.float32)
    for x, b in zip(result.x.T[::2], B.T[::2], strict=True):
        assert relative_error(x, image) <= 1.2 * least_error(A, b, image, method, 40, **NONNEGATIVE)


@pytest.mark.parametrize("form", ["operator", "weights", "penalty", "complex", "real", "huge"])
def test_forms_of_the_problem(form):
    A, b, image = small_scan()
    least, options = least_error(A, b, image, "cgls", 40), {}
    if form == "operator":
        A = aslinearoperator(A)
    elif form == "weights":
        options["row_weights"] = 1.0 * (np.arange(len(b)) % 25 > 0)
        b = np.where(options["row_weights"], b, 1e3)
    elif form == "penalty":
        options["damp"] = np.full(len(image), 0.1)
    elif form == "huge":
        A, b = 1e170 * A, 1e170 * b
    else:
        A, b, options["real"] = (3 + 4j) * A, (3 + 4j) * b, form == "real"
    result = pykacz.solve(A, b, stop="noise", **options)
    assert result.status is Status.NOISE_LEVEL
    assert relative_error(result.x, image) <= 1.2 * least


def test_counting_noise():
    A, _, image = small_scan()
    counts = np.random.default_rng(0).poisson(1000 * np.exp(-0.3 * (A @ image)))
    b = -np.log(counts / 1000) / 0.3
    result = pykacz.solve(A, b, stop="noise")
    assert relative_error(result.x, image) <= 1.2 * least_error(A, b, image, "cgls", 60)


@pytest.mark.parametrize("method", ["auto", "cyclic", "sirt"])
def test_an_empty_slice_stays_empty(method):
    A, b, _ = small_scan()
    air = np.random.default_rng(0).standard_normal(len(b))
    result = pykacz.solve(A, np.column_stack([air, 0 * air]), method, stop="noise")
    assert result.status is Status.NOISE_LEVEL
    assert np.linalg.norm(A @ result.x) < 0.1 * np.linalg.norm(air)


@pytest.mark.parametrize("method", ["cyclic", "sirt"])
def test_prox_gets_further_than_the_data_alone(method):
    A, b, image = small_scan(16)
    result = pykacz.solve(A, b, method, stop="noise", prox=lambda x: x * (image > 0))
    assert result.status is Status.NOISE_LEVEL
    least = least_error(A, b, image, method, 60, prox=lambda x: x * (image > 0))
    assert relative_error(result.x, image) <= 1.2 * least < least_error(A, b, image, method, 60)


@pytest.mark.parametrize("options", [{}, NONNEGATIVE, {"damp": 2}], ids=str)
@pytest.mark.parametrize(
    ("method", "angles"),
    [*itertools.product(["auto", "cyclic", "rk", "sirt"], [6, 40]), (SART(18), 40)],
    ids=str,
)
def test_clean_data_are_solved_to_the_tolerance(method, angles, options):
    A = projector("line", 12, angles, 18)
    if "damp" in options and method in ("sirt", SART(18)):
        options = {"x0": np.ones(144)}
    b = A @ phantom(12)
    result = pykacz.solve(A, b, method, stop="noise", rtol=1e-3, rng=0, **options)
    assert result.status is Status.CONVERGED
    left, reference = b - A @ result.x, b
    if "damp" in options:
        left, reference = A.T @ left - options["damp"] ** 2 * result.x, A.T @ b
    assert np.linalg.norm(left) <= 1e-3 * np.linalg.norm(reference)


def slow_matrices():
    rng = np.random.default_rng(0)
    yield linalg.toeplitz(np.exp(-((np.arange(200) / 3) ** 2) / 2))
    yield linalg.toeplitz([2.0, -1] + [0] * 298)
    for shape in ((200, 200), (120, 200), (300, 150)):
        yield rng.random(shape)
        yield rng.standard_normal(shape) * np.logspace(0, -5, shape[1])
        yield rng.standard_normal(shape) * np.repeat([1, 1e-3], shape[1] // 2)


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, NONNEGATIVE, {"damp": 0.01}], ids=str)
def test_slow_convergence_is_not_taken_for_noise(options):
    for A in slow_matrices():
        n = A.shape[1]
        X = np.column_stack([np.sin(np.arange(n) * 3 / n) ** 2, np.arange(n) % 7 == 0])
        for b in (A @ X).T:
            result = pykacz.solve(A, b, stop="noise", maxiter=130, **options)
            assert result.status in (Status.CONVERGED, Status.MAX_ITER)
            assert np.linalg.norm(b - A @ result.x) < 0.25 * np.linalg.norm(b)


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("name", ["sherman3", "gemat1", "photogrammetry", "Maragal_2"])
def test_slow_convergence_on_real_matrices(name, shared):
    A = pykacz.io.read_matrix(shared / "real" / f"{name}.mat")
    n = A.shape[1]
    for x in (np.ones(n), 1.0 * (np.random.default_rng(0).random(n) < 0.1)):
        for options in ({}, NONNEGATIVE):
            result = pykacz.solve(A, A @ x, stop="noise", maxiter=100, **options)
            assert result.status in (Status.CONVERGED, Status.MAX_ITER)
            assert np.linalg.norm(A @ (x - result.x)) < np.linalg.norm(A @ x)


def test_a_regression_gets_its_least_squares_solution():
    A = np.random.default_rng(0).standard_normal((500, 10))
    b = noisy(A.sum(axis=1), 0.05, seed=1)
    result = pykacz.solve(A, b, stop="noise")
    assert result.converged
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-2)


def test_iterates_that_grazing_rays_have_ruined_are_not_called_converged():
    A, b, image = scan("strip", 48, 72, 70)
    with pytest.warns(ConvergenceWarning, match="skip_below"):
        assert pykacz.solve(A, b, "cyclic", stop="noise").status is Status.STALLED
    result = pykacz.solve(A, b, Cyclic(skip_below=0.3), stop="noise")
    assert result.status is Status.NOISE_LEVEL
    assert relative_error(result.x, image) < 0.6


@pytest.mark.parametrize("method", ["auto", "sirt"])
def test_reports_and_limits(method):
    A, b, _ = small_scan()
    seen = []
    result = pykacz.solve(A, b, method, stop="noise", callback=seen.append, history=True)
    assert len(seen) == result.iterations == result.history.iteration[-1]
    assert result.history.residual_norm[-1] == result.residual_norm
    np.testing.assert_allclose(result.x, pykacz.Solver(A, method).solve(b, stop="noise").x)
    assert pickle.loads(pickle.dumps(result)).status is Status.NOISE_LEVEL
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        cut = pykacz.solve(A, b, method, stop="noise", maxiter=3)
    np.testing.assert_allclose(cut.x, seen[2])


def test_a_time_limit_during_the_guide_returns_its_x(monkeypatch):
    A, b, image = small_scan(noise=0.01)
    ticks = iter(range(10**9))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = pykacz.solve(A, b, "sirt", stop="noise", max_time=60)
    assert (result.status, result.method) == (Status.MAX_TIME, "cgls")
    assert relative_error(result.x, image) < 0.6


@pytest.mark.parametrize("method", ["grmk", "gmbk", "skm", "quantile"])
def test_other_methods_refuse(method):
    with pytest.raises(ValueError, match=f"{method}.*stop='noise'.*'auto'"):
        pykacz.solve(np.eye(2), [1, 1], method, stop="noise")


def test_the_command(run):  # noqa: F811
    A, b, _ = small_scan()
    sparse.save_npz("scan.npz", A)
    np.save("sinogram.npy", b)
    ended = run(
        "solve scan.npz sinogram.npy --stop noise -m cyclic --skip-below 0.3 -o x.npy --json"
    )
    assert (ended.code, ended.json()["status"]) == (0, "noise_level")
    expected = pykacz.solve(A, b, Cyclic(skip_below=0.3), stop="noise").x
    np.testing.assert_allclose(np.load("x.npy"), expected)
    rows = run("compare scan.npz sinogram.npy --stop noise --json").json()
    assert {row["label"]: row["converged"] for row in rows} == {"cyclic": 1, "rk": 1, "auto": 1}
    assert "does not support --stop noise" in run("solve A.npy b.npy --stop noise -m grk").err
