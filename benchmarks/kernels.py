"""The sections on the compiled loops: against PyAMG's, on two threads, and against the memory."""

import functools

import numpy as np
from pyamg.gallery import poisson
from pyamg.relaxation.relaxation import gauss_seidel_ne
from scipy import sparse

import pykacz
from pykacz._kernels.stored import Stored
from pykacz._support.machine import usable_cores

from . import cases, contenders
from .cells import duration, figure, times
from .measure import Contender
from .report import markdown_table

_SWEEPS = 20


def cyclic(bench):
    """`cyclic` against PyAMG's gauss_seidel_ne"""
    side, m = bench.size(500), bench.size(100_000)
    square = [
        cases.Case(
            f"Poisson, {side}² grid",
            lambda: cases.consistent(sparse.csr_array(poisson((side, side), format="csr"))),
        ),
        cases.Case(
            f"sparse {m}×{m}, 10 a row", lambda: cases.consistent(cases.random_rows(m, m, 10))
        ),
    ]
    rows = []
    for name, system in cases.built(bench, square):
        A, b = system.A, system.b
        pyamg = functools.partial(_pyamg_sweeps, A, b)
        entrants = [
            contenders.ours(system, "cyclic", rtol=0, maxiter=_SWEEPS * len(b)),
            Contender("PyAMG", pyamg),
            Contender("PyAMG given norms", functools.partial(pyamg, 1 / (A * A).sum(axis=1))),
        ]
        results = bench.compare(name, functools.partial(_agree, pyamg()), entrants)
        ours, peer, helped = (each.seconds / _SWEEPS for each in results)
        rows.append(
            [
                *(name, duration(ours), duration(peer), duration(helped)),
                times(helped / ours),
            ]
        )
    header = ["problem", "pykacz, a sweep", "PyAMG", "PyAMG given the row norms"]
    return markdown_table([*header, "ratio"], rows)


def _pyamg_sweeps(A, b, inverse_weights=None):
    x = np.zeros(A.shape[1])
    gauss_seidel_ne(A, x, b, iterations=_SWEEPS, Dinv=inverse_weights)
    return x


def _agree(expected, found):
    return np.linalg.norm(found - expected) <= 1e-9 * np.linalg.norm(expected)


def threads(bench):
    """one thread against two"""
    runs = [
        (cases.gaussian(bench, 5000, 1000), ("auto", "cgls", "grmk", "gmbk")),
        (cases.gaussian(bench, 1000, 5000), ("auto",)),
        (cases.large_sparse(bench), ("auto", "cgls")),
        (cases.gaussian(bench, 200, 50), ("auto", "grmk")),
    ]
    rows = []
    for case, methods in runs:
        if not bench.wants(case.name):
            continue
        system = case.build()
        for method in methods:
            entrants = [
                Contender(
                    f"{method} on {count} threads",
                    contenders.ours(system, method, workers=count).run,
                    blas_threads=count,
                )
                for count in (1, 2)
            ]
            results = bench.compare(f"{case.name}, {method}", system.is_solved_by, entrants)
            one, two = (each.seconds for each in results)
            rows.append([case.name, method, duration(one), duration(two), times(one / two)])
    return markdown_table(["problem", "method", "one thread", "two threads", "gain"], rows)


def bandwidth(bench):
    """each kernel's share of the measured memory bandwidth"""
    counts = sorted({1, usable_cores()})
    dense = cases.gaussian(bench, 50_000, 1000).build().A
    limits = [_read_bandwidth(bench, dense, count) for count in counts]
    short_rows = cases.random_rows(bench.size(bench.size(2_500_000)), bench.size(50_000), 10)
    storage = {
        "dense {}×{}".format(*dense.shape): Stored(dense, None, None, dense.shape),
        "CSR {}×{}, 10 a row".format(*short_rows.shape): Stored.from_csr(short_rows),
    }
    first, labels = next(iter(storage)), list(filter(bench.wants, storage))
    rates = {"NumPy's fastest read": {first: limits}}
    for label in labels:
        for kernel, found in _pass_rates(bench, label, storage[label], counts):
            rates.setdefault(kernel, {})[label] = found
    rates |= {kernel: {first: found} for kernel, found in _gram_step_rate(bench)}

    def cell(found):
        pairs = zip(found, limits, strict=False)  # a serial kernel has only one
        return " / ".join(f"{figure(rate / 1e9)} GB/s, {rate / limit:.0%}" for rate, limit in pairs)

    rows = [
        [kernel, *(cell(by_label.get(label, [])) for label in storage)]
        for kernel, by_label in rates.items()
    ]
    return markdown_table([f"threads: {' / '.join(map(str, counts))}", *storage], rows)


