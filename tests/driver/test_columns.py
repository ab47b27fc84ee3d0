"""Many right-hand sides in one call, against a call for each."""

import collections
import itertools
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator
from systems import (
    DTYPES,
    distance,
    is_single,
    minimum_norm,
    noisy,
    normal,
    residual_norm,
    solve_quietly,
    stored_as,
    traced,
    uneven,
)

import pykacz
from pykacz import RK, SART, SIRT, Cyclic, Status
from pykacz._driver import columns, run, wave_size
from pykacz._engines.base import Engine
from pykacz._engines.least_squares.bounded.projected import ProjectedEngine
from pykacz._engines.least_squares.conjugate import ConjugateEngine
from pykacz._engines.sweeps import gathered
from pykacz._kernels import fallback
from pykacz._problem.stored_matrix import StoredMatrix

M, N = 120, 40
STEPS = {"cyclic": M + 30, "rk": M + 7, "sart": 15, "sirt": 6, "cgls": 6, "auto": 6}
each_method = pytest.mark.parametrize("method", STEPS)


@pytest.fixture(autouse=True)
def passes(monkeypatch):
    """Lets small systems share their passes, and lists how many columns each kind of pass took."""
    for module in (gathered, wave_size):
        monkeypatch.setattr(module, "LEAST_SECONDS_TO_SHARE", 0)
    widths, panels = collections.defaultdict(list), StoredMatrix.panels

    class Counted:
        def __init__(self, matrix):
            self._panels = panels(matrix)

        def __getattr__(self, name):
            def counted(vectors, *arguments):
                widths[name].append(len(vectors))
                return getattr(self._panels, name)(vectors, *arguments)

            return counted

    monkeypatch.setattr(StoredMatrix, "panels", lambda matrix: Counted(matrix))
    threads = set(threading.enumerate())
    yield widths
    assert set(threading.enumerate()) <= threads


def stack(k, dtype=float, spread=0.3):
    A, _ = uneven(M, N, dtype, density=0.5, spread=spread)
    A[5] = 0
    return A, A @ normal(np.random.default_rng(1), (N, k), dtype)


def own_calls(A, B, method, **options):
    def column(value, j):
        if isinstance(value, tuple):
            return tuple(column(each, j) for each in value)
        return value[:, j] if isinstance(value, np.ndarray) and value.ndim == 2 else value

    return [
        solve_quietly(A, b, method, **{name: column(value, j) for name, value in options.items()})
        for j, b in enumerate(B.T)
    ]


def assert_like_own_calls(A, B, method, **options):
    result, own = solve_quietly(A, B, method, **options), own_calls(A, B, method, **options)
    accuracy = 1e-4 if is_single(B.dtype) else 1e-10
    for j, alone in enumerate(own):
        assert abs(result.x[:, j] - alone.x).max() <= accuracy * abs(alone.x).max(), j
    assert result.iterations == max(alone.iterations for alone in own)
    return result, own


@each_method
@pytest.mark.parametrize(
    ("dtype", "layout", "backend"),
    [
        *((dtype, layout, "compiled") for dtype in DTYPES for layout in ("dense", "csr32")),
        (np.float32, "csr32", "python"),
        (np.complex128, "dense", "python"),
    ],
)
def test_each_column_is_its_own_call(method, dtype, layout, backend, passes):
    A, B = stack(8, dtype)
    options = dict(rtol=0, maxiter=STEPS[method], rng=3, backend=backend, workers=2)
    result, _ = assert_like_own_calls(stored_as(A, layout), B, method, **options)
    assert distance(result.residual_norm, residual_norm(A, B, result.x)) < 1e-5
    main_pass = {"cyclic": "project", "rk": "project", "sart": "average"}.get(method, "normal")
    assert 8 in passes[main_pass]


LIMITS = abs(normal(np.random.default_rng(2), (N, 5)))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((name, {"damp": 0.7, "x0": LIMITS}) for name in ("cyclic", "rk", "cgls", "auto")),
        *(
            (name, {"bounds": bounds})
            for name in ("cyclic", "rk", "sirt", "sart", "auto")
            for bounds in [(0, None), (-LIMITS, 0.5)]
        ),
        *((name, {"damp": 0.7, "bounds": (0, None)}) for name in ("auto", "cyclic")),
        *(("cyclic", {"row_weights": np.arange(M) % 4, "damp": damp}) for damp in (0, 0.7)),
        (Cyclic("shuffle", 1.5), {}),
        (Cyclic([7, 3, 3, 90, *range(50)]), {"damp": 1}),
        (RK(np.arange(M), 0.5), {}),
        (SART([[4, 2], range(9, 99)], 0.5), {}),
        (SIRT(1.9), {}),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else str(value),
)
def test_options(method, options):
    (A, B), steps = stack(5), STEPS[getattr(method, "_name", method)]
    options = dict(rtol=0, maxiter=steps, rng=3, **options)
    assert_like_own_calls(stored_as(A, "csr64"), B, method, **options)


