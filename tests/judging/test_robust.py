"""Huber's and the absolute loss, against linear programming and general-purpose minimisers."""

import numpy as np
import pytest
import structured
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import pykacz

LOSSES = ["huber", "absolute"]


def contaminated(m=80, n=4, noise=0.1, seed=0):
    rng = np.random.default_rng(seed)
    A = np.column_stack([np.ones(m), rng.standard_normal((m, n - 1))])
    b = A @ np.linspace(-1, 2, n) + noise * rng.standard_normal(m)
    b[::10] += 30
    return A, b


def least_absolute(K, c, lower=None):
    """The loss at the x of a linear programme on unit columns."""
    (m, n), size = K.shape, np.abs(c).mean()
    units = np.linalg.norm(K, axis=0) + ~K.any(axis=0)
    found = optimize.linprog(
        np.r_[np.zeros(n), np.ones(2 * m)],
        A_eq=sparse.hstack([K / units, sparse.eye(m), -sparse.eye(m)]),
        b_eq=c / size,
        bounds=[(lower, None)] * n + [(0, None)] * (2 * m),
    )
    x = np.clip(found.x[:n], lower, np.inf) * size / units
    return np.abs(c - K @ x).sum()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("lower", [None, 0])
def test_absolute_loss(form, lower, backend):
    A, b = contaminated()
    weights = np.arange(80.0) % 4
    options = {"row_weights": weights, "bounds": (lower, None), "backend": backend}
    result, roots = pykacz.solve(form(A), b, loss="absolute", **options), np.sqrt(weights)
    assert result.status == pykacz.Status.CONVERGED
    least = least_absolute(A * roots[:, None], b * roots, lower)
    assert np.abs(b - A @ result.x) @ roots <= (1 + 1e-6) * least
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert (result.robust_weights[::10] < 0.2).all()
    assert (result.robust_weights[::4] == 0).all()


@pytest.mark.parametrize("damp", [3.0, np.array([0, 1, 5, 9.0]), 4 * np.diff(np.eye(4), axis=0)])
@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.parametrize("loss", LOSSES)
def test_damping_and_bounds(loss, damp, lower, backend):
    A, b = contaminated(40)
    L = damp if np.ndim(damp) == 2 else damp * np.eye(4)
    result = pykacz.solve(A, b, loss=loss, damp=damp, bounds=(lower, None), backend=backend)
    threshold = 1.345 * np.median(np.abs(b - A @ result.x)) / 0.6745

    def objective(x):
        r = np.abs(b - A @ x)
        rho = (
            r
            if loss == "absolute"
            else np.where(r < threshold, r * r, threshold * (2 * r - threshold))
        )
        return rho.sum() + np.sum((L @ x) ** 2)

    limits = {"bounds": [(lower, np.inf)] * 4, "options": {"xatol": 1e-7, "maxfev": 600}}
    better = optimize.minimize(objective, result.x, method="Nelder-Mead", **limits)
    assert result.converged
    assert result.x.min() >= lower
    assert objective(result.x) <= (1 + 1e-5) * better.fun


