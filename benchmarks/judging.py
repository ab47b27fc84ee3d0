"""The section on damping paths, robust losses and weights for each column."""

import importlib.util
import warnings

import numpy as np

import pykacz

from .cases import SEED
from .cells import duration, times
from .measure import Contender
from .report import markdown_table


def _row(bench, name, is_right, ours, peer):
    first, *second = bench.compare(
        name, is_right, [Contender("pykacz", ours), *filter(None, [peer])]
    )
    if not second:
        return [name, duration(first.seconds), "statsmodels is missing", "", ""]
    seconds = second[0].seconds
    return [
        name,
        duration(first.seconds),
        peer.name,
        duration(seconds),
        times(seconds / first.seconds),
    ]


def _path(bench, name, m, n):
    rng, strengths = np.random.default_rng(SEED), np.geomspace(0.01, 1000, 50)
    A = rng.standard_normal((m, n))
    b = A @ rng.standard_normal(n) + rng.standard_normal(m)
    gram, pull = A.T @ A, (A.T @ b)[:, None]

    def by_hand():
        values, V = np.linalg.eigh(A.T @ A)
        return V @ ((V.T @ (A.T @ b))[:, None] / (values[:, None] + strengths**2))

    def is_right(x):
        return np.abs(gram @ x + strengths**2 * x - pull).max() < 1e-9 * np.abs(pull).max()

    def ours():
        return pykacz.damping_path(A, b, strengths)

    return _row(bench, name, is_right, ours, Contender("eigh", by_hand))


def _robust(bench, name, m, n, loss):
    rng = np.random.default_rng(SEED)
    A, truth = rng.standard_normal((m, n)), rng.standard_normal(n)
    b = A @ truth + rng.standard_normal(m)
    b[::10] += 50 * rng.standard_normal(len(b[::10]))
    peer = None
    if importlib.util.find_spec("statsmodels"):
        import statsmodels.api

        model = statsmodels.api.RLM if loss == "huber" else statsmodels.api.QuantReg

        def fit(rows=m):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return model(b[:rows], A[:rows]).fit().params

        peer = Contender(model.__name__, fit, brief=lambda: fit(10 * n))

    def is_right(x):  # least squares is off by about 16·√(n/m)
        return np.linalg.norm(x - truth) < 4 * (n / m) ** 0.5

    return _row(bench, name, is_right, lambda: pykacz.solve(A, b, loss=loss), peer)


def _masked(bench, name, count):
    rng = np.random.default_rng(SEED)
    A, B = rng.standard_normal((39, 14)), rng.standard_normal((39, count))
    W = rng.random(B.shape) > rng.uniform(0, 0.7, count)
    B[~W] = np.nan

    def loop():
        pairs = zip(W.T, B.T, strict=True)
        return np.array([np.linalg.lstsq(A[rows], b[rows], rcond=None)[0] for rows, b in pairs]).T

    def ours():
        return pykacz.solve(A, B, row_weights=W)

    expected = loop()
    return _row(bench, name, lambda x: np.allclose(x, expected), ours, Contender("lstsq", loop))


def against_peers(bench):
    """a damping path, robust losses and masked columns"""
    m, n, tall, count = map(bench.size, (20_000, 500, 100_000, 2000))
    problems = [
        (f"50 strengths on {m}×{n}", _path, m, n),
        (f"Huber's loss on {tall}×50", _robust, tall, 50, "huber"),
        (f"absolute loss on {tall}×50", _robust, tall, 50, "absolute"),
        (f"{count} masked columns of 39×14", _masked, count),
    ]
    rows = [row(bench, name, *sizes) for name, row, *sizes in problems if bench.wants(name)]
    return markdown_table(["problem", "pykacz", "peer", "its time", "ratio"], rows)
