"""The sections on the composed methods and on inequalities."""

import functools
import time
import timeit

import numpy as np
from scipy import linalg, optimize, sparse
from threadpoolctl import threadpool_limits

import pykacz
from pykacz import io

from .cells import duration, figure, times
from .measure import Contender
from .report import markdown_table

# Mean steps to ‖x − x*‖² < 1e-8 on 2000 rows, in the logs of Ferreira, Acebrón and Monteiro.
_PUBLISHED = {50: (1477, 1068), 100: (3543, 2661), 200: (9385, 7904)}
_BLOCK, _SECONDS_FOR_HIGHS = 20, 8


def _rows_of(A):
    """A function from i to the places and the entries of row i, and the squared row norms."""
    if not sparse.issparse(A):
        A = np.ascontiguousarray(A)
        return (lambda i: (slice(None), A[i])), np.einsum("ij,ij->i", A, A)
    A = sparse.csr_array(A)
    starts, places, data = A.indptr.tolist(), A.indices, A.data

    def row(i):
        span = slice(starts[i], starts[i + 1])
        return places[span], data[span]

    return row, np.asarray(A.multiply(A).sum(axis=1)).ravel()


def _draws(weights, rng, count):
    sums = np.cumsum(weights)
    return sums.searchsorted(rng.random(count) * sums[-1], "right").tolist()


def _greedy_set(r, weights):
    r2 = r * r
    distances = r2 / weights
    largest = distances.max()
    return np.flatnonzero(distances >= min(largest, (largest + r2.sum() / weights.sum()) / 2)), r2


def _greedy_row(r, weights, rng):
    rows, r2 = _greedy_set(r, weights)
    return rows[_draws(r2[rows], rng, 1)[0]]


class Loops:
    """The methods as a careful user writes them. Rows are drawn in bulk; set-up is not timed."""

    def __init__(self, A, b):
        self.A, self.b, self.n = A, b, A.shape[1]
        (self.row, self.w), (self.column, self.column_w) = _rows_of(A), _rows_of(A.T)
        self.blocks = [slice(i, i + _BLOCK) for i in range(0, len(b), _BLOCK)]
        self.parts = [A[block] for block in self.blocks]

    def rows(self, steps, rng, greedy=False, momentum=0, shrink=0, upper=False):
        x, z, last, b, w = np.zeros(self.n), np.zeros(self.n), np.zeros(self.n), self.b, self.w
        for i in range(steps) if greedy else _draws(w, rng, steps):
            i = _greedy_row(b - self.A @ x, w, rng) if greedy else i
            at, a = self.row(i)
            gap = b[i] - a @ x[at]
            if momentum == "adaptive":
                size = last @ last
                last *= -(a @ last[at]) / size if size else 0
                last[at] += a
                is_solved = gap * gap <= 2e-16 * size * w[i]  # as when a row is drawn twice
                last *= 0 if is_solved else gap / (last @ last)
                x += last
            elif momentum:
                last *= momentum
                last[at] += gap / w[i] * a
                x += last
            elif shrink:
                z[at] = moved = z[at] + gap / w[i] * a
                x[at] = np.sign(moved) * np.maximum(abs(moved) - shrink, 0)
            elif gap < 0 or not upper:
                x[at] += gap / w[i] * a
        return x

    def rek(self, steps, rng):
        x, z = np.zeros(self.n), self.b.copy()
        columns = _draws(self.column_w, np.random.default_rng(rng.integers(2**63)), steps)
        for j, i in zip(columns, _draws(self.w, rng, steps), strict=True):
            at, c = self.column(j)
            z[at] -= (c @ z[at]) / self.column_w[j] * c
            at, a = self.row(i)
            x[at] += (self.b[i] - z[i] - a @ x[at]) / self.w[i] * a
        return x

    def columns(self, steps, rng, greedy=False):
        x, r, transposed = np.zeros(self.n), self.b.copy(), self.A.T
        for j in range(steps) if greedy else _draws(self.column_w, rng, steps):
            j = _greedy_row(transposed @ r, self.column_w, rng) if greedy else j
            at, c = self.column(j)
            change = (c @ r[at]) / self.column_w[j]
            x[j] += change
            r[at] -= change * c
        return x

    def fdbk(self, steps, rng):
        x = np.zeros(self.n)
        for _ in range(steps):
            r = self.b - self.A @ x
            rows, r2 = _greedy_set(r, self.w)
            g = r[rows] @ self.A[rows]
            x += r2[rows].sum() / (g @ g) * g
        return x

    def rbk(self, steps, rng, averages=False):
        x = np.zeros(self.n)
        for k in _draws(np.add.reduceat(self.w, range(0, len(self.w), _BLOCK)), rng, steps):
            B, block = self.parts[k], self.blocks[k]
            r = self.b[block] - B @ x
            if averages:
                eta = r / self.w[block]
                g = eta @ B
                x += (eta @ r) / (g @ g) * g
            else:
                x += linalg.lstsq(B.toarray() if sparse.issparse(B) else B, r, check_finite=False)[
                    0
                ]
        return x


