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

# No benchmark times this module. tests/theory/test_theory.py covers the three limits below.
#
# The largest m·n·min(m, n) for which the singular values are computed: some tens of seconds on one
# core. A larger limit means a longer wait, and a smaller one makes more callers pass lambda_min.
_MOST_SVD_WORK = 5e10
# The same limit for the largest eigenvalue of one block, which is needed at every step. A block
# beyond it gets a cheap bound from norms, and so a weaker factor.
_MOST_BLOCK_WORK = 2e9
# A panel of the QR factorisation has at least this many entries. Larger panels take more memory,
# and smaller ones more calls.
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
        Pass it as `lambda_min` to the other functions, so that they do not compute it again.

    Examples
    --------
    >>> round(smallest_positive_eigenvalue([[3, 0, 0], [0, 2, 0], [0, 0, 0]]), 12)
    4.0
    """
    spectrum = Spectrum(A)
    return shifted_number(spectrum.lambda_min(), 2 * spectrum.exponent)


class Spectrum:
    """The row norms and extreme eigenvalues of `matrix`, which is A · 2**-exponent.

    The scaling is the solver's own, and so is the test for a zero row. `weights` has the squared
    row norms, and `nonzero` the indices of the rows that are not zero.
    """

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
        """Return the smallest positive eigenvalue of the Gram matrix of `matrix`.

        A `given` value is that of the unscaled A. It is checked and scaled, and nothing is
        computed.
        """
        if given is not None:
            return self._checked(real("lambda_min", given, "(0, inf)"))
        shape = len(self.nonzero), len(_used_columns(self.matrix))
        if _work(*shape) > _MOST_SVD_WORK:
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
            # Next to long rows, a short row can look like rounding error. So the rank is also found
            # with every row scaled to norm 1.
            unit_rows = sparse.diags_array(weights**-0.5) @ part
            rank = max(rank, self._rank(_singular_values(unit_rows), part.shape))
        return float(values[rank - 1]) ** 2

    def lambda_max(self, rows: Array) -> float:
        """Return the largest eigenvalue of A[rows]ᴴA[rows], or for a huge block an upper bound."""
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
        """Count the singular values that exceed the rounding errors of the entries and the SVD."""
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
    """Return the singular values, computed in double precision.

    QR factorisations reduce the long side of the matrix a panel at a time, before the SVD. The Gram
    matrix would be cheaper, but loses every singular value below 10⁻⁸ of the largest.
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
