"""The sparse LU factors of the augmented system, for an A too ill-conditioned for its Gram matrix.

Let A have unit columns, and let the diagonal matrix D be the damping in those units. The step z
from x to the solution solves

    [ αI    A    ] [ s ]   [ r     ]
    [ Aᴴ  −D²/α ] [ z ] = [ D²x/α ]

where αs is the residual after the step. This matrix is as sparse as A. For a small α its condition
number is about that of A, and not its square (Björck, 1967). So it resolves penalties with huge
weights, such as strong smoothing. SuperLU factors it with partial pivoting.

The factor bounds the excess, by one more solve. It cannot find a null space. So it refuses an A
that has one, unless damping makes up for it or it comes only from zero columns.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ...system import System
from ..base import EXCESS_MARGIN, MOST_ERROR_LEFT, Factor, inverse_or_zero
from ..costs import IMPOSSIBLE, OVERHEAD_SECONDS, Cost, rounding_cutoff
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from . import superlu
from .arrays import (
    MOST_ROWS_OR_COLUMNS,
    as_csr,
    entry_bytes,
    norms_of,
    one_for_each,
    patterns,
    safe_norms_of,
    with_entries,
)
from .elimination import allowed_seconds, ordering_cost, solve_seconds, superlu_cost, within
from .kept import kept_for_matrix

# All but the last of these constants trade safety, and tests/problem/test_sparse_factors.py covers
# them. No benchmark is aimed at this factor. Singular values are on unit columns.

# The condition number of the augmented matrix is the larger of 1/α and α/σ², where σ is the least
# singular value of A. A larger α would resolve less. A smaller one would cost digits where A is
# well-conditioned.
_LEAST_ALPHA = 1e-9
# That α resolves σ down to this value, and an A with a smaller σ is refused.
_LEAST_AUGMENTED_SINGULAR_VALUE = 5e-12
# Rounding errors collect in x along a direction that only a faint damping holds. So steps count as
# leaving the row space if the weakest direction has at most this singular value, damping included,
# and A itself supplies at most this fraction of the value. Larger values distrust more factors, and
# smaller ones risk missing the minimum-norm solution.
_LEAST_SAFE_SINGULAR_VALUE = 1e-5
_LEAST_FRACTION_FROM_A = 0.1

# The estimated seconds for building one entry of the augmented matrix. A larger figure makes the
# plan iterate for longer before it takes this factor.
_ASSEMBLY_SECONDS = 5e-8


def analysis_cost(problem: Problem) -> Cost:
    """Return the cost of ordering the augmented matrix, or IMPOSSIBLE if the factor does not apply.

    A wide A always has a null space, so the factor applies to it only with damping.
    """
    size, is_tall = problem.m + problem.n, problem.total_rows >= problem.n
    applies = problem.matrix.is_sparse and problem.holds_all_rows and (is_tall or problem.damp)
    if not (applies and problem.m and problem.n and size <= MOST_ROWS_OR_COLUMNS):
        return IMPOSSIBLE
    products = kept_for_matrix(problem, analysis_cost, lambda: _short_row_products(problem))
    seconds, memory = ordering_cost(problem, size, products)
    entries = 2 * problem.total_entries + size
    seconds += 6 * OVERHEAD_SECONDS + _ASSEMBLY_SECONDS * entries
    return Cost(seconds, memory + 12 * products + 8 * entry_bytes(problem) * (entries + size))


def _short_row_products(problem: Problem) -> float:
    """Return `superlu.short_row_products` for the augmented matrix, without building the matrix.

    The matrix has a row for each row of A and for each column, each with one more entry on the
    diagonal.
    """
    size, total, counts = problem.m + problem.n, 0.0, np.ones(problem.n)
    for indices, indptr in patterns(problem):
        total += superlu.short_row_products(1 + np.diff(indptr), size)
        counts += np.bincount(indices, minlength=problem.n)
    return min(total + superlu.short_row_products(counts, size), size * size)


def _augmented(A: Any, upper: Array, lower: Array) -> Any:
    """Return [[diag(upper), A], [Aᴴ, diag(lower)]] as a CSR array."""
    top, bottom = (sparse.diags_array(part, format="csr") for part in (upper, lower))
    adjoint = A.T.tocsr().conj(copy=False)
    halves = [sparse.hstack(half, format="csr") for half in ([top, A], [adjoint, bottom])]
    return sparse.csr_array(sparse.vstack(halves, format="csr"))


def _elimination(problem: Problem, deadline: Deadline) -> superlu.PivotedElimination:
    """Return the analysis of the augmented matrix's pattern, which is made once for each A."""

    def analyse() -> superlu.PivotedElimination:
        pattern = _augmented(as_csr(problem), np.ones(problem.m), np.ones(problem.n))
        return superlu.PivotedElimination(problem, pattern, deadline)

    return kept_for_matrix(problem, _elimination, analyse, deadline)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """Make the analysis, and return the cost of the factorisation.

    Returns IMPOSSIBLE if the factorisation would take longer than `allowed_seconds` with this
    `limit`.
    """
    if analysis_cost(problem).seconds == math.inf:
        return IMPOSSIBLE
    allowed, size = allowed_seconds(problem, limit), problem.m + problem.n
    if not (tree := _elimination(problem, deadline).tree(problem, deadline, allowed)):
        return IMPOSSIBLE
    entries = 2 * problem.total_entries + size
    seconds, memory = superlu_cost(problem, tree, entries, superlu.PIVOTED_FILL_FRACTION)
    seconds += 6 * OVERHEAD_SECONDS + _ASSEMBLY_SECONDS * entries
    seconds += 3 * solve_seconds(problem, size, 2 * float(tree.counts.sum(dtype=float)))
    return within(Cost(seconds, memory + 5 * entry_bytes(problem) * (entries + size)), allowed)