@each_method
def test_weights_a_penalty_and_a_real_x(method, passes):
    (A, B), weights = stack(5, complex), np.arange(M) % 4
    damp = 0 if method in ("sirt", "sart") else np.arange(N) / N if method == "cgls" else 0.5
    options = dict(rtol=0, maxiter=STEPS[method], rng=3, row_weights=weights, damp=damp, real=True)
    assert_like_own_calls(A, B, method, **options)
    assert 5 in map(max, passes.values())


@pytest.mark.parametrize("method", ["cyclic", "sart", "sirt"])
def test_prox_runs_one_call_at_a_time_and_may_solve(method):
    (A, B), busy = stack(5), threading.Lock()

    def prox(x):
        assert busy.acquire(blocking=False)
        try:
            return pykacz.solve(A, A @ x, "cgls", rtol=0, maxiter=3).x
        finally:
            busy.release()

    assert_like_own_calls(A, B, method, prox=prox, rtol=0, maxiter=2 * STEPS[method])


@each_method
def test_each_column_stops_by_its_own_test(method, passes):
    A, B = stack(9)
    B *= [0, 1e-250, 1e250, *10.0 ** np.arange(6)]
    atol = 1e-3
    result, own = assert_like_own_calls(A, B, method, rtol=1e-7, atol=atol, M=None, rng=3)
    assert result.status == Status.CONVERGED
    assert len({alone.iterations for alone in own}) > 3
    assert (residual_norm(A, B[:, 3:], result.x[:, 3:]) <= atol + 1e-7 * abs(B[:, 3:]).sum(0)).all()
    steps = max(passes.values(), key=sum)
    assert steps[-1] < steps[0] == 7


@each_method
def test_inconsistent_columns_beside_consistent_ones(method):
    A, B = stack(6, spread=1.2 if method == "auto" else 0.3)
    B[:, ::2] = noisy(B[:, ::2], 0.1)
    result, expected = solve_quietly(A, B, method, rtol=1e-8, rng=3), minimum_norm(A, B)
    assert distance(result.x[:, 1::2], expected[:, 1::2]) < 1e-5
    if method in ("auto", "cgls"):
        assert result.status == Status.LEAST_SQUARES
        assert distance(result.x, expected) < 1e-5
    else:
        assert result.status == Status.STALLED
        assert "3 of 6" in result.message


@pytest.mark.parametrize("weights", [None, np.arange(6000) % 4], ids=["plain", "weighted"])
def test_the_sweeps_of_auto_are_shared(weights, passes):
    A, _ = uneven(6000, 80, spread=1.5)
    X = normal(np.random.default_rng(1), (80, 8))
    result, _ = assert_like_own_calls(
        A, A @ X, "auto", rtol=1e-8, M=None, workers=2, row_weights=weights
    )
    assert (result.method, passes["project"][0]) == ("sweeps", 8)
    assert distance(result.x, X) < 1e-6


def test_columns_without_a_seed_draw_the_same_rows(passes):
    A, B = stack(4)
    assert distance(pykacz.solve(A, B, "rk", rtol=1e-9).x, minimum_norm(A, B)) < 1e-7
    assert passes["project"][0] == 4


@each_method
def test_the_clock_changes_nothing(method):
    A, B = stack(7)
    first = pykacz.solve(A, B, method, rng=3)
    for options in ({}, {"max_time": 1e3}):
        assert_array_equal(pykacz.solve(A, B, method, rng=3, **options).x, first.x)


@each_method
def test_callback_and_history_of_several_waves(method):
    (A, B), every, seen, callers = stack(19), STEPS[method] // 3, [], set()

    def callback(x):
        seen.append(x)
        callers.add(threading.current_thread())
        if len(seen) == 2:
            raise StopIteration

    options = dict(rtol=0, rng=3, report_every=every, workers=1, history=True)
    result = pykacz.solve(A, B, method, callback=callback, maxiter=10**4, **options)
    assert (result.status, callers) == (Status.STOPPED, {threading.current_thread()})
    assert_array_equal(result.x, seen[1])
    for j in (0, 18):
        own = pykacz.solve(A, B[:, j], method, maxiter=2 * every, **options)
        assert distance(result.x[:, j], own.x) < 1e-10
        assert distance(result.history.residual_norm[:, j], own.history.residual_norm) < 1e-10
        assert_array_equal(np.hstack(result.history.rows[j]), np.hstack(own.history.rows))


