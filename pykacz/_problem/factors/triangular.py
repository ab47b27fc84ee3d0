"""A dense triangular factor of the Gram matrix of unit columns, with the null space set aside."""

import copy
import math
from typing import Any

import numpy as np
from scipy import linalg

from ..._support import Array
from ..._support.cached import cached_property
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..system import System
from . import stepwise
from .base import Factor, each_row_times, inverse_or_zero
from .inverse_iteration import weakest_direction
from .stepwise.routines import wrapped

# Applying a factor is quick beside making it, so it heeds no limit.
NO_LIMIT = Deadline()
_DOUBLE_EPSILON = float(np.finfo(float).eps)


class Triangular(Factor):
    """RᴴR is the Gram matrix of the columns `kept`, each times its entry of `scales`.

    The other columns depend on those. Scaling would lead to another solution than the one of
    least norm, so steps are rid of the null space that `set_null_space` is given. H is at least
    RᴴR/`slack`².
    """

    def __init__(
        self, name: str, R: Array, scales: Array, kept: Array | None = None, slack: float = 1.0
    ) -> None:
        """Without `kept`, R has all the columns in their own order."""
        self.name, self.R, self._all_scales, self._slack = (
            name,
            np.asfortranarray(R),
            scales,
            slack,
        )
        self.kept: Array | slice = slice(None) if kept is None else kept
        self._scales, self.rank = scales[self.kept], len(R)
        self._null_space: Array | None = None
        self._leaks: Array | None = None  # what a unit of each unknown may add to Ax unseen
        self._projects = True
        # If set, R belongs to the kept columns times these orthonormal ones.
        self.rotation: Array | None = None
        self._has_zero_columns = kept is not None and not scales.all()
        self.apply_seconds, self.is_exact = 2e-5 + 6e-10 * R.size, slack == 1

    @cached_property
    def least_singular_value(self) -> float:  # type: ignore[override]
        """On unit columns."""
        return reciprocal_condition(self.R)

    @property
    def column_norms(self) -> Array:
        return inverse_or_zero(self._all_scales)

    @cached_property
    def spread_of_columns(self) -> float:
        return max(float(self._scales.max(initial=0)) * self.longest_column, 1.0)

    @cached_property
    def longest_column(self) -> float:  # type: ignore[override]
        return 1 / float(self._scales.min(initial=math.inf, where=self._scales > 0))

    @property
    def condition(self) -> float:  # type: ignore[override]
        least = self.least_singular_value
        return self.spread_of_columns / least if least else math.inf

    @property
    def step_error(self) -> float:  # type: ignore[override]
        if self._null_space is not None or not self.least_singular_value:
            return 1.0
        return min(_DOUBLE_EPSILON / self.least_singular_value**2, 1.0)

    def set_null_space(self, vectors: Array, cutoff: float, deadline: Deadline) -> None:
        """`vectors` span it, in the caller's units. On unit columns A shrinks them to `cutoff`."""
        if vectors.shape[1]:
            self._null_space = orthonormal(vectors, deadline)
            self.apply_seconds += 2e-9 * vectors.size
            is_left_out = self._all_scales > 0
            if self.rotation is None:
                is_left_out[self.kept] = False
            leak = cutoff * math.sqrt(len(vectors))
            self._leaks = np.divide(
                leak, self._all_scales, out=0.0 * is_left_out, where=is_left_out
            )

    def leak(self, x: Array) -> Any:
        if self._leaks is None:
            return 0.0
        parts = each_row_times(self._leaks, x)
        if self.rotation is not None:
            parts = parts[self.kept]
            along = stepwise.product(self.rotation, parts, NO_LIMIT, adjoint=True)
            parts -= stepwise.product(self.rotation, along, NO_LIMIT)
        return _lengths(parts)

    def _forward(self, vector: Array) -> Array:
        scaled = each_row_times(self._scales, vector[self.kept])
        if self.rotation is not None:
            scaled = stepwise.product(self.rotation, scaled, NO_LIMIT, adjoint=True)
        return stepwise.solve_upper(self.R, scaled, NO_LIMIT, adjoint=True)

    def _backward(self, half: Array) -> Array:
        z = stepwise.solve_upper(self.R, half, NO_LIMIT)
        if self.rotation is not None:
            z = stepwise.product(self.rotation, z, NO_LIMIT)
        z = each_row_times(self._scales, z)
        if not isinstance(self.kept, slice):
            z, on_kept = np.zeros((len(self._all_scales), *z.shape[1:]), z.dtype), z
            z[self.kept] = on_kept
        return self.without_null_part(z) if self._projects else z

    def without_null_part(self, vector: Array) -> Array:
        if self._has_zero_columns:
            vector = each_row_times(self._all_scales > 0, vector)
        if self._null_space is None:
            return vector
        along = stepwise.product(self._null_space, vector, NO_LIMIT, adjoint=True)
        return vector - stepwise.product(self._null_space, along, NO_LIMIT)

    def solve(self, vector: Array) -> Array:
        """The solution of least norm of M·z = vector, for a vector in the range of M."""
        return self._backward(self._forward(vector))

    def unprojected(self) -> "Triangular | None":
        if self._null_space is None or not self._projects:
            return None
        other = copy.copy(self)
        other._projects = False
        return other

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        if is_projected and self._null_space is not None:
            return math.inf, math.inf
        estimate = _lengths(self._forward(gradient))
        # A column whose squares underflow looks like zero, except in the gradient.
        if self._has_zero_columns and gradient[self._all_scales == 0].any():
            return math.inf, math.inf
        return estimate, self._slack * estimate

    def start(self, system: System, x: Array) -> Array:
        # The damped solution has no part in the null space, whatever x0 has.
        return self.without_null_part(x).astype(x.dtype) if system.problem.damp else x


