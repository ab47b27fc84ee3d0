"""A dense triangular factor of the Gram matrix of unit columns, with the null space set aside."""

import copy
import math

import numpy as np
from scipy import linalg

from ..._support import Array
from ..._support.cached import cached_property
from ..system import System
from .base import Factor
from .inverse_iteration import least_stretch


class Triangular(Factor):
    """RᴴR is the Gram matrix of the columns `kept`, each times its entry of `scales`.

    The other columns depend on those. Scaling would lead to another solution than the one of
    least norm, so steps are rid of the null space, of which `with_null_space` takes an orthonormal
    basis in the caller's units. H is at least RᴴR/`slack`².
    """

    def __init__(
        self,
        name: str,
        R: Array,
        scales: Array,
        kept: Array,
        slack: float = 1.0,
    ) -> None:
        self.name, self._R, self._scales, self.kept = (
            name,
            np.asfortranarray(R),
            scales[kept],
            kept,
        )
        self._null_space: Array | None = None
        self._projects = True
        self._slack, self._unseen = slack, np.flatnonzero(scales == 0)
        self.apply_seconds, self.is_exact = 2e-5 + 6e-10 * R.size, slack == 1

    @cached_property
    def least_singular_value(self) -> float:
        """On unit columns."""
        return reciprocal_condition(self._R)

    @property
    def condition(self) -> float:  # type: ignore[override]
        if not (len(self.kept) and self.least_singular_value):
            return math.inf
        return float(self._scales.max() / self._scales.min()) / self.least_singular_value

    def with_null_space(self, basis: Array | None, is_damped: bool = False) -> "Triangular":
        if basis is not None:
            self._null_space = basis
            self.apply_seconds += 2e-9 * basis.size
            # R damps the kept columns' coefficients, which are larger than those of least norm.
            self._slack *= 100 if is_damped else 1
        return self

    def _half_solve(self, vector: Array, transpose: int) -> Array:
        if not vector.size:
            return vector
        trtrs = linalg.get_lapack_funcs("trtrs", (self._R,))
        return trtrs(self._R, vector, trans=transpose)[0]

    def without_null_part(self, vector: Array) -> Array:
        if self._null_space is None:
            return vector
        # Unlike `@`, einsum does not wake NumPy's BLAS threads beside SciPy's.
        along = np.einsum("ij,i->j", self._null_space, vector.conj()).conj()
        return vector - np.einsum("ij,j->i", self._null_space, along)

    def solve(self, vector: Array) -> Array:
        """The solution of least norm of M·z = vector, for a vector in the range of M."""
        z = np.zeros(len(vector), self._R.dtype)
        half = self._half_solve(vector[self.kept] * self._scales, 2)
        z[self.kept] = self._half_solve(half, 0) * self._scales
        return self.without_null_part(z) if self._projects else z

    def unprojected(self) -> "Triangular | None":
        if self._null_space is None or not self._projects:
            return None
        other = copy.copy(self)
        other._projects = False
        return other

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        # A column whose squares underflow looks like zero, except in the gradient.
        if (is_projected and self._null_space is not None) or gradient[self._unseen].any():
            return math.inf, math.inf
        half = self._half_solve(gradient[self.kept] * self._scales, 2)
        estimate = float(linalg.norm(half, check_finite=False))
        return estimate, self._slack * estimate

    def start(self, system: System, x: Array) -> Array:
        # The damped solution has no part in the null space, whatever x0 has.
        return self.without_null_part(x).astype(x.dtype) if system.problem.damp else x


def reciprocal_condition(R: Array) -> float:
    """An estimate of R's least singular value, for columns of about unit length."""
    if not (len(R) and R.diagonal().all()):
        return float(not len(R))
    trtrs = linalg.get_lapack_funcs("trtrs", (R,))
    return least_stretch(len(R), 2 * [lambda v: trtrs(R, v, trans=2)[0], lambda v: trtrs(R, v)[0]])


def dependencies(R: Array, order: Array, rank: int, scales: Array, noise: float) -> Array:
    """From a pivoted factor, a null vector for each column that follows the first `rank`.

    Coefficients below `noise` are dropped, since a small unit would make much of them.
    """
    coefficients = R[:rank, rank:]
    if rank:
        coefficients = linalg.solve_triangular(R[:rank, :rank], coefficients, check_finite=False)
    vectors = np.zeros((len(order), len(order) - rank), R.dtype)
    vectors[order[:rank]] = np.where(np.abs(coefficients) > noise, -coefficients, 0)
    vectors[order[rank:], np.arange(len(order) - rank)] = 1
    return vectors * np.where(scales > 0, scales, 1)[:, None]


def orthonormal(vectors: Array) -> Array | None:
    if not vectors.shape[1]:
        return None
    lengths = np.sqrt(np.einsum("ij,ij->j", vectors, vectors.conj()).real)
    vectors = np.divide(vectors, lengths, order="F")
    gemm, trsm = linalg.get_blas_funcs(("gemm", "trsm"), (vectors,))
    potrf = linalg.get_lapack_funcs("potrf", (vectors,))
    R, failed = potrf(gemm(1, vectors, vectors, trans_a=2), overwrite_a=True)
    if not failed and reciprocal_condition(R) > 1e-2:  # so the quick way loses only four digits
        return trsm(1, R, vectors, side=1, overwrite_b=True)
    # Householder's method keeps rows of very different sizes accurate if the largest come first.
    order = np.argsort(-np.abs(vectors).max(axis=1), kind="stable")
    basis = np.empty_like(vectors)
    basis[order] = linalg.qr(vectors[order], mode="economic", pivoting=True, check_finite=False)[0]
    return basis
