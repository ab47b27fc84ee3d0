"""The null and weak directions behind the pivots that a sparse Cholesky factor has dropped.

Each dropped pivot stands for a direction v in which ‖Av‖ is too small for a Gram matrix to resolve.
Only A itself can tell whether v is a null vector, or a weak direction that still affects the fit.
There are two ways to find out:

- `DroppedPivots.null_space` handles the usual case, in which all the directions are null. It
  multiplies A by a mixture of them, so it can handle thousands.
- `DroppedPivots._sorted_by_svd` separates null from weak directions by an SVD. It needs a dense
  vector for each direction, so it can handle only a few.

A projection off the null space gives the minimum-norm solution. But the null vectors have errors,
so the projection is used only if a test shows that it does not spoil the fit.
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
from .arrays import adjoint_times, blas_product, norms_of, with_entries
from .inverse import CholeskyInverse
from .projection import Projection, dense_projection, sparse_projection

# tests/problem/test_sparse_factors.py covers these constants. The `real` benchmark runs the SVD, on
# photogrammetry.

# A dense block of vectors may have this many entries, but it always has room for two vectors of
# length m + n. Larger blocks would give more problems an exact factor, and would raise the memory
# that every sparse Cholesky factor has to reserve.
_MOST_BLOCK_ENTRIES = 2**20
_LEAST_BLOCK_VECTORS = 2
_BLOCKS_AT_ONCE = 6  # that memory is reserved for
# A dense factorisation of a block cannot be interrupted, so it gets at most this many operations. A
# larger value would delay Ctrl-C, and a smaller one would give fewer problems an exact factor.
_MOST_OPERATIONS = 3e9
# Up to this many operations, a dense basis of the null space is quicker to set up than a sparse
# one.
_MOST_OPERATIONS_IF_DENSE = 1e7
# The most steps that refine the directions before the SVD. Each costs two products with A and a
# solve. With too few, a null direction would keep errors and look weak.
_MOST_REFINEMENT_STEPS = 6

# On unit columns, an entry of a null vector below this fraction of the largest may be rounding
# noise. Noise has to go, because undoing the scale of a short column would magnify it. A larger
# value would remove true entries, and a smaller one would keep noise.
_NOISE_FRACTION = 1e-11
# The entries were true if, without them, some row of Av is above this fraction of that row of
# |A||v|. A larger value would miss true entries, and a smaller one would keep noise.
_MOST_UNCANCELLED_FRACTION = 0.01
# For an x of norm 1 on unit columns, the projection may change Ax by _HARMLESS_CHANGE. The change
# must also be below _HARMLESS_FRACTION_OF_FIT of the least nonzero singular value. The next step
# repairs that much. Looser limits would risk the fit. Stricter ones would need more accurate null
# vectors, and would give up the minimum norm more often.
_HARMLESS_CHANGE = 1e-8
_HARMLESS_FRACTION_OF_FIT = 1e-3


class Directions(NamedTuple):
    """What the dropped pivots stand for.

    With W = `weak`, the inverse of AᴴA is the inverse that the factor applies, plus WWᴴ.
    """

    weak: Array | None = None  # the weak directions as columns, scaled so that AW is orthonormal
    has_null_space: bool = False
    # Removes the null space. It is None if there is none, or if no harmless projection was found.
    projection: Projection | None = None
    cutoff: float = 0.0  # on unit columns, each null vector v has ‖Av‖ ≤ cutoff·‖v‖


def _most_block_entries(problem: Problem) -> float:
    """Return the most entries that a dense block of directions may have for this problem."""
    rows = problem.m + problem.n
    entries, least = (
        min(rows * problem.n, _MOST_BLOCK_ENTRIES),
        min(problem.n, _LEAST_BLOCK_VECTORS) * rows,
    )
    # The blocks may never be needed, so under a tight `max_memory` they leave half to the factor.
    while entries > least and not problem.settings.allows(2 * _bytes(problem, entries)):
        entries //= 2
    return max(entries, least)


def _bytes(problem: Problem, block_entries: float) -> float:
    return _BLOCKS_AT_ONCE * block_entries * factor_dtype(problem).itemsize


def null_space_bytes(problem: Problem) -> float:
    """Return the memory that a factor must reserve for examining its dropped pivots."""
    return _bytes(problem, _most_block_entries(problem))


class DroppedPivots:
    """The examination of the pivots that the factor `inverse` has dropped.

    `norms` are the column norms of A. A direction v is null if ‖Av‖ ≤ cutoff·‖diag(norms)·v‖.
    Blocks of vectors are in the caller's units.
    """

    def __init__(
        self,
        problem: Problem,
        A: Any,
        norms: Array,
        cutoff: float,
        inverse: CholeskyInverse,
        deadline: Deadline,
    ) -> None:
        self._problem, self._inverse, self._deadline = problem, inverse, deadline
        self._A, self._norms = A, norms[:, None]
        self._cutoff, self._most_entries = cutoff, _most_block_entries(problem)

    def directions(self) -> Directions | None:
        """Return the null and weak directions, or None if there are too many to examine.

        `inverse` must be a factor of AᴴA, and not of A itself.
        """
        quick = self.null_space(may_refine=True)
        return quick if quick and quick.projection else self._sorted_by_svd() or quick

    def _fits(self, height: int, count: int) -> bool:
        """Return whether a dense height×count block is small enough to hold and to factor."""
        return height * count <= self._most_entries and height * count**2 <= _MOST_OPERATIONS

    def _vectors(self, columns: Array) -> Array:
        """Return a block that has the direction of the i-th dropped pivot in column `columns[i]`.

        Directions that are given the same column are added up there.
        """
        inverse = self._inverse
        units = np.zeros((self._problem.n, columns.max() + 1), inverse.dtype)
        units[inverse.dropped, columns] = 1
        return inverse.back_substitute(units, self._deadline)

    def null_space(self, may_refine: bool = False) -> Directions | None:
        """Return the null space if all the directions are null, and otherwise None.

        With `may_refine` it is enough that each direction is close to a null vector. That option
        needs a factor of AᴴA.

        The direction of a pivot is zero outside the pivot's subtree of the elimination tree. The
        depth of a pivot is its number of dropped ancestors, and pivots of equal depth have disjoint
        subtrees. So their directions can be packed into one column, and thousands of them cost one
        solve. If even the packed block is too large, the result is None.
        """
        n, dropped = self._problem.n, self._inverse.dropped
        first, count = self._inverse.tree.first[dropped], len(dropped)
        depths = np.searchsorted(np.sort(first), dropped, "right") - np.arange(1, count + 1)
        if n * (depths.max() + 1) > self._most_entries:
            return None
        is_dense = n * count**2 <= _MOST_OPERATIONS_IF_DENSE
        columns = np.arange(count) if is_dense and self._fits(n, count) else depths
        packed = self._vectors(columns)
        mixture = self._mixture(packed)
        if not self._relative_image_norms(mixture)[0] <= max(_HARMLESS_CHANGE, self._cutoff):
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
            # would show in what the projection removes, so that vector is tested too.
            removed = self._removed_by(projection)
            mixture = np.hstack([mixture, removed])
            projection = projection if self._is_harmless(removed, None) else None
        if not self._are_null(mixture, may_refine):
            return None
        return Directions(None, True, projection, self._cutoff)

    def _mixture(self, block: Array) -> Array:
        """Return one combination of the columns, in which all weigh about alike on unit columns."""
        weights = (2 + start_vector(block.shape[1])) / norms_of(block * self._norms)
        return np.einsum("ij,j->i", block, weights)[:, None]

    def _relative_image_norms(self, block: Array) -> Array:
        """Return ‖Av‖/‖diag(norms)·v‖ for each column v of the block."""
        return norms_of(self._A @ block) / norms_of(block * self._norms)

    def _are_null(self, mixtures: Array, may_refine: bool) -> bool:
        """Return whether each of the mixtures is null, if need be after one step of refinement."""
        # The norm of a mixture of k directions grows as √k. Dividing by √k holds each direction to
        # the cutoff.
        allowed = (
            self._cutoff * norms_of(mixtures * self._norms) / len(self._inverse.dropped) ** 0.5
        )
        image = self._A @ mixtures
        if may_refine and (norms_of(image) > allowed).any():
            errors = self._inverse.solve(adjoint_times(self._A, image), self._deadline)
            image = self._A @ (mixtures - errors)
        return bool((norms_of(image) <= allowed).all())

    def _without_noise(self, block: Array) -> Array:
        """Return the null vectors with their tiny entries set to zero, if those are noise.

        With very uneven weights, tiny entries can be true ones. Some row of Av then fails to cancel
        without them, and the block is returned unchanged.
        """
        sizes = np.abs(block) * self._norms
        is_noise = (sizes < _NOISE_FRACTION * sizes.max(axis=0)) & (sizes > 0)
        if not is_noise.any():
            return block
        cleaned = np.where(is_noise, 0, block)
        mixture = self._mixture(cleaned)
        terms = with_entries(self._A, np.abs(self._A.data)) @ np.abs(mixture)
        is_sound = (np.abs(self._A @ mixture) <= _MOST_UNCANCELLED_FRACTION * terms).all()
        return cleaned if is_sound else block

    def _sorted_by_svd(self) -> Directions | None:
        """Return the null and weak directions, from the singular values of A on their span.

        Returns None if the directions are too many for a dense block, or if their images overflow.
        """
        problem, count = self._problem, len(self._inverse.dropped)
        if not self._fits(problem.m + problem.n, count):
            return None
        block = self._refined(self._vectors(np.arange(count)))
        # Make the block orthonormal on unit columns. Dividing by R keeps small entries accurate,
        # which taking the Q of the QR factorisation would not.
        R = _square_R(block * self._norms)
        block = linalg.get_blas_funcs("trsm", (R,))(1, R, block, side=1)
        if count > 1:  # the differences of nearly parallel directions have magnified their errors
            block = self._refined(block)
        self._deadline.check()
        if not np.isfinite(R := _square_R(self._A @ block)).all():
            return None
        _, sizes, mixing = linalg.svd(R, lapack_driver="gesvd")
        self._deadline.check()
        block, rank = blas_product(block, mixing.conj().T), np.count_nonzero(sizes > self._cutoff)
        weak = np.asfortranarray(block[:, :rank] / sizes[:rank]) if rank else None
        if rank == count:
            return Directions(weak)
        projection = dense_projection(self._without_noise(block[:, rank:]))
        is_harmless = self._is_harmless(self._removed_by(projection), weak)
        return Directions(weak, True, projection if is_harmless else None, self._cutoff)

    def _refined(self, block: Array) -> Array:
        """Correct each direction v in place, until the kept columns can cancel no more of Av."""
        for _ in range(_MOST_REFINEMENT_STEPS):
            image = self._A @ block
            self._deadline.check()
            half = self._inverse.half_solve(adjoint_times(self._A, image), self._deadline)
            is_last = (norms_of(half) <= self._cutoff * norms_of(block * self._norms)).all()
            block -= self._inverse.finish_solve(half, self._deadline)
            if is_last:
                break
        return block

    def _removed_by(self, projection: Projection) -> Array:
        """Return what the projection removes from a test vector of norm about 1 on unit columns."""
        n = self._problem.n
        x = (start_vector(n) * inverse_or_zero(self._norms[:, 0]))[:, None] * (2 / n) ** 0.5
        return x - projection(x)

    def _is_harmless(self, removed: Array, weak: Array | None) -> bool:
        """Return whether taking `removed` from x changes Ax by little enough.

        If the column norms differ widely, a small error in a null vector can move x far, and Ax
        with it.
        """
        inverse_trace = self._inverse.trace  # at least 1/σ² for the least singular value σ
        if weak is not None:
            inverse_trace += np.sum(norms_of(weak * self._norms) ** 2)
        change = norms_of(self._A @ removed)[0]
        is_small = change <= max(_HARMLESS_CHANGE, 4 * self._cutoff)
        return bool(is_small and change * inverse_trace**0.5 <= _HARMLESS_FRACTION_OF_FIT)


def _square_R(block: Array) -> Array:
    """Return the R of a QR factorisation, padded with zero rows if it would not be square."""
    count = block.shape[1]
    R = np.zeros((count, count), block.dtype)
    R[: len(block)] = linalg.qr(block, mode="raw", overwrite_a=True, check_finite=False)[1]
    return R


def _unpacked(packed: Array, order: Array, dropped: Array, columns: Array) -> Any:
    """Return the directions in `packed` as a sparse matrix with one column for each.

    Pivot `dropped[i]` has its direction in column `columns[i]` of `packed`. In the order of the
    tree, a subtree ends at its root. So an entry belongs to the first pivot of its column that
    comes at or after the entry.
    """
    n = len(order)
    places, shared = np.nonzero(packed[order])
    keys = columns * n + dropped
    owners = np.searchsorted(np.sort(keys), shared * n + places)
    nodes = order[places]
    return sparse.csr_array((packed[nodes, shared], (nodes, owners)), (n, len(dropped)))
