"""A sparse Cholesky factor that applies an inverse, with dense rows as a correction of low rank."""

import numpy as np
from scipy import linalg

from ...._kernels.interface.sparse import Compressed, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from ..base import NO_DEADLINE
from ..costs import APPLY_CALL_SECONDS
from .arrays import blas_product
from .elimination import solve_seconds

# The estimated seconds that each entry of the dense rows' correction adds to a solve. A larger
# figure makes steps look more expensive to the engines. No benchmark is made to show it.
_CORRECTION_SECONDS_PER_ENTRY = 2e-9


class CholeskyInverse:
    """The inverse of M = `matrix` + DᴴD, as a product CCᴴ. `add_rows` gives the dense rows D.

    The constructor makes the Cholesky factor LLᴴ of the Hermitian `matrix`, on the nodes of `tree`
    and in their order. First the rows and columns are multiplied by `scales`, and the diagonal is
    replaced by `diagonal`. A pivot is dropped if its direction has an eigenvalue of about
    `tolerance` or less; the kernel's `SparseCholesky` has the exact rule.

    A solution is zero on a node that is not in the tree, has a scale of 0, or has a dropped pivot.
    All vectors are the columns of 2-D blocks. The attributes are:

    - `dropped`: the places of the dropped pivots, in the order of the tree.
    - `trace`: an estimate of the trace of (LLᴴ)⁻¹ without the dropped nodes, if `tolerance` > 0.
      The trace is at least the reciprocal of the least eigenvalue.
    - `seconds`: the estimated seconds of one solve.
    """

    def __init__(
        self,
        problem: Problem,
        matrix: Compressed,
        tree: Tree,
        scales: Array,
        diagonal: Array,
        tolerance: float,
        deadline: Deadline,
    ) -> None:
        self.tree, self.dtype, self._n = tree, matrix.data.dtype, len(scales)
        scales = scales[tree.order]
        diagonal = np.where(scales > 0, diagonal[tree.order], 1.0)
        self._L = problem.backend.SparseCholesky(
            matrix, tree, scales, diagonal, tolerance, deadline.check
        )
        self._scales = scales[:, None]
        self._dense_part: tuple[Array, Array] | None = None
        self.dropped, self.trace = self._L.dropped, self._L.inverse_trace
        self.seconds = solve_seconds(problem, len(scales), 2 * float(tree.counts.sum(dtype=float)))

    def rescale(self, scales: Array) -> None:
        """Change the units: from now on invert the N for which diag(scales)·N·diag(scales) = M."""
        self._scales = self._scales * scales[self.tree.order, None]

    def add_rows(self, D: Array, deadline: Deadline) -> None:
        """Add DᴴD to the matrix that is inverted. Call this at most once.

        LLᴴ + DᴴD = L(I + VVᴴ)Lᴴ for V = L⁻¹Dᴴ, and an SVD of V gives the inverse square root of the
        middle factor. Unlike Woodbury's formula, this stays positive definite even if the rows of D
        are very large.
        """
        if not len(D):
            return
        V = self.half_solve(D.conj().T, deadline)
        Q, sizes, _ = linalg.svd(V, full_matrices=False, check_finite=False, lapack_driver="gesvd")
        self._dense_part = Q, (1 - 1 / np.hypot(1, sizes))[:, None]
        self.seconds += APPLY_CALL_SECONDS + _CORRECTION_SECONDS_PER_ENTRY * Q.size

    def _apply_dense_correction(self, y: Array) -> None:
        """Overwrite y with (I + VVᴴ)^(−½)·y, for the V of `add_rows`."""
        if self._dense_part:
            Q, shrinking = self._dense_part
            y -= blas_product(Q, shrinking * blas_product(Q, y, is_adjoint=True))

    def half_solve(self, block: Array, deadline: Deadline = NO_DEADLINE) -> Array:
        """Return Cᴴ·block, the first half of a solve. For a vector g, ‖Cᴴg‖² = gᴴM⁻¹g."""
        y = np.multiply(block.take(self.tree.order, 0), self._scales, dtype=self.dtype, order="C")
        self._L.substitute(y, True, deadline.check)
        y[self.dropped] = 0
        self._apply_dense_correction(y)
        return y

    def finish_solve(self, y: Array, deadline: Deadline = NO_DEADLINE) -> Array:
        """Return Cy, the second half of a solve. This overwrites y."""
        self._apply_dense_correction(y)
        y[self.dropped] = 0
        return self.back_substitute(y, deadline)

    def back_substitute(self, y: Array, deadline: Deadline) -> Array:
        """Return L⁻ᴴy, in the order and the units of `matrix`. This overwrites y."""
        self._L.substitute(y, False, deadline.check)
        y *= self._scales
        x = np.zeros((self._n, y.shape[1]), self.dtype)
        x[self.tree.order] = y
        return x

    def along_dropped(self, block: Array) -> Array:
        """Return the mixture of the dropped directions that equals `block` on the dropped nodes."""
        y = np.zeros((len(self._scales), block.shape[1]), self.dtype)
        y[self.dropped] = block[self.tree.order[self.dropped]] / self._scales[self.dropped]
        return self.back_substitute(y, NO_DEADLINE)

    def solve(self, block: Array, deadline: Deadline = NO_DEADLINE) -> Array:
        return self.finish_solve(self.half_solve(block, deadline), deadline)
