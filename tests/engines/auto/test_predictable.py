"""What auto does follows from the problem alone, and nothing of it outlives the call."""

import functools
import gc
import os
import subprocess
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from designs import blur, differences, indicators, interpolator, laplacian, scan
from numpy.linalg import norm
from numpy.random import default_rng
from numpy.testing import assert_array_equal
from optimum import best_x, objective
from scipy import sparse
from scipy.sparse.linalg import lsmr, lsqr, spsolve
from systems import dense, distance, noisy, solve_quietly, stored_as, traced, with_spectrum

import pykacz
from pykacz import Status
from pykacz._driver.run import Run
from pykacz._problem.deadline import Deadline
from pykacz._problem.factors.recipes import Recipe

each_layout = pytest.mark.parametrize("layout", ["dense", "csr32"])
IMAGES = {
    "narrow blur": lambda: blur(150, 1.5),
    "wide blur": lambda: blur(200, 4),
    "few angles": lambda: scan(16, 10),
    "many angles": lambda: scan(16, 30),
}


@pytest.fixture
def solve(backend):
    return functools.partial(pykacz.solve, backend=backend)


@pytest.fixture
def factors(monkeypatch):
    """Weak references to the factors that are built."""
    built, build = [], Recipe._build

    def noting(*args):
        if factor := build(*args):
            built.append(weakref.ref(factor))
        return factor

    monkeypatch.setattr(Recipe, "_build", noting)
    return built


def hard(m, n):
    """A dense matrix that is too ill-conditioned for iterating."""
    return with_spectrum(m, n, np.geomspace(1, 1e-4, n))[0]


FACTORED = {
    "grid": lambda: laplacian(40),
    "skew grid": lambda: laplacian(40) + 1e-3 * sparse.eye_array(1600, k=1),
    "interpolation": lambda: interpolator(3000, 100),
    "square": lambda: hard(200, 200),
    "tall": lambda: hard(400, 100),
}


def assert_is_least(result, A, b, x):
    assert result.converged
    assert norm(b - A @ result.x) <= 1.001 * norm(b - A @ x)


def assert_took(result, routes, most_iterations):
    assert result.plan[-1].name in routes, result.plan
    assert result.iterations <= most_iterations, result.plan


@pytest.mark.parametrize(("m", "n", "k"), [(100, 8, 200), (40, 15, 30)])
@each_layout
def test_watching_does_not_change_an_unmixing(m, n, k, layout, solve):
    rng = default_rng(k)
    A = rng.random((m, n))
    B = A @ rng.normal(size=(n, k)) + rng.random((m, k))
    run = functools.partial(solve, stored_as(A, layout), B, bounds=(0, None))
    unwatched = run()
    assert_is_least(unwatched, A, B, np.array([best_x(A, b, 0, (0, np.inf)) for b in B.T]).T)
    for watcher in ({"callback": lambda x: None}, {"history": True}):
        assert_array_equal(run(**watcher).x, unwatched.x)


@each_layout
@pytest.mark.parametrize(("m", "n", "maxiter"), [(500, 40, 1000), (300, 60, 200), (900, 35, 5000)])
def test_a_generous_maxiter_does_not_spoil_a_regression(m, n, maxiter, layout, solve):
    rng = default_rng(m)
    A = np.exp(rng.normal(0, 0.3, (m, n))) * np.geomspace(1e-3, 1e6, n)
    b = A @ (rng.normal(size=n) / A.mean(axis=0)) + rng.normal(0, 0.1, m)
    assert_is_least(solve(stored_as(A, layout), b, maxiter=maxiter), A, b, best_x(A, b))


@each_layout
@pytest.mark.parametrize(("m", "n", "width"), [(100, 22, 0.15), (150, 40, 0.1), (80, 12, 0.3)])
def test_a_used_solver_answers_as_a_new_one(m, n, width, layout, backend):
    rng = default_rng(n)
    A = np.exp(-(np.subtract.outer(np.linspace(0, 1, m), rng.random(n)) ** 2) / width**2)
    b = A @ np.maximum(rng.normal(size=n), 0)
    used, new = (pykacz.Solver(stored_as(A, layout), backend=backend) for _ in range(2))
    solve_ignoring_failure(used, rng.normal(size=m))
    result = used.solve(b)
    assert result.converged
    assert distance(result.x, new.solve(b).x) < 0.01