@pytest.mark.parametrize("max_memory", [None, 4e5])
@pytest.mark.parametrize("method", ["cyclic", "sirt", "skm"])
def test_max_time_is_shared_among_the_waves(method, max_memory, monkeypatch):
    (A, B), ticks = stack(20), itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: 1e-5 * next(ticks))
    B, options = noisy(B, 0.01), dict(rtol=0, maxiter=10**12, workers=1, max_memory=max_memory)
    result = solve_quietly(A, B, method, max_time=5e-3, **options)
    assert result.status == Status.MAX_TIME
    assert result.x.any(axis=0).all()


@each_method
def test_memory_does_not_grow_with_the_columns(method, backend, passes):
    A, _ = uneven(600, 300, density=0.1)
    A, B, budget = stored_as(A, "csr32"), normal(np.random.default_rng(0), (60, 600)).T, 2e6
    options = dict(rtol=0, maxiter=3, backend=backend, max_memory=budget)
    if method in ("cyclic", "rk"):
        options["maxiter"] = 30
    pykacz.solve(A, B[:, 0], method, **options)
    result, peak = traced(lambda: pykacz.solve(A, B, method, **options))
    assert peak < budget / 2 + 2 * result.x.nbytes
    assert 1 < max(map(max, passes.values())) < 16


def test_an_error_in_one_column_comes_through():
    A, B = stack(6)
    B[:, 4] *= 1e-300
    with pytest.raises(ValueError, match="too large beside b"):
        pykacz.solve(A, B, "cgls", x0=np.full(N, 1e100))


@each_method
def test_no_thread_is_started(method, monkeypatch, passes):
    monkeypatch.setattr(threading.Thread, "start", None)
    assert_like_own_calls(*stack(5), method, rtol=0, maxiter=STEPS[method], rng=3)
    assert 5 in map(max, passes.values())


def test_the_callers_functions_run_on_the_callers_thread():
    (A, B), callers = stack(5), set()

    def identity(x):
        callers.add(threading.current_thread())
        return x

    M = LinearOperator((N, N), identity, dtype=float)
    penalty = LinearOperator((N, N), identity, identity, dtype=float)
    assert_like_own_calls(A, B, "cgls", M=M, damp=penalty, rtol=0, maxiter=6)
    assert_like_own_calls(A, B, "sirt", prox=identity, rtol=0, maxiter=6)
    assert callers == {threading.current_thread()}


@pytest.mark.parametrize("k", [1, 5])
def test_stop_iteration_from_prox_comes_through(k):
    with pytest.raises(StopIteration):
        pykacz.solve(*stack(k), "sirt", prox=lambda x: next(iter(())))


