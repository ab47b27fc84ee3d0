"""What lies behind the pivots that a Gram factor has dropped.

Each dropped pivot stands for a direction v in which ‖Av‖ is too small for a Gram matrix to resolve.
Only A itself can tell whether v is a null vector, or a weak direction that still affects the fit.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..base import inverse_or_zero
from ..costs import factor_dtype
from ..inverse_iteration import start_vector
from .arrays import adjoint_times, lengths, product, with_entries
from .inverse import Inverse
from .projection import Projection, dense_projection, sparse_projection

# A dense block of vectors may have this many entries, or as many as this number of vectors have.
# More would give more problems an exact factor, and would raise the memory that all have to allow.
_FREE_ENTRIES, _FREE_VECTORS = 2**20, 2
_BLOCKS_AT_ONCE = 6
# A dense factorisation of a block cannot be interrupted, so it gets at most this many operations.
_MOST_OPERATIONS = 3e9
# Below this many operations, a dense basis is quicker to set up than a sparse one.
_FEW_OPERATIONS = 1e7
_MOST_REFINEMENTS = 6
# On unit columns, an entry of a null vector below this share of the largest may be rounding noise.
# It has to go, since a small unit would make much of it.
_NOISE = 1e-11
# Removing the null part of an x may change Ax by the first share of the norm of x on unit columns,
# and by the second share of the least that Ax can be. The next step repairs that much. Stricter
# limits would need dearer null vectors, and would give up the least norm more often.
_HARMLESS, _HARMLESS_SHARE = 1e-8, 1e-3


class Directions(NamedTuple):
    """The inverse of AᴴA is the factor's inverse plus WWᴴ, where W is `weak`."""

    weak: Array | None = None
    has_null_space: bool = False
    projection: Projection | None = None  # None also if removing the null space would spoil the fit
    cutoff: float = 0.0  # on unit columns, A shrinks each null vector to this share or less


def _most_block_entries(problem: Problem) -> float:
    rows = problem.m + problem.n
    entries, least = min(rows * problem.n, _FREE_ENTRIES), min(problem.n, _FREE_VECTORS) * rows
    # The blocks may never be needed, so under a tight `max_memory` they leave half to the factor.
    while entries > least and not problem.settings.allows(2 * _bytes(problem, entries)):
        entries //= 2
    return max(entries, least)


def _bytes(problem: Problem, block_entries: float) -> float:
    return _BLOCKS_AT_ONCE * block_entries * factor_dtype(problem).itemsize


def null_space_bytes(problem: Problem) -> float:
    return _bytes(problem, _most_block_entries(problem))


