"""The sections on weights, penalties and operators."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import linalg

import pykacz

from . import cases, contenders
from .cases import RTOL, SEED
from .cells import duration, megabytes, times
from .measure import Contender
from .report import markdown_table


class Objective(NamedTuple):
    A: Any
    b: np.ndarray
    row_weights: Any = None
    damp: Any = 0.0
    real: bool = False

    def stacked(self):
        """The matrix and right-hand side that a user would build, with no needless copy."""
        A, b, weights, L, real = self
        is_sparse = sparse.issparse(A)
        stack = functools.partial(sparse.vstack, format="csr") if is_sparse else np.vstack
        if weights is not None:
            roots = np.sqrt(weights)
            b = roots * b
            if is_sparse:
                data = A.data * np.repeat(roots, np.diff(A.indptr))
                A = sparse.csr_array((data, A.indices, A.indptr), A.shape)
            else:
                A = roots[:, None] * A
        parts = [A.real, A.imag] if real else [A]
        b = np.concatenate([b.real, b.imag]) if real else b
        if np.ndim(L):
            L = sparse.diags_array(L, format="csr") if L.ndim == 1 else L
            parts.append(L if is_sparse else L.toarray())
            b = np.append(b, np.zeros(L.shape[0]))
        return stack(parts) if len(parts) > 1 else A, b


def _keeps_the_promise(K, c, damp=0.0):
    """A test of x: a small residual, or an objective within 0.1% of that of a very long lsqr."""

    def objective(x):
        return np.hypot(np.linalg.norm(c - K @ x), damp * np.linalg.norm(x))

    @functools.cache
    def least():
        return objective(linalg.lsqr(K, c, damp, 1e-9, 1e-9, conlim=0, iter_lim=3000)[0])

    return lambda x: objective(x) <= RTOL * np.linalg.norm(c) or objective(x) <= 1.001 * least()


def _data(A, noise):
    rng = np.random.default_rng(SEED + 1)
    b = A @ rng.standard_normal(A.shape[1])
    return b + noise * b.std() * rng.standard_normal(len(b))


def _differences(n):
    return sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def _objectives(bench):
    """Each name, with a function that builds its objective."""
    m, n, long, wide = map(bench.size, (20_000, 500, 200_000, 20_000))
    size, angles = (16, 45) if bench.quick else (64, 90)

    def dense():
        return np.random.default_rng(SEED).standard_normal((m, n))

    def scan():
        return pykacz.problems.tomography(size, angles).A

    def posed(make, noise=0.05, spread=None, **more):
        def build():
            A = make()
            rng = np.random.default_rng(SEED + 2)
            weights = None if spread is None else np.exp(spread * rng.normal(size=A.shape[0]))
            return Objective(A, _data(A, noise), weights, **more)

        return build

    rows = functools.partial(cases.random_rows, long, wide, 10)
    gaussian, scattered = f"Gaussian {m}×{n}", f"sparse {long}×{wide}"
    return {
        f"{gaussian}, weights": posed(dense, spread=1),
        f"{gaussian}, uneven weights, no noise": posed(dense, noise=0, spread=4),
        f"{gaussian}, weights, free intercept": posed(
            dense, spread=1, damp=np.sign(np.arange(n, dtype=float))
        ),
        f"{gaussian}, complex, real x": posed(lambda: dense() + 1j * dense()[::-1], real=True),
        f"{scattered}, weights": posed(rows, spread=1),
        f"{scattered}, weights, no noise": posed(rows, noise=0, spread=1),
        f"{scattered}, free intercept": posed(rows, damp=np.sign(np.arange(wide, dtype=float))),
        f"tomography {size}², differences": posed(scan, damp=3 * _differences(size**2)),
        f"tomography {size}², weights, differences": posed(
            scan, spread=1, damp=3 * _differences(size**2)
        ),
    }


def stacking(bench):
    """weights, penalties and a real x, against stacking by hand"""
    rows = []
    for name, build in _objectives(bench).items():
        if not bench.wants(name):
            continue
        given = build()
        entrants = [
            Contender("as given", lambda given=given: pykacz.solve(**given._asdict())),
            Contender("stacked", lambda given=given: pykacz.solve(*given.stacked())),
        ]
        both = bench.compare(name, _keeps_the_promise(*given.stacked()), entrants, memory=True)
        ours, by_hand = both
        rows.append(
            [
                name,
                *(duration(each.seconds) for each in both),
                times(by_hand.seconds / ours.seconds),
                " / ".join(str(each.answer.iterations) for each in both),
                megabytes(ours.memory, by_hand.memory),
            ]
        )
    header = ["problem", "as given", "stacked", "ratio", "iterations", "peak MB"]
    return markdown_table(header, rows)


def _blur(size, width):
    def blurred(x):
        return ndimage.gaussian_filter(x.reshape(size, size), width, mode="constant").ravel()

    return linalg.LinearOperator((size**2, size**2), blurred, blurred, dtype=float)


def _operators(bench):
    """Each name, with a function that builds its operator, its noise and its damp."""
    size, m, n, long, wide = map(bench.size, (160, 3000, 600, 100_000, 10_000))

    def wrapped(A):
        transposed = A.T
        return linalg.LinearOperator(A.shape, A.dot, transposed.dot, dtype=A.dtype)

    def dense(m=m, n=n):
        return wrapped(np.random.default_rng(SEED).standard_normal((m, n)))

    def rows():
        return wrapped(cases.random_rows(long, wide, 10))

    return {
        "Gaussian 300×60": (lambda: dense(300, 60), 0, 0.0),
        f"Gaussian {m}×{n}": (dense, 0, 0.0),
        f"Gaussian {m}×{n}, 5% noise": (dense, 0.05, 0.0),
        f"sparse {long}×{wide}": (rows, 0, 0.0),
        f"sparse {long}×{wide}, 5% noise": (rows, 0.05, 0.0),
        f"blur {size}², σ = 0.7": (lambda: _blur(size, 0.7), 0, 0.0),
        f"blur {size}², σ = 2, 5% noise, damp 0.03": (lambda: _blur(size, 2), 0.05, 0.03),
    }


def _lsqr(A, b, damp, is_noisy):
    """With noise, it is told the first iteration that passes the gradient test that we apply."""

    def run(limit):
        x, _, count, *_ = linalg.lsqr(A, b, damp, 0, RTOL, conlim=0, iter_lim=limit)
        return contenders.Answer(x, count)

    limit = 10**6
    if is_noisy:
        norm = None if damp else linalg.svds(A, 1, tol=1e-2, return_singular_vectors=False)[0]

        def passes(limit):
            r = b - A @ (x := run(limit).x)
            scale = np.linalg.norm(A.rmatvec(b)) if damp else norm * np.linalg.norm(r)
            return np.linalg.norm(A.rmatvec(r) - damp**2 * x) <= RTOL * scale

        limit = contenders._first_that_passes(passes)
    return Contender("lsqr", lambda: run(limit))


def operators(bench):
    """`auto` against lsqr on the same operator"""
    rows = []
    for name, (build, noise, damp) in _operators(bench).items():
        if not bench.wants(name):
            continue
        A = build()
        b = _data(A, noise)
        ours = Contender("auto", functools.partial(pykacz.solve, A, b, damp=damp))
        both = bench.compare(
            name, _keeps_the_promise(A, b, damp), [ours, _lsqr(A, b, damp, bool(noise))]
        )
        rows.append(
            [
                name,
                *(duration(each.seconds) for each in both),
                times(both[1].seconds / both[0].seconds),
                " / ".join(str(each.answer.iterations) for each in both),
            ]
        )
    return markdown_table(["operator", "auto", "lsqr", "ratio", "iterations"], rows)
