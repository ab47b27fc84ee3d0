"""Threads, fork, Ctrl-C and long-lived processes."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from systems import distance, noisy, scattered, solve_quietly, stored_as, uneven, with_spectrum

import pykacz

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")
# Large enough for a pass over A to be shared among threads.
LARGE = {
    "tall": lambda: uneven(3001, 301, spread=0.1),
    "wide": lambda: uneven(203, 4001, complex, spread=0.1),
    "single": lambda: uneven(3001, 301, np.float32, spread=0.1),
    "sparse": lambda: scattered(3001, 30_001, 90),
}


@pytest.mark.parametrize("name", LARGE)
def test_workers_change_only_rounding_and_the_same_workers_not_even_that(name):
    A, b = LARGE[name]()
    for method in ("cgls", "grmk", pykacz.GMBK(update="average")):
        options = dict(rtol=0, maxiter=4, rng=0, max_memory=0, backend="compiled")
        one, three, again, many = (
            pykacz.solve(A, b, method, workers=workers, **options) for workers in (1, 3, 3, 1000)
        )
        assert three.x.tobytes() == again.x.tobytes()
        for result in (three, many):
            assert distance(result.x, one.x) < 1000 * np.finfo(b.dtype).eps
            assert result.residual_norm == pytest.approx(one.residual_norm, rel=1e-2)


@pytest.mark.parametrize("name", LARGE)
def test_auto_gives_the_same_bits_for_the_same_workers(name):
    A, b = LARGE[name]()
    first, second = (pykacz.solve(A, b, workers=3, backend="compiled").x for _ in range(2))
    assert first.tobytes() == second.tobytes()
    assert distance(A @ first, b) < 1.1e-5


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize(
    ("method", "max_memory"),
    [("auto", None), ("grmk", None), ("grmk", 2e6), ("gmbk", None), ("rk", None)],
)
def test_threads_share_a_solver(method, max_memory, layout):
    A, _ = uneven(2000, 150, spread=0.1, density=1 if layout == "dense" else 0.05)
    options = dict(workers=2, max_memory=max_memory, backend="compiled")
    solver = pykacz.Solver(stored_as(A, layout), method, **options)
    X, together = np.random.default_rng(0).standard_normal((4, 150)), threading.Barrier(4)

    def solve(x):
        together.wait()
        return solver.solve(A @ x, rtol=1e-8, rng=0)

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solve, X))
    for x, result in zip(X, results, strict=True):
        assert distance(result.x, x) < 1e-6
        assert result.iterations == solver.solve(A @ x, rtol=1e-8, rng=0).iterations


def test_threads_share_a_generator(backend):
    (A, b), rng = uneven(200, 40), np.random.default_rng(0)
    solver = pykacz.Solver(A, "rk", backend=backend)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: solver.solve(b, rtol=0, maxiter=500, rng=rng), range(4)))
    assert rng.random() == np.random.default_rng(0).random(2001)[-1]


@posix_only
def test_fork_while_other_threads_solve():
    program = """
import os, signal, threading, numpy as np, pykacz
from pykacz._engines.greedy import strategies
A = np.random.default_rng(0).standard_normal((2000, 300))
b = A @ np.ones(300)
def keep_solving(solver):
    while not over.is_set():
        solver.solve(b)
for strategy in (strategies.Strategy, strategies.FullGramStrategy, strategies.CachedGramStrategy):
    strategies.candidates = lambda operator: [strategy]
    method = "cgls" if strategy is strategies.Strategy else "grmk"
    solver = pykacz.Solver(A, method, workers=3, backend="compiled")
    over, expected = threading.Event(), solver.solve(b, rng=0).x
    thread = threading.Thread(target=keep_solving, args=(solver,), daemon=True)
    thread.start()
    for _ in range(3):
        over.wait(0.02)
        if not (child := os.fork()):
            signal.alarm(10)
            os._exit(not np.allclose(solver.solve(b, rng=0).x, expected, rtol=1e-12))
        assert os.waitpid(child, 0)[1] == 0, f"the child failed with {strategy}"
    over.set()
    thread.join()
"""
    # A BLAS with threads of its own need not survive a fork.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, timeout=200
    )
    assert done.returncode == 0, done.stderr.decode()


@posix_only
@pytest.mark.parametrize(
    ("method", "columns"),
    [*((name, 1) for name in ("grmk", "gmbk", "cyclic", "quantile", "cgls", "auto")), ("auto", 3)],
)
def test_ctrl_c_comes_through_and_leaves_the_solver_usable(method, columns, backend):
    A, b = with_spectrum(600, 200, np.geomspace(1, 1e-14, 200))
    B = np.tile(noisy(b, 1e-3)[:, None], columns)
    solver = pykacz.Solver(A, method, workers=2, backend=backend)
    before, sent = solver.solve(b, rtol=0, maxiter=5, rng=0).x, []

    def press():
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.05, press)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            solver.solve(B, rtol=0, maxiter=10**12, max_time=30)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    # Processor time, which a busy machine does not stretch.
    assert time.process_time() - sent[0] < 0.5 * os.cpu_count()
    assert distance(solver.solve(b, rtol=0, maxiter=5, rng=0).x, before) < 1e-10


def resident_bytes():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def mixed_solves():
    """Endless small solves, through every engine, on new and kept solvers."""
    A, b = uneven(12, 6, spread=0.1)
    csr = stored_as(A, "csr32")
    methods = ["auto", "grmk", pykacz.GMBK(xi=0.01), "cyclic", "rk"]
    solvers = [pykacz.Solver(csr, method, backend="compiled") for method in methods]
    while True:
        for method, solver in zip(methods, solvers, strict=True):
            yield pykacz.solve(A, b, method, rtol=0, maxiter=2, backend="compiled")
            yield from (solver.solve(b, rtol=0, maxiter=2) for _ in range(3))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="freed memory is held back")
def test_no_memory_growth_over_ten_thousand_solves():
    solves = mixed_solves()

    def usage_after(count):
        for _ in range(count):
            next(solves)
        gc.collect()
        return np.array([sys.getallocatedblocks(), resident_bytes()])

    before = usage_after(500)
    blocks, resident = usage_after(10_000) - before
    assert blocks < 500
    assert resident < 1e6


@pytest.mark.parametrize("method", ["auto", "grmk", "gmbk", "cyclic"])
def test_a_solve_frees_its_memory_without_the_cycle_collector(method, backend):
    A, b = uneven(5000, 20)
    solve_quietly(A, b, method, maxiter=20, backend=backend)
    gc.disable()
    tracemalloc.start()
    try:
        solve_quietly(A, b, method, maxiter=20, backend=backend)
        assert tracemalloc.get_traced_memory()[0] < b.nbytes / 2
    finally:
        tracemalloc.stop()
        gc.enable()
