"""The least objective by LAPACK and SciPy on unit columns, and seeded problems of every kind."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import optimize
from systems import dense, double, is_single, normal

from pykacz import Status


def objective(A, b, x, damp=0):
    return np.hypot(np.linalg.norm(double(b) - double(A) @ double(x)), damp * np.linalg.norm(x))


def best_x(A, b, damp=0, bounds=None):
    """Directions that rounding hides on unit columns are left out, as the promise leaves them."""
    cutoff = 1e-5 if is_single(A.dtype) else 1e-12
    A, b, n = double(dense(A)), double(b), A.shape[1]
    if damp:
        A, b = np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n))
    norms = np.linalg.norm(A, axis=0)
    norms[norms == 0] = 1
    if bounds is None:
        return np.linalg.lstsq(A / norms, b, cutoff)[0] / norms
    lower, upper = (np.broadcast_to(side, n) * norms for side in bounds)
    if not lower.any() and np.isinf(upper).all():
        with contextlib.suppress(RuntimeError):  # that of SciPy 1.13 can cycle
            return optimize.nnls(A / norms, b, maxiter=100 * n)[0] / norms
    return optimize.lsq_linear(A / norms, b, (lower, upper), "bvls", tol=1e-14).x / norms


def assert_keeps_the_promise(result, A, b, damp=0, bounds=None, rtol=1e-5):
    """Any result passes that does not claim to have converged."""
    if not result.converged:
        return
    found = objective(A, b, result.x, damp)
    if result.status == Status.CONVERGED and found <= 1.01 * rtol * np.linalg.norm(double(b)):
        return
    least = objective(A, b, best_x(A, b, damp, bounds), damp)
    assert found <= 1.001 * least, f"{found} against {least}: {result.method}, {result.message}"


class Draw(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    damp: float
    bounds: tuple | None
    x0: np.ndarray | None
    is_easy: bool


def draw_problem(seed, largest=120):
    rng = np.random.default_rng(seed)

    def sometimes(chance):
        return rng.random() < chance

    dtype = rng.choice([float, np.float32, complex], p=[0.7, 0.18, 0.12])
    reach = 0.45 if is_single(dtype) else 1  # of the powers of ten that follow
    m, n = rng.integers(2, largest), rng.integers(1, largest // 3)
    m, n = (n, m) if sometimes(0.2) else (m, n)
    rank = rng.integers(1, min(m, n) + 1) if sometimes(0.25) else min(m, n)
    digits = rng.uniform(0, 12 * reach) * sometimes(0.6)
    values = np.geomspace(1, 10**-digits, rank)
    if sometimes(0.4):  # a few weak directions behind a gap, which no short iteration meets
        values[: -rng.integers(1, 4)] = 1
    U, V = (
        np.linalg.qr(normal(rng, (size, rank), dtype if dtype is complex else float))[0]
        for size in (m, n)
    )
    A = (U * values) @ V.conj().T
    b = U @ normal(rng, rank) if sometimes(0.4) else None  # as much in the weak directions
    offset, rows, columns = (rng.uniform(0, most * reach) * sometimes(0.3) for most in (6, 3, 8))
    A = (A + (10**offset - 1) / m**0.5) * 10 ** (rows * rng.uniform(-1, 1, (m, 1)))
    scales = 10 ** (columns * rng.uniform(-1, 1, n))
    b = A @ normal(rng, n) if b is None else b
    noise = 10 ** rng.uniform(-9 * reach, 0.5) * sometimes(0.7)
    b = b + noise * np.linalg.norm(b) / m**0.5 * normal(rng, m)
    damp = 10 ** rng.uniform(-8 * reach, 0.5) * sometimes(0.3)
    bounds = None
    if dtype is not complex and sometimes(0.25):
        bounds = [(0, np.inf), (-1, 1), (-1e9, 1e9), (-np.inf, 0.5)][rng.integers(4)]
    x0 = (10 ** rng.uniform(-2, 2) * normal(rng, n)).astype(dtype) if sometimes(0.3) else None
    is_easy = max(digits, offset, rows, columns) < 1 and not is_single(dtype)
    return Draw((A * scales).astype(dtype), b.astype(dtype), damp, bounds, x0, is_easy)
