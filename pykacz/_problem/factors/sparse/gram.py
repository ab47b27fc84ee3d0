"""The sparse Cholesky factor of AᴴA + damp²I, also for a rank-deficient A.

The order of the pivots is chosen for low fill, so it cannot also be chosen by size. Instead the
factorisation drops each pivot that is too small to be resolved. The factor is made as follows.

1. Factor the Gram matrix of unit columns. Usually no pivot is dropped.
2. If some are, `null_space` uses A itself to sort their directions into null and weak ones. Steps
   are projected off the null directions, and the weak ones are solved for separately.
3. If there is doubt, check that steps really shrink an error. The factor is then exact.
4. If no exact factor comes of this, factor the Gram matrix plus a small shift. That factor only
   preconditions conjugate gradients.

Both kinds bound the excess, though a shifted factor's bound is much looser. A is refused if its
squares overflow, if the fill is too expensive, or if even the shifted factorisation fails.
"""

import copy
import math
from typing import Any

import numpy as np
from scipy import linalg

from ...._kernels.interface.sparse import Tree
from ...._support import Array
from ...._support.cached import cached_property
from ...deadline import Deadline
from ...problem import Problem
from ...system import System
from ..base import EXCESS_MARGIN, MOST_ERROR_LEFT, Factor, inverse_or_zero
from ..costs import (
    APPLY_CALL_SECONDS,
    DOUBLE_EPSILON,
    IMPOSSIBLE,
    Cost,
    factor_dtype,
    flop_seconds,
    rounding_cutoff,
)
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from .arrays import (
    MOST_ROWS_OR_COLUMNS,
    adjoint_times,
    as_csr,
    blas_product,
    entry_bytes,
    norms_of,
    one_for_each,
    safe_norms_of,
)
from .elimination import allowed_seconds, solve_seconds, sparse_cholesky_cost, within
from .gram_matrix import GramMatrix, gram_matrix_cost, sparse_gram_matrix
from .inverse import CholeskyInverse
from .null_space import Directions, DroppedPivots, null_space_bytes

# A needs at least this many rows for each column. For a wider A, AAᴴ is the smaller Gram matrix,
# and only that is factored. From this ratio up to a square A, both are candidates. A smaller value
# costs a second analysis more often, and a larger one can miss the factor with less fill. The
# `real` benchmark has such a matrix in gemat1.
LEAST_ROWS_PER_COLUMN = 0.8
# The estimated seconds that each entry of the weak directions adds to a step.
_WEAK_ENTRY_SECONDS = 1e-9

# The other constants trade safety, and tests/problem/test_sparse_factors.py covers them.
# Eigenvalues are those of the Gram matrix of unit columns.

# Rounding blurs the eigenvalues by up to about 1e-14. A direction below this value is dropped, and
# examined with A itself. A larger value examines more directions, which is slow. A smaller one
# takes rounding errors for pivots.
_LEAST_RESOLVED_EIGENVALUE = 2e-13
# The kept columns can be nearly dependent although A is well-conditioned on its row space, since
# the order of the pivots is fixed. A second attempt then drops all directions below this value. A
# larger value again examines more of them, and a smaller one may not cure the factor.
_WELL_RESOLVED_EIGENVALUE = 1e-8
# With damping, a null space shows as eigenvalues that are small but resolved. If one is below this
# value, rounding errors would collect in x along it, so the null space is looked for. A larger
# value more often pays for that second factorisation.
_LEAST_SAFE_DAMPED_EIGENVALUE = 1e-10
# The test of exactness takes two steps, but only one if that leaves at most this fraction of the
# error. A larger value saves more second steps, and may pass a factor that is not exact.
_CONVINCING_ERROR_LEFT = 1e-4

# A shifted factor adds this fraction of the largest diagonal entry to every diagonal entry, in the
# caller's units. Such a shift keeps steps in the row space. A larger shift needs more iterations,
# and a smaller one lets rounding errors into the null space.
_UNIFORM_SHIFT = 1e-9
# But that shift would swamp short columns. So if the longest column is more than this many times
# the shortest, each diagonal entry gets _UNIT_COLUMN_SHIFT of itself, and steps may leave the row
# space. A larger ratio needs more iterations, and a smaller one leaves the row space more often.
_MOST_COLUMN_NORM_RATIO = 3e3
_UNIT_COLUMN_SHIFT = 1e-11

_NO_DIRECTIONS = Directions()


