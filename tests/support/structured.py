"""Seeded problems with the structure of real ones, and an oracle that judges a solve of each.

Random matrices hide the faults that these show: nearly null directions, columns in very unlike
units, and a b of which one part dwarfs the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, optimize, sparse


def _points(rng, m):
    return np.sort(rng.random(m)) if rng.random() < 0.5 else np.linspace(0, 1, m)


def polynomial_in_years(rng, m, n):
    years = 1.0 * rng.integers(1990, 2021, m)
    A = np.vander(years, min(n, rng.integers(2, 6)), increasing=True)
    if rng.random() < 0.5:  # the last power once more for each of two groups
        group = rng.integers(2, size=m)
        A = np.column_stack([A, A[:, -1] * group, A[:, -1] * (1 - group)])
    return A


def polynomial(rng, m, n):
    return np.vander(_points(rng, m) * rng.choice([1, 20]), min(n, 14), increasing=True)


def splines(rng, m, n):
    knots = np.r_[[0] * 3, np.linspace(0, 1, max(n - 2, 2)), [1] * 3]
    return interpolate.BSpline.design_matrix(_points(rng, m), knots, 3).toarray()


def decays(rng, m, n):
    return np.exp(-np.linspace(0.01, 5, m)[:, None] / np.logspace(-3, 1, n))


def bumps(rng, m, n):
    width = rng.uniform(0.5, 4) / n
    return np.exp(-(((_points(rng, m)[:, None] - _points(rng, n)) / width) ** 2))


def graph(rng, m, n):
    A, rows = np.zeros((m, n)), np.arange(m)
    A[rows, rows % n] = 1
    A[rows, (rows + np.where(rows < n, 1, rng.integers(1, n, m))) % n] = -1
    return A


def dummies(rng, m, n):
    sizes = np.diff([0, *np.sort(rng.choice(np.arange(1, n), min(2, n - 1), replace=False)), n])
    groups = [np.eye(size)[rng.integers(size, size=m)] for size in sizes]
    return np.column_stack([np.ones(m), *groups, 40 + 10 * rng.standard_normal(m)])


def heat_equation(rng, m, n):
    t = (np.arange(n) + 0.5) / n
    kernel = np.tril(linalg.toeplitz(t**-1.5 * np.exp(-1 / (4 * t)) / (2 * np.pi**0.5 * n)))
    return kernel[np.linspace(0, n - 1, m).astype(int)]


def gravity(rng, m, n):
    depth, gaps = rng.uniform(0.05, 0.5), _points(rng, m)[:, None] - np.linspace(0, 1, n)
    return depth / (depth**2 + gaps**2) ** 1.5 / n


def smoother(rng, m, n):
    differences = np.diff(np.eye(n), min(rng.integers(1, 4), n - 1), axis=0)
    return np.vstack([np.eye(n)[rng.integers(n, size=m)], 10 ** rng.uniform(0, 6) * differences])


def features(rng, m, n):
    return np.column_stack([np.ones(m), rng.lognormal(0, 1, (m, n - 1))])


FAMILIES = (
    *(polynomial_in_years, polynomial, splines, decays, bumps, graph, dummies),
    *(heat_equation, gravity, smoother, features),
)


class Draw(NamedTuple):
    family: str
    A: np.ndarray
    b: np.ndarray
    options: dict
    is_sparse: bool

    @property
    def given(self):
        return sparse.csr_array(self.A) if self.is_sparse else self.A


def draw(seed, largest=60):
    rng = np.random.default_rng(seed)

    def sometimes(chance):
        return rng.random() < chance

    family, n = FAMILIES[seed % len(FAMILIES)], rng.integers(3, largest)
    A = family(rng, max(2, int(n * rng.choice([0.5, 1, 2, 5, 20]))), n)
    is_single = sometimes(0.15)
    reach = 0.4 if is_single else 1  # of the powers of ten that follow
    if sometimes(0.2):
        A = np.column_stack([A, A[:, rng.integers(A.shape[1], size=2)] * [1, 2.15]])
    (m, n), sizes = A.shape, np.linalg.norm(A, axis=0)
    t = np.linspace(0, 1, n)
    x = 2 * np.exp(-(((t - 0.3) / 0.1) ** 2)) + 0.1 if sometimes(0.5) else rng.standard_normal(n)
    b = A @ (x / np.where(sizes > 0, sizes, 1) if sometimes(0.5) else x)
    spread = np.linalg.norm(b) / m**0.5
    b = b + sometimes(0.75) * 10 ** rng.uniform(-4, 0) * spread * rng.standard_normal(m)
    b = b + sometimes(0.15) * 10 ** rng.uniform(0, 7 * reach) * spread
    if sometimes(0.3):
        A = A * 10 ** (rng.uniform(0, 6 * reach) * rng.uniform(-1, 1, n))
    options = {}
    if sometimes(0.3):
        options["row_weights"] = rng.lognormal(0, 3 * reach, m)
    if sometimes(0.2):
        options["damp"] = 10 ** rng.uniform(-7 * reach, 0) * np.median(np.linalg.norm(A, axis=0))
    if sometimes(0.2):
        options["bounds"] = (0, np.inf)
    dtype = np.float32 if is_single else float
    return Draw(family.__name__, A.astype(dtype), b.astype(dtype), options, sometimes(0.35))


def stacked(problem):
    """The whole objective as ‖Kx − c‖, in double precision."""
    A, b, options = problem.A.astype(float), problem.b.astype(float), problem.options
    roots, n = np.sqrt(options.get("row_weights", np.ones(len(b)))), A.shape[1]
    penalty = options["damp"] * np.eye(n) if options.get("damp") else np.empty((0, n))
    return np.vstack([A * roots[:, None], penalty]), np.append(b * roots, np.zeros(len(penalty)))


def objective(K, c, x):
    return float(np.linalg.norm(c - K.astype(np.longdouble) @ x))


def oracle(problem):
    """By LAPACK on unit columns, with ten times the cut-off that the manual promises."""
    (K, c), dtype = stacked(problem), problem.A.dtype
    units = np.linalg.norm(K, axis=0)
    units[units == 0] = 1
    cutoff = 1e-5 if dtype == np.float32 else 1e-15 * max(*K.shape, 16)
    if "bounds" not in problem.options:
        return (np.linalg.lstsq(K / units, c, rcond=cutoff)[0] / units).astype(dtype)
    # A little damping keeps nnls from the directions that do not count.
    K = np.vstack([K / units, cutoff * np.linalg.norm(K / units, 2) * np.eye(len(units))])
    padded = np.append(c, np.zeros(len(units)))
    try:
        return (optimize.nnls(K, padded, maxiter=200 * len(units))[0] / units).astype(dtype)
    except (RuntimeError, np.linalg.LinAlgError):  # that of SciPy 1.13 can cycle
        return (optimize.lsq_linear(K, padded, (0, np.inf), "bvls").x / units).astype(dtype)


def fault(problem, result):
    """What is wrong with a result that is called converged, or None."""
    (K, c), best = stacked(problem), oracle(problem)
    found, least = objective(K, c, result.x), objective(K, c, best)
    if found > 1.001 * least and found > 1.01e-5 * np.linalg.norm(c):
        return f"the objective is {found:.6g}, but {least:.6g} can be had"
    if problem.options.keys() & {"bounds", "damp"} or "least norm" in result.message:
        return None
    # The solution of least norm has no part along a vector that A takes to zero. Those are known
    # where the singular values have a wide gap above the ones that are mere rounding.
    units = np.linalg.norm(K, axis=0)
    units[units == 0] = 1
    _, values, vectors = np.linalg.svd(K / units, full_matrices=len(K) < len(units))
    rank = np.count_nonzero(values > 10 * np.finfo(problem.A.dtype).eps * values[0])
    is_clear = values[rank - 1] > 1e-3 * values[0] and units.max() < 1e4 * units.min()
    if not (is_clear and rank < len(units) and problem.A.dtype == float):
        return None
    null_space = np.linalg.qr(vectors[rank:].T / units[:, None])[0]
    share = np.linalg.norm(result.x @ null_space) / (np.linalg.norm(result.x) or 1)
    return f"{share:.2g} of x lies in the null space" if share > 1e-3 else None
