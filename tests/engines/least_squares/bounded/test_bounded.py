"""`auto` within bounds, against SciPy's nnls and lsq_linear on unit columns."""

import numpy as np
import pytest
from optimum import assert_keeps_the_promise, best_x, objective
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator
from systems import distance, noisy, normal, solve_quietly, stored_as, with_spectrum

import pykacz
from pykacz import Status

NONNEGATIVE = (0, np.inf)
FACTORED = ("active-set", "block-pivoting")


def is_factored(result):
    return any(name in result.method for name in FACTORED)


def blur(n, width):
    return linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2))


def spikes(n=100):
    x = np.zeros(n)
    x[np.array([10, 30, 45, 70, 85]) * n // 100] = 1, 2, 1.5, 1, 3
    return x


def second_differences(n):
    return sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()


def fixed_ends(n):
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    lower[[0, -1]] = upper[[0, -1]] = 1, 2
    return lower, upper


def mixed_units(m=2000, n=10):
    rng = np.random.default_rng(0)
    X = normal(rng, (m, n))
    return X * np.logspace(0, 8, n), X @ np.cos(np.arange(n)) + 0.1 * normal(rng, m)


def assert_is_least(result, A, b, bounds, damp=0):
    assert result.converged, result.message
    assert ((bounds[0] <= result.x) & (result.x <= bounds[1])).all()
    assert_keeps_the_promise(result, A, b, damp, bounds)


@pytest.mark.parametrize("noise", [1e-3, 1e-7])
def test_spikes_under_a_blur_take_few_iterations(noise, backend):
    A = blur(100, 6)
    b = noisy(A @ spikes(), noise)
    result = pykacz.solve(A, b, bounds=NONNEGATIVE, backend=backend)
    assert_is_least(result, A, b, NONNEGATIVE)
    assert result.plan[0].iterations >= 100  # the smooth iterates of an ill-posed A
    assert result.iterations < 100 + 60


@pytest.mark.parametrize(
    "options",
    [{}, {"M": "columns"}, {"max_memory": 0}, {"M": np.diag(np.logspace(0, -16, 10))}],
    ids=["factor", "asked-for", "no-memory", "operator"],
)
def test_columns_in_mixed_units(options, backend):
    A, b = mixed_units()
    result = pykacz.solve(A, b, bounds=NONNEGATIVE, backend=backend, **options)
    assert_is_least(result, A, b, NONNEGATIVE)
    assert result.iterations < 100
    assert is_factored(result) == (not options)


@pytest.mark.parametrize("bound", [np.inf, 1e9])
@pytest.mark.parametrize("is_singular", [False, True])
def test_idle_bounds_give_what_no_bounds_give(bound, is_singular, backend):
    A, b = blur(50, 1.8), normal(np.random.default_rng(0), 50)
    if is_singular:
        A = with_spectrum(50, 30, np.geomspace(1, 1e-4, 20))[0] * np.linspace(1, 9, 30)
    result = pykacz.solve(A, b, bounds=(-bound, bound), backend=backend)
    expected = pykacz.solve(A, b, backend=backend)
    assert result.converged
    assert result.status == expected.status
    assert distance(result.x, expected.x) < 1e-6


@pytest.mark.parametrize(("n", "rtol"), [(30, 1e-5), (30, 1e-2), (3000, 1e-5), (3000, 1e-2)])
def test_second_differences_between_fixed_ends_give_a_line(n, rtol, backend):
    A = second_differences(n)
    result = pykacz.solve(A, np.zeros(n - 2), bounds=fixed_ends(n), rtol=rtol, backend=backend)
    assert result.status == Status.CONVERGED
    assert distance(result.x, np.linspace(1, 2, n)) < 1e-7


@pytest.mark.parametrize(("layout", "dtype"), [("csr32", float), ("dense", float), ("csr32", "f")])
def test_smoothing_between_two_bounds(layout, dtype, backend):
    n, bounds = 600, (0, 0.75)
    A = sparse.vstack([sparse.eye_array(n), 200 * second_differences(n)]).tocsr().astype(dtype)
    b = np.append(noisy(np.sin(np.linspace(0, 20, n)), 0.3), np.zeros(n - 2)).astype(dtype)
    result = pykacz.solve(stored_as(A, layout), b, bounds=bounds, backend=backend)
    assert result.converged
    assert "block-pivoting" in result.method
    # A has no singular value below 1, so the conditions of Karush, Kuhn and Tucker decide.
    x, A = result.x.astype(float), A.toarray().astype(float)
    free = (x > 0) & (x < 0.75)
    x[free] += np.linalg.lstsq(A[:, free], b - A @ x, rcond=None)[0]
    gradient = A.T @ (b - A @ x)
    assert 0 < free.sum() < n
    assert distance(result.x, x) < (1e-9 if dtype is float else 1e-3)
    assert (gradient[x == 0] < 1e-6).all()
    assert (gradient[x == 0.75] > -1e-6).all()


def draw(seed):
    """Every shape, rank, unit and kind of bound, with a condition number of up to 1e10."""
    rng = np.random.default_rng(seed)
    n, dtype = rng.integers(2, 30), rng.choice([float, np.float32], p=[0.8, 0.2])
    m = max(1, int(n * rng.choice([0.4, 1, 4])))
    # In double precision the reference would fit the rounding errors of a singular float32 A.
    rank = max(1, min(m, n) // rng.choice([1, 1, 2 if dtype is float else 1]))
    digits = rng.uniform(0, 10 if dtype is float else 2)
    A, b = with_spectrum(m, n, np.geomspace(1, 10**-digits, rank), seed=seed)
    units = 10 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, n))
    lower = rng.choice([0, -0.25, -np.inf], n if rng.random() < 0.5 else 1) / units
    upper = rng.choice([0.5, np.inf], n if rng.random() < 0.5 else 1) / units
    damp = 10 ** rng.uniform(-6, 0) * (rng.random() < 0.3)
    A, b = (A * units).astype(dtype), noisy(b, rng.choice([0, 1e-3, 0.3])).astype(dtype)
    return A, b, (lower, upper), damp


