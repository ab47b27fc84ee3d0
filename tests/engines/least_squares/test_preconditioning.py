"""`auto`'s own preconditioners and the argument M, against LAPACK."""

import pickle

import numpy as np
import pytest
from optimum import best_x, objective
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr
from systems import (
    distance,
    minimum_norm,
    noisy,
    normal,
    scattered,
    solve_quietly,
    traced,
    with_spectrum,
)

import pykacz
from pykacz import Status


def conditioned(m, n, digits, dtype=float, rank=None):
    return with_spectrum(m, n, np.geomspace(1, 10.0**-digits, rank or min(m, n)), dtype)[0]


def differences(size):
    """Of neighbours on a square grid. Constants are its null space."""
    along = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
    same = sparse.eye_array(size)
    return sparse.vstack([sparse.kron(along, same), sparse.kron(same, along)], format="csr")


def poisson(size):
    A = differences(size)
    return sparse.csr_array(A.T @ A + 1e-3 * sparse.eye_array(size**2))


def second_differences(n):
    return sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def dummies(m, levels, seed=0):
    """One-hot groups with levels of very different frequency: each group adds up to 1."""
    rng = np.random.default_rng(seed)
    chances = [rng.lognormal(0, 1.5, count) for count in levels]
    return sparse.hstack(
        [
            sparse.eye_array(len(p), format="csr")[rng.choice(len(p), m, p=p / p.sum())]
            for p in chances
        ],
        format="csr",
    )


CASES = {
    "tall": (lambda: conditioned(600, 80, 4), "cholesky"),
    "tall complex": (lambda: conditioned(300, 60, 4, complex), "cholesky"),
    "tall of low rank": (lambda: conditioned(2000, 60, 2.5, rank=40), "cholesky"),
    "beyond a Gram matrix": (lambda: conditioned(300, 60, 9), "qr"),
    "beyond it, of low rank": (lambda: conditioned(300, 60, 8, complex, 45), "qr"),
    "wide": (lambda: conditioned(60, 300, 4), "cholesky"),
    "wide complex of low rank": (lambda: conditioned(60, 300, 3, complex, 40), "cholesky"),
    "wide beyond a Gram matrix": (lambda: conditioned(50, 300, 8), "qr"),
    "square": (lambda: conditioned(120, 120, 6), "lu"),
    "square complex": (lambda: conditioned(80, 80, 6, complex), "lu"),
    "square and singular": (lambda: conditioned(100, 100, 4, rank=90), "cholesky"),
    "sparse square": (lambda: poisson(30), "sparse-lu"),
    "sparse tall": (lambda: second_differences(900).T.tocsr(), "sparse-cholesky"),
    "sparse wide complex": (lambda: second_differences(900) * (1 + 2j), "sparse-cholesky"),
}


@pytest.mark.parametrize("name", CASES)
def test_each_factor_finds_the_solution_of_least_norm(name, backend):
    make, factor = CASES[name]
    A = make()
    b = normal(np.random.default_rng(1), A.shape[0], A.dtype)
    x, iterates = minimum_norm(A, b), []
    result = pykacz.solve(A, b, rtol=1e-7, callback=iterates.append, backend=backend)
    # A later route would hide a wrong answer of the factor, so the factor's own x is checked too.
    routes = [stage.name for stage in result.plan for _ in range(stage.iterations)]
    last_iterate_of = dict(zip(routes, iterates, strict=True))
    for found in (last_iterate_of[factor], result.x):
        assert distance(found, x) < (1e-3 if "beyond" in name else 1e-5)


@pytest.mark.parametrize("name", ["tall", "tall of low rank", "wide", "square", "sparse square"])
@pytest.mark.parametrize("damp", [1e-3, 1e-6])
def test_damping_from_any_start(name, damp):
    A, rng = CASES[name][0](), np.random.default_rng(1)
    b, x0 = (normal(rng, size, A.dtype) for size in A.shape)
    u, values, vh = np.linalg.svd(A.toarray() if sparse.issparse(A) else A, full_matrices=False)
    values[values < 1e-12] = 0
    x = vh.conj().T @ (values / (values**2 + damp**2) * (u.conj().T @ b))
    assert distance(pykacz.solve(A, b, damp=damp, x0=x0, rtol=1e-9).x, x) < 1e-4


