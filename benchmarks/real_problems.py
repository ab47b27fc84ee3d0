"""Ill-conditioned problems: generated ones, files from practice, and NIST's regressions."""

import re

import numpy as np
from scipy import linalg, sparse

from pykacz import io

from .cases import SEED, Case, System

NOISE = 0.05


def with_noise(A, x=None):
    """b = Ax, by default for a standard normal x, with noise of 5% of its norm."""
    rng = np.random.default_rng(SEED + 3)
    b = A @ (rng.standard_normal(A.shape[1]) if x is None else x)
    noise = rng.standard_normal(len(b))
    return System(A, b + NOISE * np.linalg.norm(b) / np.linalg.norm(noise) * noise)


def scaled_columns(m, n):
    rng = np.random.default_rng(SEED)
    scales = np.exp(2 * rng.standard_normal(n))
    return with_noise(rng.standard_normal((m, n)) * scales, rng.standard_normal(n) / scales)


def with_condition(m, n, condition):
    """A Gaussian matrix times a square one, whose singular values fall geometrically."""
    rng = np.random.default_rng(SEED)
    rotation = linalg.qr(rng.standard_normal((n, n)))[0]
    return with_noise(rng.standard_normal((m, n)) * np.geomspace(1, 1 / condition, n) @ rotation)


def cosine_features(m, n):
    """Random features of points in five dimensions, fitted to a smooth function."""
    rng = np.random.default_rng(SEED)
    points = rng.standard_normal((m, 5))
    A = np.cos(points @ rng.normal(0, 0.4, (5, n)) + rng.uniform(0, 2 * np.pi, n))
    return System(A, np.sin(points.sum(axis=1)) + NOISE * rng.standard_normal(m))


def fixed_effects(m):
    """Dummies for workers and for firms of very different sizes, and 20 covariates."""
    rng = np.random.default_rng(SEED)
    workers, sizes = m // 10, rng.lognormal(0, 1.5, m // 100)
    firms = workers + rng.choice(len(sizes), m, p=sizes / sizes.sum())
    places = np.tile(np.arange(m), 2), np.append(rng.integers(workers, size=m), firms)
    dummies = sparse.csr_array((np.ones(2 * m), places), (m, workers + len(sizes)))
    return with_noise(sparse.hstack([dummies, rng.standard_normal((m, 20))], format="csr"))


def generated(bench):
    m, n = bench.size(20_000), bench.size(500)
    points, features, records = bench.size(30_000), bench.size(800), bench.size(500_000)
    return [
        Case(f"Gaussian {m}×{n}, columns in mixed units", lambda: scaled_columns(m, n)),
        *(
            Case(f"{m}×{n}, condition 1e{k}", lambda k=k: with_condition(m, n, 10.0**k))
            for k in (2, 4, 7)
        ),
        Case(f"cosine features {points}×{features}", lambda: cosine_features(points, features)),
        Case(f"fixed effects, {records} records", lambda: fixed_effects(records)),
    ]


def from_file(path):
    """With the file's own b if it has one, and otherwise with noise."""
    A = io.read_matrix(path)
    A = sparse.csr_array(A, dtype=float) if sparse.issparse(A) else A.astype(float)
    try:
        b = io.read_vector(path)
    except ValueError:
        return with_noise(A)
    return System(A, b.astype(float)) if b.shape == A.shape[:1] else with_noise(A)


def files(bench):
    """Those of the folder `real` beside --matrices, and illc1033."""
    if bench.matrices is None:
        return []
    paths = [*bench.matrices.glob("illc1033.mat"), *bench.matrices.parent.glob("real/*.mat")]
    return [
        Case(path.stem, lambda path=path: from_file(path))
        for path in sorted(paths, key=lambda path: path.name.lower())
    ]


def nist(path):
    """A, b and the certified coefficients of one of NIST's linear regressions."""
    text = path.read_text()
    first, last = map(int, re.search(r"Data\s+\(lines (\d+) to (\d+)\)", text).groups())
    table = np.loadtxt(text.splitlines()[first - 1 : last])
    certified = re.findall(r"^\s+B(\d+)\s+(\S+)", text, re.M)
    powers, predictors = [int(power) for power, _ in certified], table[:, 1:]
    if predictors.shape[1] == 1:
        A = predictors**powers
    else:
        A = np.column_stack([np.ones(len(table)), predictors])
    return A, table[:, 0].copy(), np.array([float(value) for _, value in certified])
