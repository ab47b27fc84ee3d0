"""A sparse Cholesky factorisation by SuperLU, and solves with sparse triangular factors.

A SuperLU object has to be freed by the thread that made it, so none is kept past its call.
"""

import math
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from ...._support import Array
from ...interface.sparse import WITHOUT_PIVOTING, Check, Compressed, Tree, for_superlu

# Before SciPy 1.14, `spsolve_triangular` is a loop in Python.
_HAS_FAST_SUBSTITUTION = np.lib.NumpyVersion(scipy.__version__) >= "1.14.0"
_PROBES = 4
# SuperLU cannot drop a pivot, but a node with this diagonal entry has no effect on the others.
_OVERWHELMING = 1e60
# Each attempt is a factorisation. The first looks, the second finds what to drop, the third drops.
_MOST_ATTEMPTS = 5


class SparseTriangle:
    def __init__(self, columns: Compressed, is_lower: bool) -> None:
        matrix = columns.as_rows(len(columns.indptr) - 1).T
        self._inverse, self._is_lower = 1 / matrix.diagonal()[:, None], is_lower
        self._unit = for_superlu(matrix @ sparse.diags_array(self._inverse[:, 0]))

    def substitute(self, x: Array, is_adjoint: bool) -> None:
        if not x.size:
            return
        if is_adjoint:
            x[:] = _substituted(self._unit.T, x.conj() * self._inverse, not self._is_lower).conj()
        else:
            x[:] = _substituted(self._unit, x, self._is_lower) * self._inverse


def _substituted(unit_triangle: Any, x: Array, is_lower: bool) -> Array:
    from scipy.sparse.linalg import splu, spsolve_triangular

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
        n, scaling = len(tree.order), sparse.diags_array(scales)
        M = scaling @ matrix.as_rows(len(matrix.indptr) - 1)[tree.order][:, tree.order] @ scaling
        off_diagonal = M - sparse.diags_array(M.diagonal())
        probes = np.random.default_rng(0).standard_normal((n, _PROBES)).astype(M.dtype)
        is_dropped, shift = diagonal <= tolerance, 0.0
        for _ in range(_MOST_ATTEMPTS):
            check()
            entries = np.where(is_dropped, _OVERWHELMING, diagonal + shift)
            factors = _unit_factor(off_diagonal + sparse.diags_array(entries))
            is_weak = None
            if factors:
                L, pivots = factors
                lengths2 = np.mean(abs(_substituted(L, probes, True)) ** 2, axis=1)
                is_weak = ~(pivots > tolerance * np.maximum(lengths2, 1)) & ~is_dropped
            if shift and is_weak is not None:
                is_dropped, shift = is_dropped | is_weak, 0.0
            elif is_weak is None or is_weak.any():
                # A pivot that is mere rounding spoils the later ones, unless it is shifted.
                shift = max(tolerance / 256, 10 * shift, 1e-15)
            else:
                self.inverse_trace = float(np.sum(lengths2 / pivots))
                L = L @ sparse.diags_array(np.where(is_dropped, 0, np.sqrt(pivots)))
                break
        else:
            is_dropped[:], L, self.inverse_trace = True, 0 * off_diagonal, math.inf
        self.dropped = np.flatnonzero(is_dropped)
        L = sparse.csc_array(L + sparse.diags_array(is_dropped.astype(float)))
        self._L = SparseTriangle(Compressed.of(L), is_lower=True)

    def substitute(self, x: Array, is_forward: bool, check: Check) -> None:
        check()
        self._L.substitute(x, not is_forward)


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