@pytest.mark.parametrize(
    "options",
    [{}, {"x0": LIMITS}, {"damp": 0.7}, {"row_weights": np.arange(M) % 4}, {"history": True}],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("method", ["cgls", "auto"])
def test_set_up_and_checks_take_no_pass_of_their_own(method, options, monkeypatch):
    (A, B), single = stack(5), []
    for name in ("residual", "normal", "adjoint"):
        monkeypatch.setattr(fallback.Matrix, name, lambda *arguments: single.append(1))
    bounds = (-0.5, 0.5) if method == "auto" else None
    pykacz.solve(A, B, method, bounds=bounds, rtol=0, maxiter=1, backend="python", **options)
    assert not single


@pytest.mark.parametrize("method", ["cgls", "auto", "sirt", "cyclic"])
def test_stopping_at_noise_shares_passes(method, passes):
    A = stored_as(pykacz.problems.tomography(16, 24).A, "csr32")
    b = A @ pykacz.problems.tomography(16, 24).phantom.ravel()
    B = np.column_stack([noisy(b, 0.05, seed) for seed in range(4)])
    result, own = solve_quietly(A, B, method, stop="noise"), own_calls(A, B, method, stop="noise")
    assert {result.status} == {alone.status for alone in own}
    # Conjugate gradients magnify the difference in rounding between a panel and a vector.
    assert distance(result.x, np.column_stack([alone.x for alone in own])) < 1e-2
    assert passes["normal"].count(4) > 20


@pytest.mark.parametrize("generator", [np.random.PCG64, np.random.MT19937])
def test_shared_draws_leave_the_generator_as_one_column_would(generator):
    (A, B), rngs = stack(4), [np.random.Generator(generator(5)) for _ in range(2)]
    together = pykacz.solve(A, B, "rk", rtol=0, maxiter=300, rng=rngs[0])
    alone = pykacz.solve(A, B[:, 3], "rk", rtol=0, maxiter=300, rng=rngs[1])
    assert distance(together.x[:, 3], alone.x) < 1e-10
    assert rngs[0].random() == rngs[1].random()


class TwoLegs(Engine):
    """Hands three iterations to conjugate gradients, and the rest to the projected iteration."""

    name = "two-legs"

    def __init__(self, system, goal):
        self._system, self._goal, self._left = system, goal, 3
        self._leaf = ConjugateEngine(system, goal, system.start())

    def next_batch(self, count):
        return self._leaf, min(count, self._left or count)

    def end_batch(self, done, reason):
        if 0 < self._left == done:
            self._leaf = ProjectedEngine(self._system, self._goal, self.solution())
        self._left = max(self._left - done, 0)
        return reason

    def solution(self):
        return self._leaf.solution()


def test_an_engine_that_only_hands_out_legs(monkeypatch, passes):
    (A, B), goals = stack(5), []
    options = dict(rtol=0, bounds=(-1e9, 1e9), M=None)
    first = pykacz.solve(A, B, "cgls", rtol=0, maxiter=3).x
    expected = pykacz.solve(A, B, "cgls", rtol=0, maxiter=4, x0=first).x
    monkeypatch.setattr(pykacz.Auto, "_engine", lambda _, s, g: goals.append(g) or TwoLegs(s, g))
    passes.clear()
    assert distance(pykacz.solve(A, B, maxiter=7, **options).x, expected) < 1e-10
    assert passes["normal"] == [5] * 7
    pykacz.solve(A, B, maxiter=7, max_time=1e6, callback=id, **options)
    (reserved,) = {goal.reserved_memory for goal in goals}
    assert (goals[0].columns, reserved > B.nbytes) == (5, True)
    pykacz.solve(A, B[:, 0], maxiter=7, **options)
    assert (goals[-1].columns, goals[-1].reserved_memory) == (1, 0)


@pytest.mark.parametrize("start", ["zero", "shared", "own"])
@pytest.mark.parametrize(("dtype", "scale"), [(float, 1), (float, 1e200), (complex, 1)])
def test_columns_that_max_time_leaves_no_time_for_get_no_run(
    dtype, start, scale, backend, monkeypatch
):
    (A, B), runs, make = stack(300, dtype), [], run.Run.__init__
    monkeypatch.setattr(run.Run, "__init__", lambda *arguments: runs.append(make(*arguments)))
    monkeypatch.setattr(columns, "_SECONDS_OF_GRACE", 0)
    X0, x_true = normal(np.random.default_rng(3), (N, 300)), np.ones(N)
    options = {"zero": {}, "shared": {"bounds": (0.5, 1)}, "own": {"x0": X0}}[start]
    options |= dict(max_time=0, history=True, x_true=x_true, backend=backend, workers=1)
    result = solve_quietly(scale * A, scale * B, **options)
    expected = {"zero": 0 * X0, "shared": 0 * X0 + 0.5, "own": X0}[start]
    assert len(runs) <= 16
    assert (result.status, result.iterations) == (Status.MAX_TIME, 0)
    assert "300 of 300" in result.message
    assert_array_equal(result.x, expected)
    assert distance(result.residual_norm / scale, residual_norm(A, B, expected)) < 1e-12
    assert_array_equal(result.history.residual_norm, [result.residual_norm])
    errors = np.linalg.norm(expected - x_true[:, None], axis=0)
    assert distance(result.history.error_norm[0], errors) < 1e-12


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("method", ["cyclic", "sart", "sirt"])
def test_ctrl_c(method):
    A, B = stack(6)
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            pykacz.solve(A, noisy(B, 0.1), method, rtol=0, maxiter=10**12)
    finally:
        timer.join()
        signal.signal(signal.SIGINT, handler)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_the_callback_forks_finishes_the_solve():
    (A, B), children, is_right = stack(6), [], False

    def fork_once(x):
        if not children:
            children.append(os.fork())
            signal.alarm(0 if children[0] else 60)

    try:
        is_right = pykacz.solve(A, B, "cgls", callback=fork_once).converged
    finally:
        if children == [0]:
            os._exit(not is_right)
    assert is_right
    assert os.waitpid(children[0], 0)[1] == 0
