"""The dense triangular factor that the Cholesky and QR factorisations return.

For an A of full rank, RᴴR = DHD, where the diagonal matrix D scales A to unit columns. The step is
then DR⁻¹R⁻ᴴDg, for the gradient g. Its first half gives the proof, because √excess = ‖R⁻ᴴDg‖.

For a rank-deficient A, R covers only a set of independent columns. A step on those columns gives
the best fit, but not the minimum-norm solution. So each step is projected off the null space.
"""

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
from .base import NO_DEADLINE, Factor, each_row_times, inverse_or_zero
from .costs import DOUBLE_EPSILON, dense_solve_seconds
from .inverse_iteration import weakest_direction
from .stepwise.routines import wrapped

# The estimated seconds that each entry of the null space's basis adds to a step. A larger figure
# makes steps look more expensive to the engines. The `real` benchmark runs such steps, on a9a.
_PROJECTION_SECONDS_PER_ENTRY = 2e-9
# `orthonormal` takes its quick way if the least singular value of the normalised vectors is above
# this value, and so loses at most four digits. A smaller value would lose more, and a larger one
# would more often pay for a pivoted QR. tests/driver/stopping/test_structured.py covers it.
_LEAST_SINGULAR_VALUE_FOR_CHOLESKY_QR = 1e-2


class Triangular(Factor):
    """An upper triangular R for which RᴴR is the Gram matrix of some scaled columns of A.

    - `scales` has a multiplier for every column of A: the reciprocal of its norm, or 0 for a zero
      column.
    - `kept` lists the columns that R covers, in R's order. None means all, in their own order. The
      other columns depend on the kept ones, and `set_null_space` is told how.
    - `slack` is 1 for an exact factor. Otherwise H is only known to be at least M/slack², so the
      bound for √excess is `slack` times the estimate.
    """

    def __init__(
        self, name: str, R: Array, scales: Array, kept: Array | None = None, slack: float = 1.0
    ) -> None:
        self.name, self.R = name, np.asfortranarray(R)
        self._all_scales, self._slack = scales, slack
        self.kept: Array | slice = slice(None) if kept is None else kept
        self._scales, self.rank = scales[self.kept], len(R)
        self._null_space: Array | None = None
        # For each unknown, what a value of 1 may add to Ax along the null directions.
        self._leak_per_unknown: Array | None = None
        self._projects = True
        # If set, R is the factor of the scaled kept columns times this matrix, whose columns are
        # orthonormal. See `orthogonal._along_strong_directions`.
        self.rotation: Array | None = None
        self._has_zero_columns = kept is not None and not scales.all()
        self.apply_seconds, self.is_exact = dense_solve_seconds(R), slack == 1

    @cached_property
    def least_singular_value(self) -> float:  # type: ignore[override]
        """An estimate of the least singular value of R, and so of the kept unit columns."""
        return least_singular_value_of(self.R)

    @property
    def column_norms(self) -> Array:
        return inverse_or_zero(self._all_scales)

    @cached_property
    def spread_of_columns(self) -> float:
        """The norm of the longest kept column over that of the shortest."""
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
        return min(DOUBLE_EPSILON / self.least_singular_value**2, 1.0)

    def set_null_space(self, vectors: Array, cutoff: float, deadline: Deadline) -> None:
        """Record the null space, so that steps are projected off it.

        The columns of `vectors` span the null space, in the caller's units. `cutoff` is the
        singular value on unit columns up to which a direction was taken for null.
        """
        if vectors.shape[1]:
            self._null_space = orthonormal(vectors, deadline)
            self.apply_seconds += _PROJECTION_SECONDS_PER_ENTRY * vectors.size
            is_left_out = self._all_scales > 0
            if self.rotation is None:
                is_left_out[self.kept] = False
            leak = cutoff * math.sqrt(len(vectors))
            self._leak_per_unknown = np.divide(
                leak, self._all_scales, out=0.0 * is_left_out, where=is_left_out
            )

    def leak(self, x: Array) -> Any:
        if self._leak_per_unknown is None:
            return 0.0
        parts = each_row_times(self._leak_per_unknown, x)
        if self.rotation is not None:
            parts = parts[self.kept]
            along = stepwise.product(self.rotation, parts, NO_DEADLINE, adjoint=True)
            parts -= stepwise.product(self.rotation, along, NO_DEADLINE)
        return _norms(parts)

    def _forward(self, vector: Array) -> Array:
        """Return R⁻ᴴD·vector, the first half of a solve."""
        scaled = each_row_times(self._scales, vector[self.kept])
        if self.rotation is not None:
            scaled = stepwise.product(self.rotation, scaled, NO_DEADLINE, adjoint=True)
        return stepwise.solve_upper(self.R, scaled, NO_DEADLINE, adjoint=True)

    def _backward(self, half: Array) -> Array:
        """Return DR⁻¹·half, the second half of a solve, with an entry for every unknown."""
        z = stepwise.solve_upper(self.R, half, NO_DEADLINE)
        if self.rotation is not None:
            z = stepwise.product(self.rotation, z, NO_DEADLINE)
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
        along = stepwise.product(self._null_space, vector, NO_DEADLINE, adjoint=True)
        return vector - stepwise.product(self._null_space, along, NO_DEADLINE)

    def solve(self, vector: Array) -> Array:
        """Return the minimum-norm solution z of Mz = vector, for a vector in the range of M."""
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
        estimate = _norms(self._forward(gradient))
        # A column whose squares underflow looks like zero, except in the gradient.
        if self._has_zero_columns and gradient[self._all_scales == 0].any():
            return math.inf, math.inf
        return estimate, self._slack * estimate

    def start(self, system: System, x: Array) -> Array:
        # The damped solution has no part in the null space, whatever x0 has.
        return self.without_null_part(x).astype(x.dtype) if system.problem.damp else x