def test_every_problem_of_moderate_size_arrives(backend):
    for seed in range(200 if backend == "compiled" else 50):
        A, b, bounds, damp = draw(seed)
        layout = "csr32" if seed % 3 else "dense"
        result = pykacz.solve(stored_as(A, layout), b, bounds=bounds, damp=damp, backend=backend)
        assert_is_least(result, A, b, bounds, damp)


def test_a_wide_matrix_needs_no_gram_matrix():
    A = np.exp(-np.outer(np.linspace(0, 5, 30), np.geomspace(0.1, 10, 3000)))
    b = noisy(A[:, [500, 2000]].sum(axis=1), 1e-3)
    result = pykacz.solve(A, b, bounds=NONNEGATIVE, max_memory=1e7)
    assert_is_least(result, A, b, NONNEGATIVE)
    assert "active-set-qr" in result.method


def test_an_operator_with_weights_and_a_penalty(backend):
    (A, b), weights = mixed_units(200), np.linspace(0, 2, 200)
    options = {"row_weights": weights, "damp": np.arange(10.0), "backend": backend}
    result = pykacz.solve(aslinearoperator(A), b, bounds=NONNEGATIVE, **options)
    whole = np.vstack([A * weights[:, None] ** 0.5, np.diag(np.arange(10.0))])
    b = np.append(b * weights**0.5, np.zeros(10))
    assert result.converged
    least = objective(whole, b, best_x(whole, b, bounds=NONNEGATIVE))
    assert objective(whole, b, result.x) <= 1.001 * least


@pytest.mark.parametrize(
    "options",
    [{"M": None, "maxiter": 1500}, {"rtol": 0, "maxiter": 1500}, {"maxiter": 50}],
    ids=str,
)
def test_no_factor_where_the_plain_iterates_are_asked_for(options):
    A = blur(100, 6)
    result = solve_quietly(A, A @ spikes(), bounds=NONNEGATIVE, **options)
    assert result.method == "projected-cgls"
    assert result.x.min() >= 0
    assert distance(A @ result.x, A @ spikes()) < 0.05


@pytest.mark.parametrize("width", [1.1, 5])
@pytest.mark.parametrize(
    ("noise", "rtol"), [(8e-6, 1e-5), (1e-4, 1e-4), (1e-2, 1e-2), (0.02, 1e-2)]
)
def test_a_blurred_image_is_as_good_as_the_plain_iteration_makes_it(noise, rtol, width):
    A, t, seen = blur(100, width), np.linspace(0, 1, 100), []
    x = np.exp(-(((t - 0.3) / 0.08) ** 2)) + 0.5 * np.exp(-(((t - 0.7) / 0.05) ** 2))
    b = noisy(A @ x, noise)
    result = pykacz.solve(A, b, bounds=NONNEGATIVE, rtol=rtol)
    solve_quietly(A, b, bounds=NONNEGATIVE, M=None, rtol=rtol, maxiter=1000, callback=seen.append)
    near = [each for each in seen if objective(A, b, each) <= result.residual_norm] or seen[-1:]
    assert result.converged
    assert distance(result.x, x) <= 2 * distance(near[0], x)


def test_max_time_leaves_x_within_the_bounds():
    A = blur(1500, 20)
    b = noisy(A @ spikes(1500), 1e-3)
    result = solve_quietly(A, b, bounds=NONNEGATIVE, max_time=0.1)
    assert result.status == Status.MAX_TIME
    assert result.x.min() >= 0
    assert result.residual_norm == pytest.approx(objective(A, b, result.x))
