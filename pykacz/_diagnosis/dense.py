"""Exact figures for up to about a thousand unknowns, from the singular values of a triangle."""

import math

import numpy as np

from .._model.products import lengths, triangle, triangle_bytes, wide_dtype
from .._model.svd import svd
from .._problem.deadline import Deadline
from .._problem.factors import recipes, stepwise
from .._problem.factors.base import inverse_or_zero
from .._problem.factors.gram import gram_matrix
from .._problem.factors.triangular import Triangular
from .._problem.problem import Problem
from .._support import Array
from .._support.scaling import shifted
from .analysis import Spread

# The SVD cannot be interrupted. For a k×n triangle k²n is kept below this: about half a second.
_MOST_WORK = 1e9
# Beyond this much of mn², a Cholesky factor saves time. It serves if its least singular value on
# unit columns is above the second figure, which leaves the errors nine digits.
_LEAST_WORK_FOR_CHOLESKY, _WELL_CONDITIONED = 1e7, 1e-3
# An entry is unidentified if its share of the null space is ten times what rounding explains. The
# limits keep that test meaningful where the singular values fall to the cut-off without a gap.
_MARGIN, _LEAST_SHARE, _MOST_SHARE = 10, 1e-12, 1e-4
_COPIES_IN_AN_SVD = 8


def suits(whole: Problem) -> bool:
    side, matrix = min(whole.m, whole.n), whole.matrix
    memory = _COPIES_IN_AN_SVD * wide_dtype(matrix).itemsize * side * whole.n
    fits = whole.settings.allows(memory + triangle_bytes(matrix))
    return fits and side * side * whole.n <= _MOST_WORK


class DenseAnalysis:
    """`data` is the weighted A. `penalty` is L alone, if there is damping."""

    estimated: tuple[str, ...] = ()

    def __init__(
        self, data: Problem, penalty: Problem | None, cutoff: float, deadline: Deadline
    ) -> None:
        self._cutoff, self._deadline = cutoff, deadline
        R, magnified = _reduced(data, deadline)
        self._R = R = shifted(np.ascontiguousarray(R), data.exponent)
        self._L = np.zeros((0, data.n))
        if penalty:
            L = np.ascontiguousarray(triangle(penalty.matrix, deadline))
            self._L = shifted(L, penalty.exponent)
        self._scales, _, values, V = self._decomposed(R)
        self.rank = len(values)
        self.condition = float(values[0] / values[-1]) if self.rank else math.inf
        self._on_unit_columns = lengths((V / values).T)
        self.unidentified = np.zeros(data.n, bool)
        if self.rank < data.n:
            rounding = cutoff * magnified * values.max(initial=0) * self._on_unit_columns
            least = np.clip(_MARGIN * rounding, _LEAST_SHARE, _MOST_SHARE)
            self.unidentified = _null_shares(V, deadline) > least

    def _decomposed(self, matrix: Array) -> tuple[Array, Array, Array, Array]:
        """The scales that make unit columns, and then U, the values that count, and V."""
        scales = inverse_or_zero(lengths(matrix))
        U, values, V = svd(matrix * scales, self._deadline)
        rank = np.count_nonzero(values > self._cutoff * values.max(initial=0))
        return scales, U[:, :rank], values[:rank], V[:, :rank]

    def spread(self, free: Array, wanted: Array) -> Spread:
        if free.all() and not len(self._L):
            return Spread((self._scales * self._on_unit_columns)[wanted], self.rank)
        scales, U, values, V = self._decomposed(np.vstack([self._R[:, free], self._L[:, free]]))
        # The noise enters through the rows of the data, and not through those of the penalty.
        of_data, places = U[: len(self._R)], (np.cumsum(free) - 1)[wanted]
        response = stepwise.product(of_data, (V[places] / values).conj().T, self._deadline)
        unknowns = float(np.sum(lengths(of_data) ** 2)) if len(self._L) else len(values)
        return Spread(scales[places] * lengths(response), unknowns)


def _null_shares(V: Array, deadline: Deadline) -> Array:
    """The distance of each unit vector from the span of V's orthonormal columns."""
    shares = np.sqrt(np.maximum(1 - lengths(V.T) ** 2, 0))
    near = np.flatnonzero(shares < 0.01)  # for these the subtraction has lost too many digits
    outside = stepwise.product(V, V[near].conj().T, deadline)
    outside[near, np.arange(len(near))] -= 1
    shares[near] = lengths(outside)
    return shares


def _reduced(data: Problem, deadline: Deadline) -> tuple[Array, float]:
    """An R with RᴴR = AᴴA, and how many times the rounding errors of a QR factorisation it has."""
    is_tall_and_large = data.m >= 2 * data.n and data.m * data.n**2 > _LEAST_WORK_FOR_CHOLESKY
    if is_tall_and_large and recipes.CHOLESKY.seconds(data) < math.inf:
        factor = recipes.CHOLESKY.factor(data, deadline)  # the solve may have made it already
        if isinstance(factor, Triangular) and factor.least_singular_value > _WELL_CONDITIONED:
            return _with_all_columns(factor, data, deadline), 1 / factor.least_singular_value
    return triangle(data.matrix, deadline), 1.0


def _with_all_columns(factor: Triangular, data: Problem, deadline: Deadline) -> Array:
    """The factor has only the independent columns. The Gram matrix gives the others."""
    norms, kept = factor.column_norms, factor.kept
    if isinstance(kept, slice):
        return np.triu(factor.R) * norms
    upper = gram_matrix(data, deadline)
    rows = (upper + np.triu(upper, 1).conj().T)[kept] / norms[kept, None]
    return stepwise.solve_upper(factor.R, rows, deadline, adjoint=True)