class WithReflectors(Triangular):
    """A `Triangular` that also has the Q of its QR factorisation.

    The step is DR⁻¹Qᴴr, and √excess is ‖Qᴴr‖. Both come from the residual r, so the condition
    number is never squared. Q is the product of the items of `reflectors`, in their order.
    """

    needs_gradient = False
    reflectors: list[stepwise.Reflectors]

    def _coordinates_in_range(self, r: Array) -> Array:
        """Return Qᴴr, the coordinates of the part of r that lies in the range of A."""
        for each in self.reflectors:
            r = each.apply_adjoint(r, NO_DEADLINE)
        return r[: len(self.R)]

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._backward(self._coordinates_in_range(r))

    def excess_in(self, r: Array) -> Any:
        return _norms(self._coordinates_in_range(r)) if self._all_scales.all() else math.inf


def _norms(vectors: Array) -> Any:
    """Return the norm of a vector, or of each column of a block."""
    if vectors.ndim == 2:
        return column_norms(vectors)
    return float(linalg.norm(vectors, check_finite=False))


def least_singular_value_of(R: Array) -> float:
    """Return an estimate of the least singular value of the upper triangular R.

    If R has unit columns, the value is roughly the reciprocal of its condition number.
    """
    return weakest_direction_of(R)[0] if len(R) else 1.0


def weakest_direction_of(R: Array) -> tuple[float, Array]:
    """Return estimates of R's least singular value and of its singular vector v, with ‖Rv‖ = 1."""
    trsv = wrapped("trsv", R.dtype)
    return weakest_direction(len(R), 2 * [lambda v: trsv(R, v, trans=2), lambda v: trsv(R, v)])


def null_vectors_of(
    R: Array, order: Array, rank: int, scales: Array, noise: float, deadline: Deadline
) -> Array:
    """Return a null vector, in the caller's units, for each dependent column of a pivoted factor.

    R is the factor of the scaled columns in the order `order`, and its first `rank` columns are the
    independent ones. A zero column gets no vector.

    Each null vector writes one dependent column as a mixture of the independent ones. Coefficients
    up to `noise` are set to zero, because undoing the scale of a short column would magnify them.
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
    """Return an orthonormal basis for the columns of `vectors`, which must be independent.

    The quick way divides the vectors by the Cholesky factor of their Gram matrix. If they are too
    ill-conditioned for that, a pivoted QR factorisation is used.
    """
    vectors = np.divide(vectors, column_norms(vectors), order="F")
    R = stepwise.cholesky(stepwise.product(vectors, vectors, deadline, adjoint=True), deadline)
    if R is not None and least_singular_value_of(R) > _LEAST_SINGULAR_VALUE_FOR_CHOLESKY_QR:
        return stepwise.solve_upper(R, vectors.conj().T, deadline, adjoint=True).conj().T
    # Householder's method keeps rows of very different sizes accurate if the largest come first.
    order = np.argsort(-np.abs(vectors).max(axis=1), kind="stable")
    reflectors = stepwise.qr(np.asfortranarray(vectors[order]), deadline, pivoting=True)
    vectors[order] = reflectors.apply(np.eye(vectors.shape[1], dtype=vectors.dtype), deadline)
    return vectors
