"""The exact diagnosis, for up to about a thousand unknowns.

A is reduced to a triangle R with RᴴR = AᴴA. All figures come from the SVD of R with unit columns.
"""

import math

import numpy as np

from .._model.products import safe_norms, triangle, triangle_bytes, wide_dtype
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

# tests/judging/test_diagnosis.py covers these constants. No benchmark runs a diagnosis.

# The SVD cannot be interrupted. So for a k×n triangle, k²n must be at most this, which takes about
# half a second. A larger limit would delay Ctrl-C and `max_time`, and a smaller one would give
# estimates more often.
_MOST_SVD_WORK = 1e9
# If mn² is above this, R is taken from a Cholesky factor, which is quicker than QR but less
# accurate. A smaller value would give up digits to save very little time.
_LEAST_WORK_FOR_CHOLESKY = 1e7
# That factor is used only if its least singular value on unit columns is above this, which leaves
# the standard errors nine digits. A larger value would repeat the work by QR more often.
_LEAST_SINGULAR_VALUE_FOR_CHOLESKY = 1e-3
# Entry j is unidentified if the component of the unit vector eⱼ in the null space is more than this
# many times its rounding error. A smaller margin would flag sound entries, and a larger one would
# miss entries that take a small part in a dependence.
_ROUNDING_MARGIN = 10
# That threshold is kept between these two. Without the limits it would lose its meaning where the
# singular values fall to the cutoff without a gap.
_LEAST_NULL_COMPONENT = 1e-12
_MOST_NULL_COMPONENT = 1e-4
# The arrays of the triangle's size that an SVD holds. A smaller count could overrun `max_memory`,
# and a larger one would refuse problems that fit.
_COPIES_IN_AN_SVD = 8


def suits(whole: Problem) -> bool:
    """Whether the SVD is affordable, in time and in memory."""
    side, matrix = min(whole.m, whole.n), whole.matrix
    memory = _COPIES_IN_AN_SVD * wide_dtype(matrix).itemsize * side * whole.n
    fits = whole.settings.allows(memory + triangle_bytes(matrix))
    return fits and side * side * whole.n <= _MOST_SVD_WORK


class DenseAnalysis:
    """An `Analysis` by the SVD. `penalty` is the problem of L alone, if there is damping.

    Singular values of at most `cutoff` times the largest count as zero.
    """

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
        # The standard deviations of the unknowns on unit columns, without damping or bounds.
        self._unit_deviations = safe_norms((V / values).T)
        self.unidentified = np.zeros(data.n, bool)
        if self.rank < data.n:
            rounding = cutoff * magnified * values.max(initial=0) * self._unit_deviations
            least = np.clip(
                _ROUNDING_MARGIN * rounding, _LEAST_NULL_COMPONENT, _MOST_NULL_COMPONENT
            )
            self.unidentified = _null_components(V, deadline) > least

    def _decomposed(self, matrix: Array) -> tuple[Array, Array, Array, Array]:
        """The scales that give `matrix` unit columns, and then its U, σ and V above the cutoff."""
        scales = inverse_or_zero(safe_norms(matrix))
        U, values, V = svd(matrix * scales, self._deadline)
        rank = np.count_nonzero(values > self._cutoff * values.max(initial=0))
        return scales, U[:, :rank], values[:rank], V[:, :rank]

    def spread(self, free: Array, wanted: Array) -> Spread:
        if free.all() and not len(self._L):
            return Spread((self._scales * self._unit_deviations)[wanted], self.rank)
        scales, U, values, V = self._decomposed(np.vstack([self._R[:, free], self._L[:, free]]))
        # The noise enters through the rows of the data, and not through those of the penalty.
        of_data, places = U[: len(self._R)], (np.cumsum(free) - 1)[wanted]
        response = stepwise.product(of_data, (V[places] / values).conj().T, self._deadline)
        unknowns = float(np.sum(safe_norms(of_data) ** 2)) if len(self._L) else len(values)
        return Spread(scales[places] * safe_norms(response), unknowns)


def _null_components(V: Array, deadline: Deadline) -> Array:
    """The distance of each unit vector eⱼ from the span of V's orthonormal columns."""
    components = np.sqrt(np.maximum(1 - safe_norms(V.T) ** 2, 0))
    near = np.flatnonzero(components < 0.01)  # for these the subtraction has lost too many digits
    outside = stepwise.product(V, V[near].conj().T, deadline)
    outside[near, np.arange(len(near))] -= 1
    components[near] = safe_norms(outside)
    return components


def _reduced(data: Problem, deadline: Deadline) -> tuple[Array, float]:
    """An R with RᴴR = AᴴA, and the factor by which its rounding errors exceed those of QR."""
    is_tall_and_large = data.m >= 2 * data.n and data.m * data.n**2 > _LEAST_WORK_FOR_CHOLESKY
    if is_tall_and_large and recipes.CHOLESKY.seconds(data) < math.inf:
        factor = recipes.CHOLESKY.factor(data, deadline)  # the solve may have made it already
        if (
            isinstance(factor, Triangular)
            and factor.least_singular_value > _LEAST_SINGULAR_VALUE_FOR_CHOLESKY
        ):
            return _with_all_columns(factor, data, deadline), 1 / factor.least_singular_value
    return triangle(data.matrix, deadline), 1.0


def _with_all_columns(factor: Triangular, data: Problem, deadline: Deadline) -> Array:
    """R for all columns of A, in A's own scale.

    The factor covers only the independent columns, so the others come from the Gram matrix.
    """
    norms, kept = factor.column_norms, factor.kept
    if isinstance(kept, slice):
        return np.triu(factor.R) * norms
    upper = gram_matrix(data, deadline)
    rows = (upper + np.triu(upper, 1).conj().T)[kept] / norms[kept, None]
    return stepwise.solve_upper(factor.R, rows, deadline, adjoint=True)