# The label, the method, its loop with that loop's options, and the number of steps.
_METHODS = [
    ("rk, momentum", pykacz.RK(momentum=0.3), "rows", {"momentum": 0.3}, 4000),
    ("rk, adaptive", pykacz.RK(momentum="adaptive"), "rows", {"momentum": "adaptive"}, 4000),
    ("rk, shrink", pykacz.RK(shrink=1), "rows", {"shrink": 1}, 4000),
    ("rk, Interval", pykacz.RK(), "rows", {"upper": True}, 4000),
    ("grk, momentum", pykacz.GRK(momentum=0.3), "rows", {"greedy": True, "momentum": 0.3}, 600),
    ("rek", "rek", "rek", {}, 4000),
    ("rgs", "rgs", "columns", {}, 3000),
    ("grcd", "grcd", "columns", {"greedy": True}, 500),
    ("fdbk", "fdbk", "fdbk", {}, 30),
    ("rbk", pykacz.RBK(_BLOCK), "rbk", {}, 200),
    ("rbk, average", pykacz.RBK(_BLOCK, "average"), "rbk", {"averages": True}, 200),
]


def _best_of(run, rounds):
    """These runs are too short for the pauses that `Bench.compare` makes between contenders."""
    return min(timeit.repeat(run, number=1, repeat=rounds))


def _steps(bench):
    m, n, rounds = bench.size(2000), bench.size(100), 1 if bench.quick else 5
    rng = np.random.default_rng(1)
    places = np.repeat(np.arange(m), 10), rng.integers(5 * n, size=10 * m)
    matrices = {
        f"Gaussian {m}×{n}": rng.standard_normal((m, n)),
        f"sparse {m}×{5 * n}": sparse.csr_array((rng.standard_normal(10 * m), places), (m, 5 * n)),
    }
    for name, A in matrices.items():
        if sparse.issparse(A):
            A.sum_duplicates()  # SciPy 1.13.0 leaves them in, and the loops would miscount them
        loops = Loops(A, A @ rng.standard_normal(A.shape[1]))
        for label, method, kind, options, full in _METHODS if bench.wants(name) else []:
            steps, solver = bench.size(full), pykacz.Solver(A, method)
            b = pykacz.Interval(upper=loops.b) if "upper" in options else loops.b
            fixed = {"rtol": 0, "maxiter": steps, "rng": 0}
            ours = functools.partial(solver.solve, b, **fixed)
            afresh = functools.partial(pykacz.solve, A, b, method, **fixed)

            run = getattr(loops, kind)

            def loop(run=run, steps=steps, options=options):
                return run(steps, np.random.default_rng(0), **options)

            if not np.allclose(ours().x, loop(), rtol=0, atol=1e-6):
                bench.failures.append(f"{label} on {name}")
            with threadpool_limits(1):
                theirs, kept, whole = (_best_of(run, rounds) for run in (loop, ours, afresh))
            each = duration(kept / steps), duration(theirs / steps)
            yield [
                name,
                label,
                steps,
                *each,
                times(theirs / kept),
                times(theirs / whole),
            ]


def _published_system(m, n, rng):
    def normal(count):
        return rng.integers(-5, 6, (count, 1)) + rng.integers(
            1, 21, (count, 1)
        ) * rng.standard_normal((count, n))

    A = normal(m)
    b = A @ normal(1)[0] + rng.standard_normal(m)
    return A, b, linalg.lstsq(A, b)[0]