def factor(problem: Problem, deadline: Deadline) -> Factor | None:
    """Return the factor, or None if A is refused or the factorisation would take too long."""
    if factor_cost(problem, deadline).seconds == math.inf:
        return None
    tree = _elimination(problem, deadline).tree(problem, deadline, math.inf)
    assert tree
    A = as_csr(problem)
    with np.errstate(all="ignore"):
        squares = np.bincount(A.indices, np.abs(A.data) ** 2, problem.n)
        norms = np.sqrt(squares + problem.damp**2)
        if not (np.isfinite(norms).all() and norms.any()):
            return None
        scales = inverse_or_zero(norms)
        alpha = max(_LEAST_ALPHA, problem.damp / norms.max())  # the damping is a floor for σ
        lower = np.where(norms > 0, -((problem.damp * scales) ** 2) / alpha, -1)
        unit = with_entries(A, A.data * scales[A.indices])
        matrix = _augmented(unit, np.full(problem.m, alpha), lower)
        if not (factors := superlu.factorise(problem, matrix, tree.order, True, deadline)):
            return None
        found = AugmentedFactor(factors, problem, scales, alpha)
        return found if _resolves_weakest_direction(found, problem, A, norms) else None


class AugmentedFactor(Factor):
    """The LU factors of the augmented matrix, with its α and the scales that give unit columns."""

    name = "sparse-lu"
    needs_gradient = False

    def __init__(
        self, factors: superlu.LUFactors, problem: Problem, scales: Array, alpha: float
    ) -> None:
        self._factors, self._m, self._damp = factors, problem.m, problem.damp
        self._scales, self._zero_columns = scales[:, None], np.flatnonzero(scales == 0)
        self._alpha, self.apply_seconds = alpha, factors.seconds

    def _solve(self, r: Array | None, lower: Array) -> tuple[Array, Array]:
        """Return s and z for the right-hand side [r; lower], where an r of None stands for zero.

        All are 2-D blocks. `lower` and z are in the caller's units.
        """
        upper = np.zeros((self._m, lower.shape[1])) if r is None else r
        solved = self._factors.solve(np.vstack([upper, lower * self._scales]))
        return solved[: self._m], solved[self._m :] * self._scales

    def step(self, x: Array, r: Array) -> Array:
        """Return the step from x to the solution, given the residual r of x.

        The gradient Aᴴr is never formed, since it would lose the digits that the weak directions
        depend on.
        """
        return self._solve(as_columns(r), self._damp**2 / self._alpha * as_columns(x))[1].reshape(
            x.shape
        )

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self.step(x, r)

    def solve(self, vector: Array) -> Array:
        return self._solve(None, as_columns(vector))[1].reshape(vector.shape) / -self._alpha

    def without_null_part(self, vector: Array) -> Array:
        vector = vector.copy()
        vector[self._zero_columns] = 0
        return vector

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        """Return an estimate and a bound for √excess, from one solve for [0; g].

        With y = H⁻¹g, that solve gives s = Ay and z = −αy. The excess gᴴH⁻¹g is ‖Ay‖² + damp²‖y‖².
        """
        block = as_columns(gradient)
        s, z = self._solve(None, block)
        estimate = np.hypot(safe_norms_of(s), self._damp / self._alpha * safe_norms_of(z))
        # A column whose squares underflow looks like zero, except in the gradient.
        estimate[block[self._zero_columns].any(axis=0) | np.isnan(estimate)] = math.inf
        return one_for_each(gradient, estimate), one_for_each(gradient, EXCESS_MARGIN * estimate)


def _resolves_weakest_direction(
    found: AugmentedFactor, problem: Problem, A: Any, norms: Array
) -> bool:
    """Return whether the factor is sound along its weakest direction, and set `keeps_row_space`.

    Two rounds of inverse iteration find the direction. Its singular value must be above rounding,
    and one step must remove most of an error along it.
    """

    def objective(x: Array) -> float:
        return math.hypot(norms_of(A @ x)[0], problem.damp * norms_of(x)[0])

    column_norms = norms[:, None]
    error = start_vector(problem.n)[:, None]
    for _ in range(2):
        x = found.solve(column_norms * error)
        x /= norms_of(column_norms * x)
        error = column_norms * x
    least = objective(x)
    left = objective(x + found.step(x, -(A @ x)))
    found.keeps_row_space = bool(
        least > _LEAST_SAFE_SINGULAR_VALUE or norms_of(A @ x)[0] > _LEAST_FRACTION_FROM_A * least
    )
    resolved = max(_LEAST_AUGMENTED_SINGULAR_VALUE, rounding_cutoff(problem))
    return least > resolved and left <= MOST_ERROR_LEFT * least