def _read_bandwidth(bench, A, count):
    """The best rate at which BLAS or NumPy gets through A."""
    flat, x, y = A.ravel(), np.ones(A.shape[1]), np.ones(A.shape[0])
    reads = {"dot": lambda: flat @ flat, "Ax": lambda: A @ x, "yA": lambda: y @ A, "max": flat.max}
    entrants = [Contender(name, read, blas_threads=count) for name, read in reads.items()]
    results = bench.compare(f"memory, threads: {count}", lambda v: np.isfinite(v).all(), entrants)
    return A.nbytes / min(each.seconds for each in results)


def _pass_rates(bench, label, stored, counts):
    """Bytes a second, counting A and the vectors of length m; those of length n stay in cache."""
    from pykacz._kernels.compiled import Matrix

    A, (m, n) = stored.as_array(), stored.shape
    rng = np.random.default_rng(cases.SEED)
    x, y, r, total = rng.standard_normal(n), rng.standard_normal(m), np.empty(m), np.empty(n)
    b, all_rows = A @ x, np.array([[0, m]], np.intp)

    def residual(matrix):
        matrix.residual(x, y, r)
        return r

    def adjoint(matrix):
        matrix.adjoint(y, total)
        return total

    def normal(matrix):
        matrix.normal(x, y, r, total)
        return total

    def sweep(matrix):
        iterate = np.zeros(n)
        matrix.sweep(iterate, b, all_rows, None, None)
        return iterate

    def agrees_with(expected):
        return functools.partial(_agree, expected)

    def nears_solution(iterate):
        return np.linalg.norm(iterate - x) < 0.5 * np.linalg.norm(x)

    kernels = [
        ("row norms", Matrix.weights, agrees_with((A * A).sum(axis=1)), counts),
        ("b − Ax", residual, agrees_with(y - b), counts),
        ("Aᴴr", adjoint, agrees_with(y @ A), counts),
        ("Aᴴ(b − Ax) in one pass", normal, agrees_with((y - b) @ A), counts),
        ("sweep", sweep, nears_solution, [1]),
    ]
    matrix_bytes = sum(part.nbytes for part in stored[:3] if part is not None)
    rates = []
    for name, run, is_right, workers in kernels:
        entrants = [Contender(name, functools.partial(run, Matrix(*stored, k))) for k in workers]
        moved = matrix_bytes + y.nbytes * (2 if run in (residual, normal) else 1)
        results = bench.compare(f"{label}, {name}", is_right, entrants)
        rates.append((name, [moved / each.seconds for each in results]))
    return rates


def _gram_step_rate(bench):
    """A step reads a row of the Gram matrix and a row of A, and selection is timed with it."""
    rates = []
    for name, system in cases.built(bench, [cases.gaussian(bench, 6000, 1000)]):
        solver, system.rtol = pykacz.Solver(system.A, "grmk", workers=1), 1e-10
        # So many columns repay the whole Gram matrix, which the solver then keeps.
        solver.solve(np.tile(system.b[:, None], 16), rtol=system.rtol, rng=cases.SEED)
        run = functools.partial(solver.solve, system.b, rtol=system.rtol, rng=cases.SEED)
        (result,) = bench.compare(name, system.is_solved_by, [Contender("grmk", run)])
        moved = result.answer.iterations * system.A.itemsize * sum(system.A.shape)
        rates.append((f"GRMK on the kept Gram matrix of {name}", [moved / result.seconds]))
    return rates