def analysis_cost(problem: Problem) -> Cost:
    """Return the cost of forming and ordering AᴴA, or IMPOSSIBLE if the factor does not apply."""
    is_too_wide = problem.total_rows < LEAST_ROWS_PER_COLUMN * problem.n
    applies = problem.matrix.is_sparse and problem.holds_all_rows and not is_too_wide
    if not (applies and problem.n and max(problem.m, problem.n) <= MOST_ROWS_OR_COLUMNS):
        return IMPOSSIBLE
    return gram_matrix_cost(problem)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """Make the analysis, and return the cost of the factorisation.

    Returns IMPOSSIBLE if the factorisation would take longer than `allowed_seconds` with this
    `limit`.
    """
    if analysis_cost(problem).seconds == math.inf:
        return IMPOSSIBLE
    gram, allowed = sparse_gram_matrix(problem, deadline), allowed_seconds(problem, limit)
    if not np.isfinite(gram.diagonal).all():
        return IMPOSSIBLE
    if not (tree := gram.elimination.tree(problem, deadline, allowed)):
        return IMPOSSIBLE
    n, aside, entries = problem.n, len(gram.dense_rows), len(gram.sparse_part.data)
    seconds, memory = sparse_cholesky_cost(problem, tree, entries)
    seconds += aside * solve_seconds(problem, n, float(tree.counts.sum(dtype=float))) / 2
    seconds += 20 * flop_seconds(problem) * n * aside**2
    memory += null_space_bytes(problem) + factor_dtype(problem).itemsize * 5 * n * aside
    memory += entry_bytes(problem) * (entries + 3 * problem.total_entries)
    return within(Cost(seconds, memory), allowed)


def factor(problem: Problem, deadline: Deadline, may_rescale: bool = True) -> Factor | None:
    """Return an exact factor if there is one, or else a shifted one, or None if A is refused.

    If `may_rescale` is False, the steps must stay in the row space of A. A shifted factor that does
    so is then preferred to an exact factor that does not.
    """
    if analysis_cost(problem).seconds == math.inf:
        return None
    gram = sparse_gram_matrix(problem, deadline)
    tree = gram.elimination.tree(problem, deadline, allowed_seconds(problem))
    if not (tree and np.isfinite(gram.diagonal).all()):
        return None
    attempts = _Attempts(problem, gram, tree, deadline)
    try:
        with np.errstate(all="ignore"):
            exact = attempts.damped() if problem.damp else attempts.undamped()
            if exact and (may_rescale or exact.keeps_row_space):
                return exact
            del exact
            return attempts.shifted(may_rescale)
    except linalg.LinAlgError:
        return None


class SparseGramFactor(Factor):
    """A sparse Cholesky factor, together with the directions of the pivots that it dropped.

    `norms` are the column norms of A, with the damping. H is at least M/slack², so the bound for
    √excess is `slack` times the estimate.
    """

    name = "sparse-cholesky"

    def __init__(
        self,
        inverse: CholeskyInverse,
        norms: Array,
        directions: Directions = _NO_DIRECTIONS,
        slack: float = EXCESS_MARGIN,
    ) -> None:
        self._inverse, self.directions, self._slack = inverse, directions, slack
        self._zero_columns = np.flatnonzero(norms == 0)
        self._norms = norms[:, None]
        weak, has_null_space, projection, _ = directions
        self.keeps_row_space = bool(projection or not has_null_space)
        self.apply_seconds = inverse.seconds + (projection.seconds if projection else 0)
        if weak is not None:
            self.apply_seconds += APPLY_CALL_SECONDS + _WEAK_ENTRY_SECONDS * weak.size

    @property
    def rank(self) -> int | None:  # type: ignore[override]
        if not self.is_exact:
            return None
        weak = self.directions.weak
        null = len(self._inverse.dropped) - (0 if weak is None else weak.shape[1])
        return len(self._norms) - len(self._zero_columns) - null

    @cached_property
    def least_singular_value(self) -> float:  # type: ignore[override]
        """The least singular value among the weak directions, or 1 (unknown) if there are none."""
        weak = self.directions.weak
        return 1.0 if weak is None else 1 / float(norms_of(weak * self._norms).max())

    def solve_unprojected(self, block: Array) -> Array:
        """Return a solution z of Mz = block, which may have a part in the null space."""
        x, weak = self._inverse.solve(block), self.directions.weak
        return (
            x
            if weak is None
            else x + blas_product(weak, blas_product(weak, block, is_adjoint=True))
        )

    def solve(self, vector: Array) -> Array:
        """Return the minimum-norm solution z of Mz = vector, for a vector in the range of M."""
        x, projection = self.solve_unprojected(as_columns(vector)), self.directions.projection
        return (projection(x) if projection else x).reshape(vector.shape)

    def without_null_part(self, vector: Array) -> Array:
        if projection := self.directions.projection:
            vector = projection(as_columns(vector)).reshape(vector.shape)
        if len(self._zero_columns):
            vector = vector.copy()
            vector[self._zero_columns] = 0
        return vector

    def unprojected(self) -> Factor | None:
        if not self.directions.projection:
            return None
        other = copy.copy(self)
        other.directions, other.keeps_row_space = self.directions._replace(projection=None), False
        return other

    def leak(self, x: Array) -> Any:
        if not self.directions.has_null_space:
            return 0.0
        null_part = self._inverse.along_dropped(as_columns(x))
        return one_for_each(x, self.directions.cutoff * safe_norms_of(null_part * self._norms))

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        block, weak = as_columns(gradient), self.directions.weak
        half = self._inverse.half_solve(block)
        if weak is not None:
            half = np.vstack([half, blas_product(weak, block, is_adjoint=True)])
        estimate = safe_norms_of(half)
        # A column whose squares underflow looks like zero, except in the gradient.
        is_unknown = block[self._zero_columns].any(axis=0) | np.isnan(estimate)
        may_be_singular = self.directions.has_null_space or not self.is_exact
        estimate[is_unknown | (is_projected & may_be_singular)] = math.inf
        return one_for_each(gradient, estimate), one_for_each(gradient, self._slack * estimate)

    def start(self, system: System, x: Array) -> Array:
        # The damped solution has no part in the null space, whatever x0 has.
        return self.without_null_part(x).astype(x.dtype) if system.problem.damp else x


