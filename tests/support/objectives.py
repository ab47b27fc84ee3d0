"""The explicitly stacked system of an objective, and its solution by NumPy or SciPy."""

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator


def gaussian(rng, shape, is_complex=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def stacked(A, b, row_weights=None, damp=0.0, real=False):
    """[√ω·A; L] and [√ω·b; 0], with real and imaginary parts below each other for a real x."""
    A, L = (each.toarray() if sparse.issparse(each) else np.asarray(each) for each in (A, damp))
    m, n = A.shape
    roots = np.ones(m) if row_weights is None else np.sqrt(row_weights)
    if L.ndim < 2:
        L = np.diag(L * np.ones(n))
    K = np.vstack([roots[:, None] * A, L])
    c = np.concatenate([(roots * b.T).T, np.zeros((len(L), *b.shape[1:]))])
    return (np.vstack([K.real, K.imag]), np.concatenate([c.real, c.imag])) if real else (K, c)


def best(K, c, nonnegative=False):
    if not nonnegative:
        return np.linalg.lstsq(K, c, rcond=None)[0]
    if c.ndim == 2:
        return np.column_stack([best(K, column, True) for column in c.T])
    return optimize.nnls(K, c, maxiter=100 * K.shape[1])[0]


def relative_error(x, expected):
    return np.linalg.norm(x - expected) / (np.linalg.norm(expected) or 1)


def differences(n):
    return sparse.csr_array(np.diff(np.eye(n), axis=0))


class Counted(LinearOperator):
    """A matrix that shows only its products, and counts them."""

    def __init__(self, matrix):
        super().__init__(matrix.dtype, matrix.shape)
        self.matrix, self.forward, self.backward = matrix, 0, 0

    def _matvec(self, x):
        self.forward += 1
        return self.matrix @ x

    def _rmatvec(self, y):
        self.backward += 1
        return (self.matrix.T @ y.conj()).conj()