@pytest.mark.parametrize("shape", [(12, 5), (8, 8), (5, 12)], ids=["tall", "square", "wide"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_one_direct_step_solves_a_damped_problem_from_any_start(shape, dtype, backend):
    """Later iterations would repair a wrong step, so only the count of iterations shows one."""
    rng = np.random.default_rng(0)
    A, b, x0 = (normal(rng, size, dtype) for size in (shape, *shape))
    result = pykacz.solve(A, b, damp=0.5, x0=x0, backend=backend)
    assert (result.method, result.iterations) == ("cholesky", 1)
    x = np.linalg.solve(A.conj().T @ A + 0.25 * np.eye(shape[1]), A.conj().T @ b)
    assert distance(result.x, x) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_square_matrix_that_is_singular_to_rounding_gets_the_minimum_norm(dtype, backend):
    """No pivot of LU is exactly zero, and its x would fit b with any part in the null space."""
    A, b = with_spectrum(12, 12, np.linspace(1, 2, 9), dtype)
    result = pykacz.solve(A, b, backend=backend)
    assert result.method == "cholesky"
    assert distance(result.x, minimum_norm(A, b)) < 1e-10


@pytest.mark.parametrize("name", ["tall of low rank", "wide", "beyond it, of low rank"])
def test_the_solution_is_the_one_nearest_to_x0(name):
    A, rng = CASES[name][0](), np.random.default_rng(1)
    b, x0 = A @ normal(rng, A.shape[1], A.dtype), normal(rng, A.shape[1], A.dtype)
    x = x0 + minimum_norm(A, b - A @ x0)
    assert distance(pykacz.solve(A, b, x0=x0, rtol=1e-13).x, x) < 1e-5


def test_a_sketch_serves_a_very_tall_matrix_beyond_its_gram_matrix():
    rng = np.random.default_rng(0)
    A = normal(rng, (12_000, 400)) @ conditioned(400, 400, 9)
    b = normal(rng, 12_000)
    result = pykacz.solve(A, b)
    assert "sketch" in result.method
    assert result.residual_norm == pytest.approx(objective(A, b, best_x(A, b)), rel=1e-7)


@pytest.mark.parametrize("units", [1, 1e5])
def test_a_singular_sparse_factor_keeps_the_least_norm(units):
    chain = sparse.eye_array(1199, 1200, k=1) - sparse.eye_array(1199, 1200)
    scales = np.where(np.arange(1200) % 7, 1, units)
    A = sparse.vstack([chain, 2 * chain], format="csr") @ sparse.diags_array(scales.astype(float))
    b = normal(np.random.default_rng(0), A.shape[0])
    x, null = best_x(A, b), 1 / scales
    result = pykacz.solve(A, b, rtol=1e-9, max_memory=5e6)
    assert "sparse-cholesky" in result.method
    assert distance(result.x, x - (x @ null) / (null @ null) * null) < 1e-5


@pytest.mark.parametrize("levels", [[300], [300, 30], [200, 40, 20, 5]], ids=str)
def test_unit_columns_keep_the_least_norm_where_no_factor_fits(levels, backend):
    rng = np.random.default_rng(1)
    A = sparse.hstack([dummies(8000, levels), normal(rng, (8000, 3)) * [1, 30, 1e3]], format="csr")
    b = noisy(A @ normal(rng, A.shape[1]), 1e-3)
    result = pykacz.solve(A, b, rtol=1e-9, max_memory=0, backend=backend)
    assert "unit-columns" in result.method
    assert distance(result.x, minimum_norm(A, b)) < 1e-5


@pytest.mark.parametrize("twin", [None, 0, 1e-8], ids=["full rank", "twins", "near twins"])
def test_columns_in_plainly_unlike_units(twin):
    """A sample of rows, in single precision, may vouch for the rank only where it is right."""
    rng = np.random.default_rng(0)
    X, b, units = normal(rng, (9000, 300)), normal(rng, 9000), np.logspace(0, 4, 300)
    if twin is not None:
        X[:, 1] = X[:, 200] + twin * b
    result = pykacz.solve(X * units, b + normal(rng, 9000), rtol=1e-8, workers=2)
    assert (result.method == "unit-columns") == (twin is None)
    if twin:
        assert result.residual_norm < 1.05 * 9000**0.5
    elif twin == 0:
        assert result.x[1] / result.x[200] == pytest.approx(units[1] / units[200], rel=1e-3)


@pytest.mark.parametrize("name", ["mushrooms", "a9a", "Maragal_2", "Maragal_3"])
def test_real_matrices_of_low_rank(name, shared):
    A = sparse.csr_array(pykacz.io.read_matrix(shared / "real" / f"{name}.mat"), dtype=float)
    b = noisy(A @ normal(np.random.default_rng(0), A.shape[1]), 0.05)
    assert distance(pykacz.solve(A, b, rtol=1e-10).x, minimum_norm(A, b)) < 1e-5


def blur(n, width):
    return linalg.toeplitz(np.exp(-((np.arange(n) / width) ** 2) / 2))


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-6, 2e-7])
@pytest.mark.parametrize(("n", "width"), [(100, 5), (100, 2), (400, 5)])
@pytest.mark.parametrize("signs", [1, -1], ids=["blur", "modulated"])
def test_a_blur_is_as_well_regularised_as_by_lsqr(signs, n, width, rtol):
    t, modulation = np.linspace(0, 1, n), float(signs) ** np.arange(n)
    A = blur(n, width) * modulation * modulation[:, None]
    x = modulation * (np.exp(-(((t - 0.3) / 0.08) ** 2)) + 0.2 * (abs(t - 0.7) < 0.1))
    b = noisy(A @ x, 1e-7)
    result = pykacz.solve(A, b, rtol=rtol)
    peer = lsqr(A, b, atol=0, btol=rtol, conlim=0, iter_lim=3000)[0]
    assert distance(result.x, x) <= 2 * distance(peer, x)


