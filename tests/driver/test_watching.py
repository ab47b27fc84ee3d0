"""A callback, a history, a progress bar or the clock leaves x with the same bits."""

import numpy as np
import pytest
from designs import blur, scan
from numpy.testing import assert_array_equal
from systems import DTYPES, GREEDY, distance, noisy, normal, solve_quietly, stored_as, uneven

import pykacz
from pykacz import GMBK, SART, Cyclic
from pykacz._driver import columns, noise_runs, run, wave_size, waves
from pykacz._engines.greedy import strategies
from pykacz._engines.sweeps import gathered
from pykacz._methods import check_method

SWEEPS = ["cyclic", Cyclic("shuffle"), "rk", SART(7), "sirt"]
METHODS = [*GREEDY, GMBK(update="average"), "skm", "quantile", *SWEEPS, "cgls"]
SHAPES = [(90, 24), (40, 40), (24, 70)]
CASES = 10


@pytest.fixture(autouse=True)
def small_systems_share_passes(monkeypatch):
    for module in (gathered, wave_size):
        monkeypatch.setattr(module, "LEAST_SECONDS_TO_SHARE", 0)


def random_case(method, seed, backend):
    """A, b and the options of a solve, from among all that the method accepts."""
    rng, kind = np.random.default_rng(seed), check_method(method)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    (m, n), dtype, k = pick(*SHAPES), pick(*DTYPES, float, float), pick(1, 2, 5, 9, 19)
    k = k if backend == "compiled" else min(k, 5)
    A, _ = uneven(m, n, dtype, density=pick(1, 0.5), spread=pick(0.3, 1.5), seed=seed)
    B = A @ normal(rng, (n, k), dtype)
    B[:, ::2] = noisy(B[:, ::2], pick(0, 0.05))
    B *= np.geomspace(1, 100, k)  # so that atol ends the columns at different iterations
    longest = {"ROW": 8 * m, "BLOCK": 60, "PASS": 60}[kind._iteration.name]
    options = dict(rng=seed, backend=backend, workers=pick(1, 2))
    options["maxiter"] = longest if backend == "compiled" else longest // 3
    options |= pick({}, {"rtol": 0}, {"rtol": 1e-2}, {"rtol": 0, "atol": 3.0})
    if method == "auto":
        options["maxiter"] = pick(longest, None if options.get("rtol", 1) else longest)
    extras = {
        "x0": (True, normal(rng, (n, k)).astype(dtype)),
        "row_weights": (True, np.arange(m) % 4),
        "damp": (kind._takes_damp, 0.5),
        "bounds": (kind._takes_bounds, pick((0, None), (-1, 1))),
        "prox": (kind._takes_prox, lambda x: 0.999 * x),
        "stop": (kind._stops_at_noise, "noise"),
        "M": (kind._needs_only_products, "columns"),
    }
    for name, (is_accepted, value) in extras.items():
        if is_accepted and rng.random() < 0.25:
            options[name] = value
    return stored_as(A, pick("dense", "csr32")), B[:, 0] if k == 1 else B, options


def watchers(every):
    yield dict(callback=lambda x: x.fill(np.nan), report_every=every)
    yield dict(history=True, report_every=every + 2, max_time=1e6)


def assert_watching_changes_nothing(A, b, method, options, watchers):
    unwatched = solve_quietly(A, b, method, **options)
    for watcher in watchers:
        watched = solve_quietly(A, b, method, **options, **watcher)
        assert_array_equal(watched.x, unwatched.x, f"{[*options]} with {[*watcher]}")
        assert (watched.status, watched.iterations) == (unwatched.status, unwatched.iterations)