@pytest.mark.parametrize(("rtol", "route"), [(0.1, "cgls"), (1e-10, "cholesky")])
def test_a_kept_factor_comes_first_only_if_the_tolerance_fixes_x(rtol, route):
    """The condition number is 10⁴, so rtol=0.1 leaves x free to differ between the routes."""
    A, b = with_spectrum(600, 400, np.geomspace(1, 1e-4, 400))
    used, new = (pykacz.Solver(A, workers=2, backend="compiled") for _ in range(2))
    assert used.solve(b, rtol=1e-10).method == "cgls+cholesky"
    result = used.solve(b, rtol=rtol)
    assert result.method == route
    assert norm(b - A @ result.x) <= rtol * norm(b)
    assert distance(result.x, new.solve(b, rtol=rtol).x) < 1e-3


def solve_ignoring_failure(solver, b):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pykacz.ConvergenceWarning)
        solver.solve(b)


@each_layout
@pytest.mark.parametrize(("points", "terms"), [(21, 6), (40, 5), (15, 7)])
def test_an_exact_polynomial_gets_its_digits(points, terms, layout, solve):
    A = np.arange(float(points))[:, None] ** np.arange(terms)
    result = solve(stored_as(A, layout), A @ np.ones(terms))
    assert distance(result.x, np.ones(terms)) < 1e-6
    assert result.iterations == 1


def on_unit_columns(A, b):
    """The solution by lsmr, and its iterations."""
    lengths = np.sqrt(np.maximum((A * A).sum(axis=0), 1e-300))
    x, _, count, *_ = lsmr(A @ sparse.diags_array(1 / lengths), b, atol=1e-10, btol=1e-10)
    return x / lengths, count


@pytest.mark.parametrize(("m", "moving"), [(20_000, 0.2), (40_000, 0.05)])
def test_a_panel_with_covariates(m, moving, solve):
    rng, people, places = default_rng(m), m // 8, m // 80
    person = np.arange(m) % people
    home = rng.integers(places, size=people)[person]
    place = np.where(rng.random(m) < moving, rng.integers(places, size=m), home)
    age = rng.uniform(20, 65, m)
    covariates = sparse.csr_array(np.c_[age, age**2, rng.lognormal(10, 1, m)])
    A = sparse.hstack([covariates, indicators(person, people), indicators(place, places)], "csr")
    b = A @ np.r_[0.04, -4e-4, 2e-6, rng.normal(size=people + places)] + rng.normal(size=m)
    result, (x, count) = solve(A, b), on_unit_columns(A, b)
    assert_is_least(result, A, b, x)
    assert_took(result, ("sparse-cholesky", "unit-columns"), 4 * count)


@pytest.mark.parametrize(("m", "n", "words"), [(15_000, 2000, 6), (8000, 1500, 10)])
def test_word_counts_beside_an_income(m, n, words, solve):
    rng = default_rng(n)
    counts = sum(indicators(rng.integers(n, size=m), n) for _ in range(words))
    A = sparse.hstack([counts, sparse.csr_array(np.c_[np.ones(m), rng.lognormal(10, 1, m)])], "csr")
    b = A @ np.r_[rng.normal(size=n + 1), 2e-5] + rng.normal(size=m)
    # The costs, and with them the iterations before a factor, depend on the number of workers.
    result, (x, count) = solve(A, b, workers=2), on_unit_columns(A, b)
    assert_is_least(result, A, b, x)
    assert "unit-columns" in result.method
    # The first run on unit columns finds the fit. A longer one then brings x to the least norm.
    fitting = next(stage for stage in result.plan if stage.name == "unit-columns")
    assert fitting.iterations <= 5 * count, result.plan
    assert result.iterations <= 15 * count, result.plan


@pytest.mark.parametrize(("n", "wind"), [(60_000, 0.0), (20_000, 1e-4)])
def test_a_long_tridiagonal_matrix_is_factored_soon(n, wind, solve):
    A = sparse.diags_array(
        [-1 - wind, 2.0, wind - 1], offsets=[-1, 0, 1], shape=(n, n), format="csr"
    )
    result = solve(A, np.ones(n))
    assert distance(result.x, spsolve(A, np.ones(n))) < 1e-6
    assert_took(result, ("sparse-lu",), 120)