class _Attempts:
    """The factorisations that may be tried for one problem. Most problems need only one."""

    def __init__(self, problem: Problem, gram: GramMatrix, tree: Tree, deadline: Deadline) -> None:
        self._problem, self._gram, self._tree, self._deadline = problem, gram, tree, deadline
        self._norms = np.sqrt(gram.diagonal + problem.damp**2)
        # The rounding errors of a long sum of equal terms do not cancel, but grow with its length.
        long_sums = problem.m * DOUBLE_EPSILON / 16
        self._resolved = max(
            _LEAST_RESOLVED_EIGENVALUE, long_sums, 16 * rounding_cutoff(problem) ** 2
        )

    def _inverse(self, shifts: Array | float, tolerance: float) -> CholeskyInverse:
        """Return the factor of AᴴA + diag(shifts), dropping pivots at the eigenvalue `tolerance`.

        The scales come from the sparse part alone wherever its diagonal is not zero. Dense rows
        with large entries must not set them.
        """
        gram, deadline = self._gram, self._deadline
        diagonal = gram.sparse_diagonal + shifts
        scales = inverse_or_zero(np.sqrt(np.where(diagonal > 0, diagonal, gram.diagonal)))
        unit = (diagonal > 0).astype(float)
        inverse = CholeskyInverse(
            self._problem, gram.sparse_part, self._tree, scales, unit, tolerance, deadline
        )
        inverse.add_rows(gram.dense_rows, deadline)
        return inverse

    def undamped(self) -> SparseGramFactor | None:
        """Return an exact factor of AᴴA, or None.

        If the first attempt keeps nearly dependent columns, and is not exact or leaves the row
        space, a second attempt drops more pivots. If the second fails where the first was exact,
        the first is made again.
        """
        first, is_worth_retrying = self._undamped(self._resolved)
        if not is_worth_retrying or (first and first.keeps_row_space):
            return first
        was_exact, first = bool(first), None  # the memory is allowed for one factor at a time
        second = self._undamped(_WELL_RESOLVED_EIGENVALUE)[0]
        return second or (self._undamped(self._resolved)[0] if was_exact else None)

    def _undamped(self, tolerance: float) -> tuple[SparseGramFactor | None, bool]:
        """Make one attempt, which drops pivots at the eigenvalue `tolerance`.

        Returns the factor, or None if it is not exact, and whether the kept columns are nearly
        dependent.
        """
        inverse, norms = self._inverse(0.0, tolerance), np.sqrt(self._gram.diagonal)
        directions: Directions | None = _NO_DIRECTIONS
        if len(inverse.dropped):
            A, cutoff = as_csr(self._problem), rounding_cutoff(self._problem)
            pivots = DroppedPivots(self._problem, A, norms, cutoff, inverse, self._deadline)
            directions = pivots.directions()
        if directions is None:
            return None, False
        factor = SparseGramFactor(inverse, norms, directions)
        is_exact = self._is_exact(factor, inverse, 0.0)
        return factor if is_exact else None, inverse.trace * _WELL_RESOLVED_EIGENVALUE > 1

    def damped(self) -> SparseGramFactor | None:
        """Return an exact factor of AᴴA + damp²I, or None.

        If the damping is too faint to keep rounding errors out of the null space, an undamped
        factor is made to find that space.
        """
        shift, directions = self._problem.damp**2, _NO_DIRECTIONS
        inverse = self._inverse(shift, max(self._resolved, _LEAST_SAFE_DAMPED_EIGENVALUE))
        if len(inverse.dropped):
            del inverse
            if not ((undamped := self.undamped()) and undamped.keeps_row_space):
                return None
            # So faint a damping often makes no difference outside the null space. The undamped
            # factor then serves, and can only overestimate the excess.
            if self._damping_is_negligible(undamped):
                return undamped
            directions = undamped.directions._replace(weak=None)
            del undamped
            inverse = self._inverse(shift, self._resolved)
        factor = SparseGramFactor(inverse, self._norms, directions)
        is_exact = not len(inverse.dropped) and self._is_exact(factor, inverse, shift)
        return factor if is_exact else None

    def _damping_is_negligible(self, undamped: SparseGramFactor) -> bool:
        """Return whether damp² is far below the least nonzero eigenvalue of AᴴA.

        Inverse iteration estimates the reciprocal of that eigenvalue, as `growth`.
        """
        x, growth = start_vector(self._problem.n)[:, None], 0.0
        for _ in range(3):
            x = undamped.solve(undamped.without_null_part(x / norms_of(x)))
            if not (growth := norms_of(x)[0]):
                break
        return growth * self._problem.damp**2 <= MOST_ERROR_LEFT**2

    def _is_exact(self, factor: SparseGramFactor, inverse: CholeskyInverse, shift: float) -> bool:
        """Return whether steps with the factor shrink an error in its weakest directions.

        The test is skipped if there are no weak directions or dense rows, and the trace of the
        inverse shows that every eigenvalue is resolved.
        """
        is_plain = factor.directions.weak is None and not len(self._gram.dense_rows)
        if is_plain and inverse.trace * self._resolved < 1:
            return True
        A, damp = as_csr(self._problem), math.sqrt(shift)
        error = factor.solve_unprojected((self._norms * start_vector(len(self._norms)))[:, None])
        image = A @ error
        size = math.hypot(norms_of(image)[0], damp * norms_of(error)[0])
        for _ in range(2):
            self._deadline.check()
            error -= factor.solve_unprojected(adjoint_times(A, image) + shift * error)
            image, before = A @ error, size
            size = math.hypot(norms_of(image)[0], damp * norms_of(error)[0])
            if not size <= MOST_ERROR_LEFT * before:
                return False
            if size <= _CONVINCING_ERROR_LEFT * before:
                break
        return True

    def shifted(self, may_rescale: bool) -> SparseGramFactor | None:
        """Return a factor of H plus a small diagonal shift, or None if even that drops a pivot.

        The factor is not exact. Conjugate gradients have to find the directions whose eigenvalues
        are below the shift.
        """
        problem, norms = self._problem, self._norms
        if not norms.any():
            return None
        longest, shortest = norms.max(), norms[norms > 0].min()
        is_rescaled = may_rescale and longest > _MOST_COLUMN_NORM_RATIO * shortest
        if is_rescaled:
            shifts = max(_UNIT_COLUMN_SHIFT, 10 * self._resolved) * norms**2
        else:
            shifts = max(_UNIFORM_SHIFT, 100 * problem.epsilon) * longest**2 * (norms > 0)
        inverse = self._inverse(shifts + problem.damp**2, 0.0)
        if len(inverse.dropped):
            return None
        # Every direction that is not null has a singular value above the cutoff, on unit columns.
        # That bounds how many times the shift can make the estimate of √excess too small.
        largest_shift = float(np.max(shifts * inverse_or_zero(norms) ** 2))
        slack = EXCESS_MARGIN + math.sqrt(largest_shift) / rounding_cutoff(problem)
        factor = SparseGramFactor(inverse, norms, slack=slack)
        factor.is_exact, factor.keeps_row_space = False, not is_rescaled
        return factor
