"""Seeded systems and small checks that many test files share."""

import tracemalloc
import warnings

import numpy as np
from scipy import sparse

import pykacz

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]
LAYOUTS = ["dense", "csr32", "csr64"]

BLOCK = ["gmbk", "gdbk", "gbk"]
GREEDY = ["grmk", "grk", "motzkin", "max-distance", *BLOCK]
SWEEPS = ["cyclic", "rk", "skm"]
LEAST_SQUARES = ["auto", "cgls"]
METHODS = [*GREEDY, *SWEEPS, "quantile", *LEAST_SQUARES]


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def uneven(m, n, dtype=float, *, density=1.0, spread=0.5, seed=0):
    """A dense A whose rows differ in norm, and a consistent b."""
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, n), dtype) * np.exp(spread * rng.standard_normal((m, 1)))
    if density < 1:
        A *= rng.random((m, n)) < density
    A = A.astype(dtype)
    return A, A @ normal(rng, n, dtype)


def scattered(m, n, per_row, dtype=float, *, seed=0):
    """A CSR matrix with a few entries in each row, and a consistent b."""
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    A = sparse.csr_array((normal(rng, m * per_row, dtype), places), (m, n))
    return A, A @ normal(rng, n, dtype)


def with_spectrum(m, n, singular_values, dtype=float, *, seed=0):
    rng, rank = np.random.default_rng(seed), len(singular_values)
    U, V = (np.linalg.qr(normal(rng, (size, rank), dtype))[0] for size in (m, n))
    A = ((U * singular_values) @ V.conj().T).astype(dtype)
    return A, A @ normal(rng, n, dtype)


def noisy(b, level, seed=1):
    """b with noise of `level` times its norm."""
    noise = normal(np.random.default_rng(seed), b.shape, b.dtype)
    return b + b.dtype.type(level * np.linalg.norm(b) / np.linalg.norm(noise)) * noise


def stored_as(A, layout):
    if layout == "dense":
        return dense(A)
    csr, index_type = sparse.csr_array(A), np.int32 if layout == "csr32" else np.int64
    csr.indices, csr.indptr = csr.indices.astype(index_type), csr.indptr.astype(index_type)
    return csr


def dense(A):
    return A.toarray() if sparse.issparse(A) else np.asarray(A)


def double(array):
    return array.astype(np.promote_types(array.dtype, float))


def is_single(dtype):
    return np.finfo(dtype).bits == 32


def distance(x, expected):
    """Relative to the expected vector."""
    assert np.shape(x) == np.shape(expected)
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def residual_norm(A, b, x):
    return np.linalg.norm(double(b) - double(A) @ double(x), axis=0)


def minimum_norm(A, b):
    """The least-squares solution of least norm."""
    cutoff = 1e-5 if is_single(A.dtype) else 1e-12
    return np.linalg.lstsq(double(dense(A)), double(b), cutoff)[0]


def solve_quietly(*args, **options):
    """For runs that may or may not converge. Any other warning is still an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pykacz.ConvergenceWarning)
        return pykacz.solve(*args, **options)


def traced(function):
    """Its result, and the most bytes that it held."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
