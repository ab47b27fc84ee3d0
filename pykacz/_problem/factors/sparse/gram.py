"""The sparse Cholesky factor of AᴴA + damp²I, also where A is rank-deficient."""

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
from ..base import Factor, inverse_or_zero
from ..costs import IMPOSSIBLE, Cost, factor_dtype, flop_seconds, rounding_cutoff
from ..inverse_iteration import start_vector
from ..stepwise.products import as_columns
from .arrays import (
    MOST_LINES,
    adjoint_times,
    entry_bytes,
    lengths,
    one_for_each,
    product,
    rows_of,
    safe_lengths,
)
from .elimination import cholesky_cost, most_seconds, solve_seconds, within
from .gram_matrix import GramMatrix, gram_matrix, gram_matrix_cost
from .inverse import Inverse
from .null_space import Directions, DroppedPivots, null_space_bytes

# Rounding blurs the eigenvalues of a Gram matrix of unit columns by up to about 1e-14. A direction
# below this figure is left to A itself, which is slower but resolves it.
_LEAST_RESOLVED = 2e-13
# Pivots are taken in a fixed order, so the columns that are kept can be nearly dependent although A
# is well-conditioned on its row space. A second attempt leaves all directions below this to A.
_WELL_RESOLVED = 1e-8
# With damping, a null space shows as eigenvalues that are small but resolved. Below this figure
# rounding errors would collect in it, so it is looked for, at the price of a second factorisation.
_LEAST_SAFE_IF_DAMPED = 1e-10
# A factor is exact if a step with it leaves at most this share of any error. A bound for the excess
# is then the estimate times the second figure, which leaves room for errors that a test misses.
_MOST_LEFT, _SLACK = 0.1, 2.0
# An inexact factor is shifted by this share of the largest diagonal entry, in the caller's units.
# That keeps rounding errors out of the null space, but it would swamp columns that are shorter than
# the longest by more than the second figure. Those get the third figure as a shift on unit columns.
_PLAIN_SHIFT, _MOST_SPREAD, _UNIT_SHIFT = 1e-9, 3e3, 1e-11
_NO_DIRECTIONS = Directions()


def analysis_cost(problem: Problem) -> Cost:
    is_larger_side = problem.total_rows < 0.8 * problem.n
    applies = problem.matrix.is_sparse and problem.holds_all_rows and not is_larger_side
    if not (applies and problem.n and max(problem.m, problem.n) <= MOST_LINES):
        return IMPOSSIBLE
    return gram_matrix_cost(problem)


def factor_cost(problem: Problem, deadline: Deadline, limit: float | None = None) -> Cost:
    """IMPOSSIBLE if the factor would take longer than `limit` seconds, or is hopeless."""
    if analysis_cost(problem).seconds == math.inf:
        return IMPOSSIBLE
    gram, allowed = gram_matrix(problem, deadline), most_seconds(problem, limit)
    if not np.isfinite(gram.diagonal).all():
        return IMPOSSIBLE
    if not (tree := gram.elimination.tree(problem, deadline, allowed)):
        return IMPOSSIBLE
    n, aside, entries = problem.n, len(gram.dense_rows), len(gram.sparse_part.data)
    seconds, memory = cholesky_cost(problem, tree, entries)
    seconds += aside * solve_seconds(problem, n, float(tree.counts.sum(dtype=float))) / 2
    seconds += 20 * flop_seconds(problem) * n * aside**2
    memory += null_space_bytes(problem) + factor_dtype(problem).itemsize * 5 * n * aside
    memory += entry_bytes(problem) * (entries + 3 * problem.total_entries)
    return within(Cost(seconds, memory), allowed)