@pytest.mark.parametrize(("n", "repeats"), [(8000, 2), (20_000, 3)])
def test_one_dense_row_does_not_fill_the_factor(n, repeats, solve):
    rises = default_rng(n).normal(size=(repeats, n - 1))
    A = sparse.vstack([*[differences(n)] * repeats, sparse.csr_array(np.ones((1, n)))], "csr")
    heights = np.r_[0, rises.mean(axis=0).cumsum()]
    result = solve(A, np.r_[rises.ravel(), 0])
    assert distance(result.x, heights - heights.mean()) < 1e-4
    assert_took(result, ("sparse-cholesky",), 100)


@pytest.mark.parametrize(("n", "columns"), [(40_000, 1), (15_000, 3)])
def test_a_few_dense_columns_do_not_slow_the_ordering(n, columns, solve):
    S, rng = interpolator(n, 150), default_rng(n)
    C, b = rng.normal(0, 0.01, (S.shape[0], columns)), rng.normal(size=S.shape[0])
    result = solve(sparse.hstack([S, sparse.csr_array(C)], "csr"), b)
    left = np.c_[C, b] - S @ spsolve(sparse.csc_array(S.T @ S), S.T @ np.c_[C, b])
    least = np.linalg.lstsq(left[:, :-1], left[:, -1], None)[1][0] ** 0.5
    assert result.residual_norm <= 1.001 * least
    assert_took(result, ("sparse-cholesky", "sparse-lu"), 100)


@each_layout
@pytest.mark.parametrize(("m", "n", "k"), [(7, 7, 20_000), (30, 5, 50_000), (4, 9, 10_000)])
def test_a_column_for_each_pixel_shares_one_factor(m, n, k, layout, solve, factors):
    rng = default_rng(m)
    A, B = rng.random((m, n)), rng.random((m, k))
    result = solve(stored_as(A, layout), B)
    assert distance(result.x, np.linalg.pinv(A) @ B) < 1e-8
    assert (result.iterations, len(factors)) == (1, 1)


@pytest.mark.parametrize("options", [{}, {"M": None}, {"bounds": (0, None)}], ids=str)
def test_max_time_ends_many_columns_without_a_run_for_each(options, backend, monkeypatch):
    runs, begin = [], Run.__init__
    monkeypatch.setattr(Run, "__init__", lambda *args: runs.append(1) or begin(*args))
    A, B = hard(30, 5), default_rng(1).normal(size=(30, 50_000))
    result = solve_quietly(A, B, max_time=0, backend=backend, **options)
    assert result.status == Status.MAX_TIME
    assert len(runs) < 10_000
    assert distance(result.residual_norm, norm(B - A @ result.x, axis=0)) < 1e-12


@pytest.mark.parametrize("name", FACTORED)
def test_no_thread_is_started_even_if_the_time_runs_out_in_a_factor(name, backend, monkeypatch):
    A, started, looks = FACTORED[name](), [], []
    b, build = default_rng(0).random(A.shape[0]), Recipe._build
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(thread))

    def late(recipe, problem, deadline, *rest):
        looks.append(threading.current_thread())
        return build(recipe, problem, Deadline(0), *rest)

    solver = pykacz.Solver(A, backend=backend)
    with monkeypatch.context() as patch:
        patch.setattr(Recipe, "_build", late)
        solve_ignoring_failure(solver, b)
    assert set(looks) == {threading.current_thread()}
    assert solver.solve(b).converged
    assert not started


@pytest.mark.parametrize("name", FACTORED)
def test_factors_are_freed_without_the_garbage_collector(name, backend, factors):
    A = FACTORED[name]()
    B = default_rng(0).normal(size=(A.shape[0], 3))
    gc.disable()
    try:
        results = [pykacz.solve(A, b, backend=backend, history=True) for b in (B[:, 0], B)]
        solver = pykacz.Solver(A, backend=backend)
        results.append(solver.solve(B[:, 0], callback=lambda x: None))
        assert any(factor() for factor in factors)
        del solver
        assert not any(factor() for factor in factors)
    finally:
        gc.enable()


@pytest.mark.parametrize("name", FACTORED)
def test_another_thread_gets_the_same_bits(name, solve):
    A = FACTORED[name]()
    b = default_rng(0).random(A.shape[0])
    with ThreadPoolExecutor(1) as pool:
        assert_array_equal(pool.submit(solve, A, b).result().x, solve(A, b).x)