def test_a_blur_that_stalls_below_its_noise_returns_no_amplified_noise():
    A, x = blur(300, 5), np.exp(-(((np.linspace(0, 1, 300) - 0.3) / 0.08) ** 2))
    with pytest.warns(pykacz.ConvergenceWarning, match="^Stalled"):
        result = pykacz.solve(A, noisy(A @ x, 1e-7), rtol=1e-9)
    assert distance(result.x, x) < 1e-3


@pytest.mark.parametrize("options", [{"rtol": 0}, {}], ids=["fixed count", "limit"])
def test_a_short_run_on_a_blur_has_the_plain_iterates(options, backend):
    A = blur(100, 5)
    b = noisy(A @ np.sin(np.linspace(0, 3, 100)), 0.01)
    ours, plain = (
        solve_quietly(A, b, method, maxiter=150, backend=backend, **options)
        for method in ("auto", "cgls")
    )
    assert ours.method == "cgls"
    np.testing.assert_array_equal(ours.x, plain.x)


def test_a_solver_keeps_its_factor_and_its_answers():
    A = conditioned(6000, 400, 5)
    b, solver = normal(np.random.default_rng(1), 6000), pykacz.Solver(A)
    first = solver.solve(b)
    second, peak = traced(lambda: solver.solve(b))
    assert peak < 8 * 400**2 / 2
    assert second.iterations <= first.iterations
    np.testing.assert_array_equal(second.x, first.x)


@pytest.mark.parametrize("budget", [0, 3e5, 2e6, 2e7])
@pytest.mark.parametrize(
    "name", ["tall", "beyond a Gram matrix", "wide", "square", "sparse square"]
)
def test_factors_stay_within_max_memory(name, budget):
    A = CASES[name][0]()
    b = normal(np.random.default_rng(1), A.shape[0])
    solve_quietly(A, b)  # for its imports
    _, peak = traced(lambda: solve_quietly(A, b, max_memory=budget, maxiter=1500))
    assert peak <= budget + 16 * 8 * sum(A.shape) + 150_000


def test_a_factor_that_would_fill_in_is_not_made():
    A, b = scattered(9000, 3000, 3)
    b = noisy(b, 0.05)
    result = pykacz.solve(A, b)
    assert result.method == "cgls+unit-columns"
    assert distance(result.x, lsqr(A, b, atol=1e-12, btol=1e-12)[0]) < 1e-3


def test_max_time_ends_the_making_of_a_factor():
    A = normal(np.random.default_rng(0), (6000, 1500)).cumsum(axis=1)
    solver, b = pykacz.Solver(A), normal(np.random.default_rng(1), 6000)
    result = solve_quietly(A, b, max_time=0.15)
    assert result.status == Status.MAX_TIME
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert solver.solve(b).converged


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_given_preconditioner_is_used(dtype, form, method, backend):
    A = conditioned(200, 40, 4, dtype)
    b, M = normal(np.random.default_rng(1), 200, dtype), 7 * np.linalg.inv(A.conj().T @ A)
    result = pykacz.solve(A, b, method, M=form(M), backend=backend)
    assert (result.method, result.iterations <= 4) == ("preconditioned-cgls", True)
    assert distance(result.x, minimum_norm(A, b)) < 1e-6


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_unit_columns_give_the_iterates_of_lsqr_on_them(method, backend):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (100, 20)) * np.logspace(-6, 6, 20), normal(rng, 100)
    norms = np.linalg.norm(A, axis=0)
    solver = pickle.loads(pickle.dumps(pykacz.Solver(A, method, M="columns", backend=backend)))
    assert (
        distance(solver.solve(b, rtol=0, maxiter=5).x * norms, lsqr(A / norms, b, iter_lim=5)[0])
        < 1e-10
    )
    assert solver.solve(b).iterations < 25


def test_none_and_cgls_never_precondition():
    A, b = conditioned(200, 40, 3), normal(np.random.default_rng(1), 200)
    for result in (pykacz.solve(A, b, M=None), pykacz.solve(A, b, "cgls")):
        assert result.method == "cgls"
        assert objective(A, b, result.x) <= 1.001 * objective(A, b, best_x(A, b))


@pytest.mark.parametrize(
    ("M", "method", "message"),
    [
        ("jacobi", "auto", "M must be 'auto'"),
        (np.eye(2), "auto", r"M must have shape \(3, 3\)"),
        (np.ones(3), "auto", r"M must have shape \(3, 3\)"),
        (np.full((3, 3), np.nan), "auto", "M must be finite"),
        (lambda v: v, "auto", "M must have a shape"),
        (-np.eye(3), "cgls", "M is not positive definite"),
        (1j * np.eye(3), "cgls", "M is complex"),
        (LinearOperator((3, 3), lambda v: np.nan * v, dtype=float), "auto", "M gave NaN"),
        ("columns", "grmk", "'grmk' does not support M.*'auto'"),
    ],
)
def test_a_bad_preconditioner_is_refused_by_name(M, method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pykacz.solve(np.eye(3), np.ones(3), method, M=M)