def factor(problem: Problem, deadline: Deadline, may_rescale: bool = True) -> Factor | None:
    """Without `may_rescale` the result keeps the row space, even if it then cannot be exact."""
    if analysis_cost(problem).seconds == math.inf:
        return None
    gram = gram_matrix(problem, deadline)
    tree = gram.elimination.tree(problem, deadline, most_seconds(problem))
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
    """`norms` are those of the columns of A, with the damping. H is at least M/`slack`²."""

    name = "sparse-cholesky"

    def __init__(
        self,
        inverse: Inverse,
        norms: Array,
        directions: Directions = _NO_DIRECTIONS,
        slack: float = _SLACK,
    ) -> None:
        self._inverse, self.directions, self._slack = inverse, directions, slack
        self._unseen = np.flatnonzero(norms == 0)
        self._norms = norms[:, None]
        weak, has_null_space, projection, _ = directions
        self.keeps_row_space = bool(projection or not has_null_space)
        self.apply_seconds = inverse.seconds + (projection.seconds if projection else 0)
        self.apply_seconds += 0 if weak is None else 2e-5 + 1e-9 * weak.size

    @property
    def rank(self) -> int | None:  # type: ignore[override]
        if not self.is_exact:
            return None
        weak = self.directions.weak
        null = len(self._inverse.dropped) - (0 if weak is None else weak.shape[1])
        return len(self._norms) - len(self._unseen) - null

    @cached_property
    def least_singular_value(self) -> float:  # type: ignore[override]
        """It is known only where a direction was too weak for the Gram matrix."""
        weak = self.directions.weak
        return 1.0 if weak is None else 1 / float(lengths(weak * self._norms).max())

    def solve_unprojected(self, block: Array) -> Array:
        x, weak = self._inverse.solve(block), self.directions.weak
        return x if weak is None else x + product(weak, product(weak, block, is_adjoint=True))

    def solve(self, vector: Array) -> Array:
        """The solution of least norm of M·z = vector, for a vector in the range of M."""
        x, projection = self.solve_unprojected(as_columns(vector)), self.directions.projection
        return (projection(x) if projection else x).reshape(vector.shape)

    def without_null_part(self, vector: Array) -> Array:
        if projection := self.directions.projection:
            vector = projection(as_columns(vector)).reshape(vector.shape)
        if len(self._unseen):
            vector = vector.copy()
            vector[self._unseen] = 0
        return vector

    def unprojected(self) -> Factor | None:
        if not self.directions.projection:
            return None
        other = copy.copy(self)
        other.directions, other.keeps_row_space = self.directions._replace(projection=None), False
        return other

    def leak(self, x: Array) -> Any:
        """At most what the directions that were taken for null add to Ax."""
        if not self.directions.has_null_space:
            return 0.0
        null_part = self._inverse.along_dropped(as_columns(x))
        return one_for_each(x, self.directions.cutoff * safe_lengths(null_part * self._norms))

    def excess(self, gradient: Array, is_projected: bool) -> tuple[Any, Any]:
        block, weak = as_columns(gradient), self.directions.weak
        half = self._inverse.half_solve(block)
        if weak is not None:
            half = np.vstack([half, product(weak, block, is_adjoint=True)])
        estimate = safe_lengths(half)
        # A column whose squares underflow looks like zero, except in the gradient.
        is_unknown = block[self._unseen].any(axis=0) | np.isnan(estimate)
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
        long_sums = problem.m * float(np.finfo(float).eps) / 16
        self._resolved = max(_LEAST_RESOLVED, long_sums, 16 * rounding_cutoff(problem) ** 2)

    def _inverse(self, shifts: Array | float, tolerance: float) -> Inverse:
        """Of AᴴA + diag(shifts). Heavy dense rows must not set the scale of the sparse part."""
        gram, deadline = self._gram, self._deadline
        diagonal = gram.sparse_diagonal + shifts
        scales = inverse_or_zero(np.sqrt(np.where(diagonal > 0, diagonal, gram.diagonal)))
        unit = (diagonal > 0).astype(float)
        inverse = Inverse(
            self._problem, gram.sparse_part, self._tree, scales, unit, tolerance, deadline
        )
        inverse.add_rows(gram.dense_rows, deadline)
        return inverse

    def undamped(self) -> SparseGramFactor | None:
        first, is_worth_retrying = self._undamped(self._resolved)
        if not is_worth_retrying or (first and first.keeps_row_space):
            return first
        was_exact, first = bool(first), None  # the memory is allowed for one factor at a time
        second = self._undamped(_WELL_RESOLVED)[0]
        return second or (self._undamped(self._resolved)[0] if was_exact else None)

    def _undamped(self, tolerance: float) -> tuple[SparseGramFactor | None, bool]:
        """The factor if it is exact, and whether it has kept columns that are nearly dependent."""
        inverse, norms = self._inverse(0.0, tolerance), np.sqrt(self._gram.diagonal)
        directions: Directions | None = _NO_DIRECTIONS
        if len(inverse.dropped):
            A, cutoff = rows_of(self._problem), rounding_cutoff(self._problem)
            pivots = DroppedPivots(self._problem, A, norms, cutoff, inverse, self._deadline)
            directions = pivots.directions()
        if directions is None:
            return None, False
        factor = SparseGramFactor(inverse, norms, directions)
        is_exact = self._is_exact(factor, inverse, 0.0)
        return factor if is_exact else None, inverse.trace * _WELL_RESOLVED > 1

    def damped(self) -> SparseGramFactor | None:
        shift, directions = self._problem.damp**2, _NO_DIRECTIONS
        inverse = self._inverse(shift, max(self._resolved, _LEAST_SAFE_IF_DAMPED))
        if len(inverse.dropped):
            del inverse
            if not ((plain := self.undamped()) and plain.keeps_row_space):
                return None
            # Such weak damping often makes no difference outside the null space. The factor without
            # it then serves, and can only overestimate the excess.
            if self._damping_is_negligible(plain):
                return plain
            directions = plain.directions._replace(weak=None)
            del plain
            inverse = self._inverse(shift, self._resolved)
        factor = SparseGramFactor(inverse, self._norms, directions)
        is_exact = not len(inverse.dropped) and self._is_exact(factor, inverse, shift)
        return factor if is_exact else None

    def _damping_is_negligible(self, plain: SparseGramFactor) -> bool:
        x, growth = start_vector(self._problem.n)[:, None], 0.0
        for _ in range(3):
            x = plain.solve(plain.without_null_part(x / lengths(x)))
            if not (growth := lengths(x)[0]):
                break
        return growth * self._problem.damp**2 <= _MOST_LEFT**2

    def _is_exact(self, factor: SparseGramFactor, inverse: Inverse, shift: float) -> bool:
        """Where there is doubt, whether steps shrink an error in the weakest directions."""
        is_plain = factor.directions.weak is None and not len(self._gram.dense_rows)
        if is_plain and inverse.trace * self._resolved < 1:
            return True
        A, damp = rows_of(self._problem), math.sqrt(shift)
        error = factor.solve_unprojected((self._norms * start_vector(len(self._norms)))[:, None])
        image = A @ error
        size = math.hypot(lengths(image)[0], damp * lengths(error)[0])
        for _ in range(2):
            self._deadline.check()
            error -= factor.solve_unprojected(adjoint_times(A, image) + shift * error)
            image, before = A @ error, size
            size = math.hypot(lengths(image)[0], damp * lengths(error)[0])
            if not size <= _MOST_LEFT * before:
                return False
            if size <= 1e-4 * before:
                break
        return True

    def shifted(self, may_rescale: bool) -> SparseGramFactor | None:
        """A preconditioner, which leaves the directions below its shift to the iteration."""
        problem, norms = self._problem, self._norms
        if not norms.any():
            return None
        longest, shortest = norms.max(), norms[norms > 0].min()
        is_rescaled = may_rescale and longest > _MOST_SPREAD * shortest
        if is_rescaled:
            shifts = max(_UNIT_SHIFT, 10 * self._resolved) * norms**2
        else:
            shifts = max(_PLAIN_SHIFT, 100 * problem.epsilon) * longest**2 * (norms > 0)
        inverse = self._inverse(shifts + problem.damp**2, 0.0)
        if len(inverse.dropped):
            return None
        # On unit columns, every direction that counts has a singular value above the cutoff.
        largest_shift = float(np.max(shifts * inverse_or_zero(norms) ** 2))
        slack = _SLACK + math.sqrt(largest_shift) / rounding_cutoff(problem)
        factor = SparseGramFactor(inverse, norms, slack=slack)
        factor.is_exact, factor.keeps_row_space = False, not is_rescaled
        return factor