@pytest.mark.parametrize("name", ["grid", "square"])
def test_max_time_holds_while_another_thread_makes_the_factor(name, backend, monkeypatch):
    A, build = FACTORED[name](), Recipe._build
    b, solver = default_rng(0).random(A.shape[0]), pykacz.Solver(A, backend=backend)
    has_begun, may_go_on = threading.Event(), threading.Event()

    def held_up(*args):
        has_begun.set()
        assert may_go_on.wait(20)
        return build(*args)

    monkeypatch.setattr(Recipe, "_build", held_up)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(solver.solve, b)
        try:
            assert has_begun.wait(20)
            with pytest.warns(pykacz.ConvergenceWarning, match="max_time"):
                solver.solve(b, max_time=0.1)
            assert not first.done()
        finally:
            may_go_on.set()
        assert distance(first.result().x, np.linalg.solve(dense(A), b)) < 1e-8


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_a_fork_and_after_the_main_thread_has_ended(backend):
    program = f"""
import os, signal, threading, numpy as np, pykacz
from designs import laplacian
matrices = laplacian(50), np.random.default_rng(0).normal(size=(300, 200)).cumsum(axis=1)
kept = [pykacz.Solver(A, backend={backend!r}, workers=2) for A in matrices]
def report(where):
    new = [pykacz.Solver(A, backend={backend!r}, workers=2) for A in matrices]
    pairs = zip(kept + new, 2 * matrices)
    results = [solver.solve(A @ np.ones(A.shape[1]), rtol=1e-10) for solver, A in pairs]
    print(where, all(np.allclose(result.x, 1) for result in results), flush=True)
report("parent")
if not (child := os.fork()):
    signal.alarm(60)
    report("child")
    os._exit(0)
os.waitpid(child, 0)
threading.Thread(target=lambda: threading.main_thread().join() or report("late")).start()
"""
    # A BLAS with threads of its own need not survive a fork.
    own = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | own, capture_output=True, timeout=120
    )
    assert done.stdout.split() == b"parent True child True late True".split(), done.stderr.decode()


@pytest.mark.parametrize("budget", [1e6, 4e6, 1.2e7])
def test_one_max_memory_covers_the_columns_and_the_factor(budget):
    A = default_rng(0).normal(size=(1000, 400)) * np.geomspace(1, 4, 400)
    B = A @ default_rng(1).normal(size=(400, 48))
    result, peak = traced(lambda: pykacz.solve(A, B, max_memory=budget, backend="compiled"))
    assert result.converged
    # The copy of b, x, and the vectors of one run are not counted.
    assert peak <= budget + B.nbytes + result.x.nbytes + 40 * B[:, 0].nbytes


def lsqr_at(A, b, residual_norm):
    """The first iterate of lsqr with that residual, or None if it is too slow to get there."""
    x, why, *_ = lsqr(A, b, atol=0, btol=residual_norm / norm(b), conlim=0, iter_lim=3000)
    return x if why == 1 else None


@pytest.mark.parametrize("rtol", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("name", IMAGES)
def test_at_most_twice_the_error_of_lsqr_at_the_same_residual(name, rtol, solve):
    A, image = IMAGES[name]()
    for noise in (0.7 * rtol, 0.1 * rtol):
        b = noisy(A @ image, noise)
        result = solve(A, b, rtol=rtol)
        assert result.status == Status.CONVERGED
        peer = lsqr_at(A, b, max(result.residual_norm, 1e-3 * rtol * norm(b)))
        # Where lsqr cannot get there, the x of least norm with that residual is what it heads for.
        peer = smoothest_at(A, b, result.residual_norm) if peer is None else peer
        assert distance(result.x, image) <= 2 * distance(peer, image), result.plan


def smoothest_at(A, b, residual_norm):
    U, values, Vt = np.linalg.svd(dense(A), full_matrices=False)
    for damp in np.geomspace(values[0], 1e-14 * values[0], 300):
        x = (values / (values**2 + damp**2) * (b @ U)) @ Vt
        if objective(A, b, x) <= residual_norm:
            break
    return x


@pytest.mark.parametrize("name", IMAGES)
def test_the_first_iterates_on_an_image_are_plain(name, backend):
    A, image = IMAGES[name]()
    b, seen = noisy(A @ image, 0.01), []
    solve_quietly(A, b, callback=seen.append, backend=backend)
    for count in (1, 3, 8):
        plain = lsqr(A, b, iter_lim=count)[0]
        assert distance(seen[count - 1], plain) < 1e-6
        assert distance(solve_quietly(A, b, maxiter=count, backend=backend).x, plain) < 1e-6
