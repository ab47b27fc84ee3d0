"""The section on x ≥ 0, against SciPy's nnls."""

import numpy as np
from scipy import linalg, optimize

import pykacz

from .cases import SEED
from .cells import duration, times
from .measure import Contender
from .report import markdown_table


def _spikes(n, noise):
    A = linalg.toeplitz(np.exp(-((np.arange(n) / 6) ** 2) / 2))
    rng, x = np.random.default_rng(SEED), np.zeros(n)
    x[rng.choice(n, n // 20, replace=False)] = rng.uniform(1, 3, n // 20)
    return A, A @ x + noise * rng.standard_normal(n)


def _regression(m, n, condition):
    rng = np.random.default_rng(SEED)
    mixing = np.geomspace(1, 1 / condition, n)[:, None] * linalg.qr(rng.standard_normal((n, n)))[0]
    A = rng.standard_normal((m, n)) @ mixing
    b = A @ np.maximum(rng.standard_normal(n), 0)
    return A, b + 0.01 * b.std() * rng.standard_normal(m)


def _mixtures(m, n, count):
    rng = np.random.default_rng(SEED)
    A = rng.random((m, n))
    return A, A @ rng.dirichlet(np.full(n, 0.3), count).T + 0.01 * rng.standard_normal((m, count))


def _nnls(A, b):
    solutions = [optimize.nnls(A, each, maxiter=100 * A.shape[1])[0] for each in np.atleast_2d(b.T)]
    return solutions[0] if b.ndim == 1 else np.column_stack(solutions)


def _row(bench, name, A, b):
    def residuals(x):
        return np.linalg.norm(b - A @ x, axis=0)

    allowed = np.maximum(1.001 * residuals(_nnls(A, b)), 1e-5 * np.linalg.norm(b, axis=0))
    ours, nnls = bench.compare(
        name,
        lambda x: x.min() >= 0 and np.all(residuals(x) <= allowed),
        [
            Contender("auto", lambda: pykacz.solve(A, b, bounds=(0, None))),
            Contender("nnls", lambda: _nnls(A, b)),
        ],
    )
    timings = duration(ours.seconds), duration(nnls.seconds)
    ratio = times(nnls.seconds / ours.seconds)
    return [name, *timings, ratio, ours.answer.method, ours.answer.iterations]


def nonnegative(bench):
    """`auto` with x ≥ 0 against nnls"""
    points, m, n, count = map(bench.size, (900, 10_000, 500, 1000))
    problems = [
        ("spikes on 100 points, noise 1e-3", lambda: _spikes(100, 1e-3)),
        ("spikes on 100 points, noise 1e-7", lambda: _spikes(100, 1e-7)),
        (f"spikes on {points} points, noise 1e-3", lambda: _spikes(points, 1e-3)),
        (f"{m}×{n}, condition 1", lambda: _regression(m, n, 1)),
        (f"{m}×{n}, condition 1e5", lambda: _regression(m, n, 1e5)),
        (f"100×10, {count} columns", lambda: _mixtures(100, 10, count)),
        (f"200×30, {count} columns", lambda: _mixtures(200, 30, count)),
    ]
    rows = [_row(bench, name, *make()) for name, make in problems if bench.wants(name)]
    header = ["problem", "auto", "nnls", "ratio", "auto ran", "iterations"]
    return markdown_table(header, rows)