class WithReflectors(Triangular):
    """It also has the Q of the QR factorisation, and so never squares the condition number."""

    needs_gradient = False
    reflectors: list[stepwise.Reflectors]

    def _in_range(self, r: Array) -> Array:
        for each in self.reflectors:
            r = each.apply_adjoint(r, NO_LIMIT)
        return r[: len(self.R)]

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._backward(self._in_range(r))

    def excess_in(self, r: Array) -> Any:
        return _lengths(self._in_range(r)) if self._all_scales.all() else math.inf


def _lengths(vectors: Array) -> Any:
    if vectors.ndim == 2:
        return column_norms(vectors)
    return float(linalg.norm(vectors, check_finite=False))


def reciprocal_condition(R: Array) -> float:
    """An estimate of R's least singular value, for columns of about unit length."""
    return weakest_of(R)[0] if len(R) else 1.0


def weakest_of(R: Array) -> tuple[float, Array]:
    """That estimate, and roughly the vector that R shrinks so much."""
    trsv = wrapped("trsv", R.dtype)
    return weakest_direction(len(R), 2 * [lambda v: trsv(R, v, trans=2), lambda v: trsv(R, v)])


def dependencies(
    R: Array, order: Array, rank: int, scales: Array, noise: float, deadline: Deadline
) -> Array:
    """From a pivoted factor, a null vector for each column that follows the first `rank`.

    Zero columns get none. Coefficients below `noise` are dropped, since a small unit would make
    much of them.
    """
    places = rank + np.flatnonzero(scales[order[rank:]])
    coefficients = stepwise.solve_upper(R[:rank, :rank], R[:rank, places], deadline)
    coefficients[np.abs(coefficients) <= noise] = 0
    coefficients *= -scales[order[:rank], None]
    vectors = np.zeros((len(scales), len(places)), R.dtype)
    vectors[order[:rank]] = coefficients
    vectors[order[places], np.arange(len(places))] = scales[order[places]]
    return vectors


def orthonormal(vectors: Array, deadline: Deadline) -> Array:
    vectors = np.divide(vectors, column_norms(vectors), order="F")
    R = stepwise.cholesky(stepwise.product(vectors, vectors, deadline, adjoint=True), deadline)
    if R is not None and reciprocal_condition(R) > 1e-2:  # so the quick way loses only four digits
        return stepwise.solve_upper(R, vectors.conj().T, deadline, adjoint=True).conj().T
    # Householder's method keeps rows of very different sizes accurate if the largest come first.
    order = np.argsort(-np.abs(vectors).max(axis=1), kind="stable")
    reflectors = stepwise.qr(np.asfortranarray(vectors[order]), deadline, pivoting=True)
    vectors[order] = reflectors.apply(np.eye(vectors.shape[1], dtype=vectors.dtype), deadline)
    return vectors