def _published(bench):
    for n, counts in _PUBLISHED.items():
        if bench.wants(name := f"2000×{n}"):
            table = pykacz.compare(
                functools.partial(_published_system, 2000, n),
                ["rek", "rgs"],
                runs=2 if bench.quick else 20,
                rng=0,
                history=False,
                stop="error",
                rtol=0,
                atol=1e-4,
            )
            for ((_, method), runs), count in zip(table.items(), counts, strict=True):
                if not runs.converged.all():
                    bench.failures.append(f"{method} on {name}")
                mean = runs.iterations.mean()
                yield [
                    name,
                    method,
                    figure(mean),
                    count,
                    f"{mean / count - 1:+.1%}",
                ]


def _inequality_matrices(bench):
    rng = np.random.default_rng(0)
    m, n = bench.size(20_000), bench.size(100)
    yield f"Gaussian {m}×{n}", rng.standard_normal((m, n))
    path = bench.matrices and bench.matrices.parent / "real" / "a9a.mat"
    if path and path.exists() and not bench.quick:
        A = io.read_matrix(path)
        yield (
            "a9a, signed",
            sparse.csr_array(sparse.diags_array(rng.choice([-1.0, 1.0], A.shape[0])) @ A),
        )


def _inequalities(bench):
    rng = np.random.default_rng(1)
    for name, A in _inequality_matrices(bench):
        if not bench.wants(name):
            continue
        exact = A @ rng.standard_normal(A.shape[1])
        b, noisy = exact + rng.random(len(exact)), exact + rng.standard_normal(len(exact))

        def excess(x, upper=b, A=A):
            return np.maximum(A @ x - upper, 0)

        def objective(x, A=A, noisy=noisy):
            r = excess(x, noisy)
            return r @ r / 2, r @ A

        zero = np.zeros(A.shape[1])
        ours = Contender("auto", functools.partial(pykacz.solve, A, pykacz.Interval(upper=b)))
        tolerance = 1e-5 * linalg.norm(excess(zero))
        (auto,) = bench.compare(name, lambda x, t=tolerance: linalg.norm(excess(x)) <= t, [ours])
        # HiGHS gets a limit, and the ratio is then a lower bound.
        limit = {"time_limit": _SECONDS_FOR_HIGHS}
        began = time.perf_counter()
        peer = optimize.linprog(zero, A, b, bounds=(None, None), options=limit)
        seconds = time.perf_counter() - began
        with threadpool_limits(1):  # or the idle threads of two BLAS libraries slow each other
            least = optimize.minimize(objective, zero, jac=True, method="L-BFGS-B", tol=1e-14).x
        found = pykacz.solve(A, pykacz.Interval(upper=noisy))
        gap = linalg.norm(excess(found.x, noisy)) / linalg.norm(excess(least, noisy)) - 1
        if not (found.converged and gap < 1e-3):
            bench.failures.append(f"auto on infeasible {name}")
        shown = duration(seconds) + ("" if peer.success else ", unfinished")
        yield [
            name,
            duration(auto.seconds),
            shown,
            times(seconds / auto.seconds),
            f"{gap:.1e}",
        ]


def _sparse_recovery(bench):
    rng, x = np.random.default_rng(0), np.zeros(500)
    A = rng.standard_normal((200, 500))
    x[rng.choice(500, 10, replace=False)] = rng.standard_normal(10)
    result = pykacz.solve(A, A @ x, pykacz.RK(shrink=5), rng=0)
    error = linalg.norm(result.x - x) / linalg.norm(x)
    if not error <= 1e-3:
        bench.failures.append("rk with shrink on Gaussian 200×500")
    return (
        f"On Gaussian 200×500, `RK(shrink=5)` recovers an x with 10 nonzeros in "
        f"{result.iterations} steps, with a relative error of {error:.1e}."
    )


def family(bench):
    """momentum, shrink, blocks, REK and RGS against NumPy loops"""
    header = ["problem", "method", "steps", "pykacz, a step", "NumPy loop, a step", "ratio"]
    return markdown_table([*header, "ratio with pykacz's set-up"], list(_steps(bench)))


def published(bench):
    """the steps of REK and RGS against published counts, and sparse recovery"""
    header = ["problem", "method", "mean steps", "published", "difference"]
    with threadpool_limits(1):
        return f"{markdown_table(header, list(_published(bench)))}\n\n{_sparse_recovery(bench)}"


def inequalities(bench):
    """`auto` on an Interval against HiGHS"""
    header = ["problem", "auto", "HiGHS", "ratio", "infeasible: excess of ‖r‖"]
    return markdown_table(header, list(_inequalities(bench)))