def check_random_cases(method, backend):
    for seed in range(CASES if backend == "compiled" else CASES // 3):
        seed += 1000 * sum(repr(method).encode())
        A, b, options = random_case(method, seed, backend)
        every = 1 + seed % 3 if (options["maxiter"] or 0) <= 60 else 7 + seed % 30
        assert_watching_changes_nothing(A, b, method, options, watchers(every))
        if not seed % 3:
            options["x_true"] = np.ones((A.shape[1], *b.shape[1:]))
            errors = [dict(history="error", report_every=every)]
            assert_watching_changes_nothing(A, b, method, options, errors)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_a_callback_or_a_history(method, backend):
    check_random_cases(method, backend)


@pytest.mark.parametrize("method", ["auto"])
def test_a_callback_or_a_history_with_the_default(method, backend):
    check_random_cases(method, backend)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("bounds", [None, (0, None), (-50, 50)], ids=str)
@pytest.mark.parametrize(
    ("make", "size", "noise", "rtol"),
    [(blur, (80, 2), 0.01, 1e-5), (blur, (60, 3), 1e-7, 1e-6), (scan, (10, 12), 1e-3, 5e-4)],
    ids=["noisy blur", "clean blur", "scan"],
)
def test_the_default_on_blurs_and_scans(make, size, noise, rtol, bounds, k, backend):
    A, image = make(*size)
    B = noisy(A @ np.c_[image, image[::-1], image**2][:, :k], noise)
    options = dict(bounds=bounds, rtol=rtol, backend=backend)
    assert_watching_changes_nothing(A, B[:, 0] if k == 1 else B, "auto", options, watchers(k))


@pytest.mark.parametrize("method", ["grmk", "gmbk", *SWEEPS, "cgls", "auto"], ids=str)
def test_a_progress_bar_and_a_clock_that_cuts_every_slice_short(method, monkeypatch):
    pytest.importorskip("tqdm")
    for seed in range(3):
        A, b, options = random_case(method, seed, "compiled")
        unwatched = solve_quietly(A, b, method, **options)
        with monkeypatch.context() as patch:
            for module in (columns, noise_runs, run, waves):
                patch.setattr(module, "BATCH_SECONDS", 1e-6)
            watched = solve_quietly(A, b, method, progress=True, **options)
        assert_array_equal(watched.x, unwatched.x)
        assert watched.status == unwatched.status


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("method", ["cyclic", SART(3)], ids=str)
def test_steps_that_are_divided_among_threads(method, layout):
    A, _ = uneven(400, 120)
    B, steps = A @ normal(np.random.default_rng(0), (120, 7)), 500
    options = dict(rtol=0, maxiter=steps, workers=2)
    assert_watching_changes_nothing(stored_as(A, layout), B, method, options, watchers(9))


@pytest.mark.parametrize("dtype", DTYPES)
def test_dense_rows_that_are_taken_in_pairs(dtype, instructions):
    A, b = uneven(301, 157, dtype)
    for options in ({}, {"damp": 0.5}, {"prox": lambda x: 0.9 * x}):
        options |= dict(rtol=0, maxiter=700, backend="compiled")
        assert_watching_changes_nothing(A, b, "cyclic", options, watchers(5))


def test_greedy_columns_that_change_their_strategy_on_the_way():
    A = (normal(np.random.default_rng(0), (3000, 60)) * np.geomspace(1, 0.02, 60)).astype("float32")
    B, options = A @ normal(np.random.default_rng(1), (60, 4), A.dtype), dict(rng=0, maxiter=3000)
    assert_watching_changes_nothing(A, B, "grmk", options, watchers(20))


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("dtype", [np.float32, complex])
@pytest.mark.parametrize("method", ["grmk", "gmbk"])
@pytest.mark.parametrize("shape", [(120, 2400), (6000, 40)], ids=["deferred", "screened"])
def test_greedy_runs_that_are_large_enough_for_their_fast_strategies(shape, method, dtype, k):
    A, _ = uneven(*shape, dtype)
    B = A @ normal(np.random.default_rng(0), (shape[1], k), dtype)
    options = dict(rng=0, maxiter=150, backend="compiled")
    assert_watching_changes_nothing(A, B, method, options, watchers(1))


@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_a_callback_sees_the_steps_that_a_greedy_run_has_deferred(layout, monkeypatch):
    (A, b), seen, plain = uneven(120, 2400, complex), [], []
    options = dict(rng=0, rtol=0, maxiter=200, backend="compiled")
    monkeypatch.setattr(strategies, "candidates", lambda _: [strategies.FullGramStrategy])
    pykacz.solve(stored_as(A, layout), b, "grmk", callback=seen.append, **options)
    monkeypatch.setattr(strategies, "candidates", lambda _: [strategies.Strategy])
    pykacz.solve(A, b, "grmk", callback=plain.append, **options)
    assert max(map(distance, seen, plain)) < 1e-12
