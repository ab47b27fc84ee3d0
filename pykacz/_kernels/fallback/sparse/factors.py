"""A sparse Cholesky factorisation by SuperLU, and solves with sparse triangular factors.

A SuperLU object has to be freed by the thread that made it, so none is kept past its call.
"""

from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ...._support import Array
from ...interface.sparse import WITHOUT_PIVOTING, Check, Compressed, Tree, for_superlu

# Before SciPy 1.14, `spsolve_triangular` is a loop in Python.
_HAS_FAST_SUBSTITUTION = np.lib.NumpyVersion(scipy.__version__) >= "1.14.0"
# The random vectors that estimate the row norms of L⁻¹. More would judge a pivot more reliably, and
# each costs a triangular solve.
_PROBES = 4
# SuperLU cannot drop a pivot. But a node with so large a diagonal entry has no effect on the
# others, which comes to the same.
_OVERWHELMING = 1e60
# Each attempt is a whole factorisation. The first shows whether any pivot is weak. The second has a
# shifted diagonal, and shows which pivots to drop. The third drops them. After this many attempts
# the matrix is taken to be indefinite: fewer could give up on a singular one, and more would waste
# time. tests/kernels/test_sparse.py covers the dropping of pivots.
_MOST_ATTEMPTS = 5


class SparseTriangle:
    def __init__(self, columns: Compressed, is_lower: bool) -> None:
        matrix = columns.as_rows(len(columns.indptr) - 1).T
        self._inverse, self._is_lower = 1 / matrix.diagonal()[:, None], is_lower
        self._unit = for_superlu(matrix @ sparse.diags_array(self._inverse[:, 0]))

    def substitute(self, x: Array, is_adjoint: bool) -> None:
        if is_adjoint:
            x[:] = _substituted(self._unit.T, x.conj() * self._inverse, not self._is_lower).conj()
        else:
            x[:] = _substituted(self._unit, x, self._is_lower) * self._inverse


def _substituted(unit_triangle: Any, x: Array, is_lower: bool) -> Array:
    """T⁻¹x for a triangular T with a unit diagonal."""
    from scipy.sparse.linalg import splu, spsolve_triangular

    if not x.size:
        return x
    if _HAS_FAST_SUBSTITUTION:
        return spsolve_triangular(unit_triangle, x, is_lower, unit_diagonal=True)
    return splu(unit_triangle.tocsc(), "NATURAL", **WITHOUT_PIVOTING).solve(x)


class SparseCholesky:
    def __init__(
        self,
        matrix: Compressed,
        tree: Tree,
        scales: Array,
        diagonal: Array,
        tolerance: float,
        check: Check,
    ) -> None:
        is_dropped, shift = diagonal <= tolerance, 0.0
        for _ in range(_MOST_ATTEMPTS):
            check()
            entries = np.where(is_dropped, _OVERWHELMING, diagonal + shift)
            factors = _unit_factor(_ordered(matrix, tree.order, scales, entries))
            is_weak = None
            if factors:
                L, pivots = factors
                lengths2 = _squared_lengths(L) if tolerance else np.ones(len(pivots))
                is_weak = ~(pivots > tolerance * np.maximum(lengths2, 1)) & ~is_dropped
            if shift and is_weak is not None:
                is_dropped, shift = is_dropped | is_weak, 0.0
            elif is_weak is None or is_weak.any():
                # A pivot that is mere rounding spoils the later ones, unless it is shifted.
                shift = max(tolerance / 256, 10 * shift, 1e-15)
            else:
                break
        else:  # the matrix is indefinite
            is_dropped[:], lengths2, pivots = True, np.ones(len(scales)), np.ones(len(scales))
            L = for_superlu(sparse.eye_array(len(scales), dtype=matrix.data.dtype))
        self.dropped, self.inverse_trace = np.flatnonzero(is_dropped), np.sum(lengths2 / pivots)
        self._unit, self._roots = L, np.sqrt(np.where(is_dropped, 1, pivots))[:, None]

    def substitute(self, x: Array, is_forward: bool, check: Check) -> None:
        check()
        if is_forward:
            x[:] = _substituted(self._unit, x, True) / self._roots
        else:
            x[:] = _substituted(self._unit.T, x.conj() / self._roots, False).conj()


def _ordered(matrix: Compressed, order: Array, scales: Array, diagonal: Array) -> Any:
    """The matrix M that `SparseCholesky` factorises: reordered, scaled, and with this diagonal."""
    n, places = len(order), np.full(len(matrix.indptr) - 1, len(order))
    places[order] = nodes = np.arange(n)
    rows, columns = np.repeat(places, np.diff(matrix.indptr)), places[matrix.indices]
    scales = np.append(scales, 0)  # for the nodes that are not in the order
    values = matrix.data * scales[rows] * scales[columns]
    kept = (rows != columns) & (values != 0)
    where = np.append(rows[kept], nodes), np.append(columns[kept], nodes)
    return sparse.csc_array((np.append(values[kept], diagonal), where), (n, n))


def _squared_lengths(L: Any) -> Array:
    """Estimates of the squared row norms of L⁻¹, from its products with random vectors."""
    probes = np.random.default_rng(0).standard_normal((L.shape[0], _PROBES)).astype(L.dtype)
    return np.mean(abs(_substituted(L, probes, True)) ** 2, axis=1)


def _unit_factor(M: Any) -> tuple[Any, Array] | None:
    """L with a unit diagonal and the pivots d, so that M = L·diag(d)·Lᴴ. None if a pivot is 0."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(for_superlu(M), "NATURAL", **WITHOUT_PIVOTING)
    except RuntimeError:
        return None
    places = np.arange(M.shape[0])
    if not (np.array_equal(factors.perm_r, places) and np.array_equal(factors.perm_c, places)):
        return None
    return for_superlu(factors.L), factors.U.diagonal().real