class DroppedPivots:
    """`norms` are those of the columns of A, and v is null if ‖Av‖ ≤ `cutoff`·‖norms·v‖.

    Blocks of vectors are in the caller's units.
    """

    def __init__(
        self,
        problem: Problem,
        A: Any,
        norms: Array,
        cutoff: float,
        inverse: Inverse,
        deadline: Deadline,
    ) -> None:
        self._problem, self._inverse, self._deadline = problem, inverse, deadline
        self._A, self._norms = A, norms[:, None]
        self._cutoff, self._most_entries = cutoff, _most_block_entries(problem)

    def directions(self) -> Directions | None:
        """For a factor of AᴴA. None if there are too many to examine."""
        quick = self.null_space(may_refine=True)
        return quick if quick and quick.projection else self._one_by_one() or quick

    def _fits(self, height: int, count: int) -> bool:
        return height * count <= self._most_entries and height * count**2 <= _MOST_OPERATIONS

    def _vectors(self, columns: Array) -> Array:
        """The sum of the directions that have the same entry of `columns`, in that column."""
        inverse = self._inverse
        units = np.zeros((self._problem.n, columns.max() + 1), inverse.dtype)
        units[inverse.dropped, columns] = 1
        return inverse.back_substitute(units, self._deadline)

    def null_space(self, may_refine: bool = False) -> Directions | None:
        """The usual case, in which all the directions are null vectors. None if they are not.

        With `may_refine`, which needs a factor of AᴴA, it is enough that each is close to one.

        The direction of a pivot is zero outside the pivot's subtree. So pivots with equally many
        dropped ancestors can share a column, and thousands of separate groups cost one solve.
        """
        n, dropped = self._problem.n, self._inverse.dropped
        first, count = self._inverse.tree.first[dropped], len(dropped)
        depths = np.searchsorted(np.sort(first), dropped, "right") - np.arange(1, count + 1)
        if n * (depths.max() + 1) > self._most_entries:
            return None
        is_dense = n * count**2 <= _FEW_OPERATIONS
        columns = np.arange(count) if is_dense and self._fits(n, count) else depths
        packed = self._vectors(columns)
        mixture = self._mixture(packed)
        if not self._shrinking(mixture)[0] <= max(_HARMLESS, self._cutoff):
            return None
        packed = self._without_noise(packed)
        if packed.shape[1] == count and self._fits(n, count):
            projection: Projection | None = dense_projection(packed)
        else:
            basis = _unpacked(packed, self._inverse.tree.order, dropped, columns)
            projection = sparse_projection(self._problem, basis, self._most_entries, self._deadline)
            if not projection and self._fits(n, count):
                projection = dense_projection(basis.toarray())
        if projection:
            # If the directions are nearly parallel, a weak one can hide in their differences. It
            # shows in what the projection removes.
            removed = self._removed_by(projection)
            mixture = np.hstack([mixture, removed])
            projection = projection if self._is_harmless(removed, None) else None
        if not self._are_null(mixture, may_refine):
            return None
        return Directions(None, True, projection, self._cutoff)

    def _mixture(self, block: Array) -> Array:
        """A combination in which each column has about the same length on unit columns."""
        weights = (2 + start_vector(block.shape[1])) / lengths(block * self._norms)
        return np.einsum("ij,j->i", block, weights)[:, None]

    def _shrinking(self, block: Array) -> Array:
        return lengths(self._A @ block) / lengths(block * self._norms)

    def _are_null(self, mixtures: Array, may_refine: bool) -> bool:
        # Each of the directions has to pass, so their number must not excuse one.
        allowed = self._cutoff * lengths(mixtures * self._norms) / len(self._inverse.dropped) ** 0.5
        image = self._A @ mixtures
        if may_refine and (lengths(image) > allowed).any():
            errors = self._inverse.solve(adjoint_times(self._A, image), self._deadline)
            image = self._A @ (mixtures - errors)
        return bool((lengths(image) <= allowed).all())

    def _without_noise(self, block: Array) -> Array:
        """With very uneven weights small entries are genuine. Some row then fails to cancel."""
        sizes = np.abs(block) * self._norms
        is_noise = (sizes < _NOISE * sizes.max(axis=0)) & (sizes > 0)
        if not is_noise.any():
            return block
        cleaned = np.where(is_noise, 0, block)
        mixture = self._mixture(cleaned)
        terms = with_entries(self._A, np.abs(self._A.data)) @ np.abs(mixture)
        is_sound = (np.abs(self._A @ mixture) <= 0.01 * terms).all()
        return cleaned if is_sound else block

    def _one_by_one(self) -> Directions | None:
        """Tells null from weak directions by the singular values of A on their span."""
        problem, count = self._problem, len(self._inverse.dropped)
        if not self._fits(problem.m + problem.n, count):
            return None
        block = self._refined(self._vectors(np.arange(count)))
        # Combinations, unlike the Q of a QR factorisation, keep small entries accurate.
        R = _triangle(block * self._norms)
        block = linalg.get_blas_funcs("trsm", (R,))(1, R, block, side=1)
        if count > 1:  # the differences of nearly parallel directions have magnified their errors
            block = self._refined(block)
        self._deadline.check()
        if not np.isfinite(R := _triangle(self._A @ block)).all():
            return None
        _, sizes, mixing = linalg.svd(R, lapack_driver="gesvd")
        self._deadline.check()
        block, rank = product(block, mixing.conj().T), np.count_nonzero(sizes > self._cutoff)
        weak = np.asfortranarray(block[:, :rank] / sizes[:rank]) if rank else None
        if rank == count:
            return Directions(weak)
        projection = dense_projection(self._without_noise(block[:, rank:]))
        is_harmless = self._is_harmless(self._removed_by(projection), weak)
        return Directions(weak, True, projection if is_harmless else None, self._cutoff)

    def _refined(self, block: Array) -> Array:
        """Takes from each image Av the part that the columns of the factor can cancel."""
        for _ in range(_MOST_REFINEMENTS):
            image = self._A @ block
            self._deadline.check()
            half = self._inverse.half_solve(adjoint_times(self._A, image), self._deadline)
            is_last = (lengths(half) <= self._cutoff * lengths(block * self._norms)).all()
            block -= self._inverse.finish_solve(half, self._deadline)
            if is_last:
                break
        return block

    def _removed_by(self, projection: Projection) -> Array:
        """The null part of an x without a pattern, whose norm on unit columns is about 1."""
        n = self._problem.n
        x = (start_vector(n) * inverse_or_zero(self._norms[:, 0]))[:, None] * (2 / n) ** 0.5
        return x - projection(x)

    def _is_harmless(self, removed: Array, weak: Array | None) -> bool:
        """Where units differ widely, an error in a null vector can move x far, and with it Ax."""
        growth2 = self._inverse.trace  # at least 1/σ² for the least singular value σ
        if weak is not None:
            growth2 += np.sum(lengths(weak * self._norms) ** 2)
        change = lengths(self._A @ removed)[0]
        is_small = change <= max(_HARMLESS, 4 * self._cutoff)
        return bool(is_small and change * growth2**0.5 <= _HARMLESS_SHARE)


def _triangle(block: Array) -> Array:
    """The square R of a QR factorisation, also of a block with fewer rows than columns."""
    count = block.shape[1]
    R = np.zeros((count, count), block.dtype)
    R[: len(block)] = linalg.qr(block, mode="raw", overwrite_a=True, check_finite=False)[1]
    return R


def _unpacked(packed: Array, order: Array, dropped: Array, columns: Array) -> Any:
    """A sparse matrix with a column for each direction.

    An entry belongs to the next pivot, in the order of the tree, among those that share its column.
    """
    n = len(order)
    places, shared = np.nonzero(packed[order])
    keys = columns * n + dropped
    owners = np.searchsorted(np.sort(keys), shared * n + places)
    nodes = order[places]
    return sparse.csr_array((packed[nodes, shared], (nodes, owners)), (n, len(dropped)))
