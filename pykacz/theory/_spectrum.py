"""What the bounds need to know of a matrix: its row norms and a few eigenvalues."""

from typing import Any

import numpy as np
from scipy import sparse

from .._input.matrix import check_matrix
from .._input.scalars import real
from .._input.settings import Settings
from .._problem.problem import pose
from .._support import Array
from .._support.scaling import shifted_number

# Of m·n·min(m, n): some tens of seconds on one core.
_MOST_WORK = 5e10
_MOST_BLOCK_WORK = 2e9
_LEAST_PANEL_ENTRIES = 2**20


def smallest_positive_eigenvalue(A: Any) -> float:
    """lambda_min: the smallest eigenvalue of A^H A that is not zero to working precision.

    Parameters
    ----------
    A : array_like or sparse, shape (m, n)
        Of any rank. A `ValueError` is raised at once if m*n*min(m, n) is above 5e10, not
        counting zero rows, or the empty columns of a sparse matrix.

    Returns
    -------
    float
        Pass it as `lambda_min` to save several calls from each working it out.

    Examples
    --------
    >>> round(smallest_positive_eigenvalue([[3, 0, 0], [0, 2, 0], [0, 0, 0]]), 12)
    4.0
    """
    spectrum = Spectrum(A)
    return shifted_number(spectrum.lambda_min(), 2 * spectrum.exponent)


class Spectrum:
    """A · 2**-exponent, with the solver's own scaling and its own idea of a zero row."""

    def __init__(self, A: Any) -> None:
        settings = Settings(0.0, "python", 1, None)
        problem = pose(check_matrix(A, settings), settings)
        self.matrix, self.exponent = problem.rows.stored.as_array(), problem.exponent
        self.weights, self.total_weight = problem.rows.weights, problem.rows.total_weight
        self.nonzero = np.flatnonzero(self.weights)
        self._epsilon = problem.epsilon
        if not len(self.nonzero):
            raise ValueError("A has no nonzero row, so A^H A has no positive eigenvalue")

    def lambda_min(self, given: Any = None) -> float:
        if given is not None:
            return self._checked(real("lambda_min", given, "(0, inf)"))
        shape = len(self.nonzero), len(_used_columns(self.matrix))
        if _work(*shape) > _MOST_WORK:
            raise ValueError(
                f"A is too large to find its spectrum ({shape[0]} x {shape[1]} without its empty "
                "parts): pass lambda_min=, the smallest positive eigenvalue of A^H A or a lower "
                "bound on it, to convergence_factor or step_factors"
            )
        part = self._part(self.nonzero)
        values = _singular_values(part)
        rank = self._rank(values, part.shape)
        weights = self.weights[self.nonzero]
        if rank < len(values) and weights.max() > 4 * weights.min():
            # A short row is an equation like any other, but next to long ones it looks like zero.
            unit_rows = sparse.diags_array(weights**-0.5) @ part
            rank = max(rank, self._rank(_singular_values(unit_rows), part.shape))
        return float(values[rank - 1]) ** 2

    def lambda_max(self, rows: Array) -> float:
        """The largest eigenvalue of A[rows]ᴴ·A[rows], or for a huge block a bound on it."""
        if len(rows) == 1:
            return float(self.weights[rows[0]])
        block = self._part(rows)
        if _work(*block.shape) <= _MOST_BLOCK_WORK:
            block = block.astype(np.promote_types(block.dtype, float))
            wide = block if block.shape[0] <= block.shape[1] else block.T
            gram = wide @ wide.conj().T
            return float(np.linalg.eigvalsh(gram.toarray() if sparse.issparse(gram) else gram)[-1])
        sizes = abs(block).astype(float)
        by_norms = float(sizes.sum(axis=0).max()) * float(sizes.sum(axis=1).max())
        return min(by_norms, float(self.weights[rows].sum()))

    def _part(self, rows: Array) -> Any:
        part = self.matrix if len(rows) == self.matrix.shape[0] else self.matrix[rows]
        return part[:, _used_columns(part)] if sparse.issparse(part) else part

    def _checked(self, given: float) -> float:
        scaled = shifted_number(given, -2 * self.exponent)
        if scaled > self.total_weight * (1 + self._epsilon**0.5):
            raise ValueError(f"lambda_min is {given}, but no eigenvalue of A^H A exceeds ||A||_F^2")
        return scaled

    def _rank(self, values: Array, shape: tuple[int, int]) -> int:
        of_entries = self._epsilon * np.linalg.norm(values)
        of_factorisation = np.finfo(float).eps * max(shape) * values[0]
        return int(np.count_nonzero(values > max(of_entries, of_factorisation)))


def _used_columns(matrix: Any) -> Array:
    n = matrix.shape[1]
    if not sparse.issparse(matrix):
        return np.arange(n)
    used = np.zeros(n, bool)
    used[matrix.indices] = True
    return np.flatnonzero(used)


def _work(m: int, n: int) -> int:
    return m * n * min(m, n)


def _singular_values(matrix: Any) -> Array:
    """In double precision, from a QR factorisation that takes the long side a panel at a time.

    The Gram matrix would be cheaper, but loses every singular value below 10⁻⁸ of the largest.
    """
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T
    tall = tall.tocsr() if sparse.issparse(tall) else tall
    m, n = tall.shape
    height = max(4 * n, _LEAST_PANEL_ENTRIES // n)
    reduced: Any = np.empty((0, n))
    for start in range(0, m, height):
        if start:
            reduced = np.linalg.qr(reduced, mode="r")
        panel = tall[start : start + height]
        reduced = np.vstack([reduced, panel.toarray() if sparse.issparse(panel) else panel])
    return np.linalg.svd(reduced, compute_uv=False)