def test_huber_against_plain_reweighting(backend):
    A, b = contaminated()
    x = np.linalg.lstsq(A, b, rcond=None)[0]
    for _ in range(200):
        r = np.abs(b - A @ x)
        weights = np.minimum(1, 1.345 * np.median(r) / 0.6745 / r)
        x = np.linalg.solve(A.T * weights @ A, A.T * weights @ b)
    result = pykacz.solve(A, b, loss="huber", backend=backend)
    assert np.allclose(result.x, x, atol=1e-5)
    assert np.allclose(result.robust_weights, weights, atol=1e-3)
    assert f"{np.sum(weights < 1)} of 80 rows" in result.message


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
def test_converged_is_right_on_structured_problems():
    converged = 0
    for seed in range(44):
        problem = structured.draw(seed, 14)
        problem.options.pop("damp", None)
        result = pykacz.solve(problem.given, problem.b, loss="absolute", **problem.options)
        if result.converged:
            K, c = structured.stacked(problem)
            least = least_absolute(K, c, 0 if "bounds" in problem.options else None)
            rounding = max(1e-10, 100 * np.finfo(problem.b.dtype).eps) * np.abs(c).sum()
            assert np.abs(c - K @ result.x).sum() <= 1.001 * least + rounding, seed
            converged += 1
    assert converged >= 39


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("kind", ["clean", "huge", "mean", "tiny", "large", "single", "complex"])
def test_most_rows_fit_exactly(loss, kind):
    (A, b), x = contaminated(noise=0), np.linspace(-1, 2, 4)
    scale = {"tiny": 1e-200, "large": 1e200, "complex": 1 + 2j}.get(kind, 1)
    b[::10] *= 1e8 if kind == "huge" else 1
    b, x[0] = (b + 1e7, x[0] + 1e7) if kind == "mean" else (b, x[0])
    A, b = (A.astype("f"), b.astype("f")) if kind == "single" else (A, b)
    result = pykacz.solve(A, b * scale, loss=loss)
    assert result.converged
    assert result.x.dtype == (b * scale).dtype
    assert np.allclose(result.x / scale, x, rtol=0, atol=1e-3 if kind == "mean" else 1e-5)
    assert np.flatnonzero(result.robust_weights < 0.01).tolist() == list(range(0, 80, 10))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("shape", [(0, 2), (2, 0), (3, 3), (2, 5)])
@pytest.mark.parametrize("value", [0.0, 1.0])
def test_systems_with_nothing_to_discount(loss, shape, value):
    A, b = np.random.default_rng(0).standard_normal(shape), np.full(shape[0], value)
    result = pykacz.solve(A, b, loss=loss, diagnose=True)
    assert result.converged
    assert np.allclose(result.x, np.linalg.pinv(A) @ b)


@pytest.mark.parametrize("loss", LOSSES)
def test_standard_errors_match_the_scatter(loss):
    A, rng = contaminated(300, 2)[0], np.random.default_rng(1)
    result = pykacz.solve(A, rng.standard_t(2, (300, 50)), loss=loss, diagnose=True)
    scatter = np.sqrt(np.mean(result.x**2))
    assert result.diagnosis.standard_errors.mean() == pytest.approx(scatter, rel=0.2)


@pytest.mark.parametrize("loss", LOSSES)
def test_watching_and_limits(loss):
    (A, b), seen = contaminated(), []
    plain = pykacz.solve(A, b, loss=loss)
    watched = pykacz.solve(A, b, loss=loss, callback=seen.append, history=True, x_true=plain.x)
    assert np.array_equal(watched.x, plain.x)
    assert len(seen) == plain.iterations == watched.history.iteration[-1]
    assert np.allclose(watched.history.residual_norm[1:], [np.linalg.norm(b - A @ x) for x in seen])
    errors = pykacz.solve(A, b, loss=loss, history="error", x_true=plain.x).history
    assert errors.residual_norm is None
    assert errors.error_norm[-1] == 0
    stopped = pykacz.solve(A, b, loss=loss, callback=lambda x: next(iter(())))
    assert stopped.status == pykacz.Status.STOPPED
    for limit, status in ({"maxiter": 2}, "max_iter"), ({"max_time": 0}, "max_time"):
        with pytest.warns(pykacz.ConvergenceWarning) as caught:
            result = pykacz.solve(A, np.column_stack([b, b]), loss=loss, **limit)
        assert (len(caught), result.status.value) == (1, status)
        assert np.allclose(result.residual_norm, np.linalg.norm(b[:, None] - A @ result.x, axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "l1"},
        {"loss": None},
        {"loss": "huber", "method": "rk"},
        {"loss": "huber", "stop": "noise"},
    ],
)
def test_bad_requests(options):
    with pytest.raises(ValueError, match="loss"):
        pykacz.solve(*contaminated(), **options)
