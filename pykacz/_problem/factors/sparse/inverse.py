"""The inverse of a sparse positive definite matrix, with dense rows as a correction of low rank."""

import numpy as np
from scipy import linalg

from ...._kernels.interface.sparse import Compressed, Tree
from ...._support import Array
from ...deadline import Deadline
from ...problem import Problem
from .arrays import product
from .elimination import solve_seconds

_NO_DEADLINE = Deadline()


class Inverse:
    """The inverse of M = `matrix` + DᴴD on the nodes of `tree`, as a product CCᴴ.

    The factor is of `matrix` with its rows and columns times `scales`, and with `diagonal` as its
    diagonal then. A node with a scale of 0 is left out, and so is one whose pivot is dropped at
    `tolerance`. Vectors are the columns of 2-D blocks.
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
        """From now on it inverts the matrix that these scales turn into the present one."""
        self._scales = self._scales * scales[self.tree.order, None]

    def add_rows(self, D: Array, deadline: Deadline) -> None:
        """LLᴴ + DᴴD is L(I + VVᴴ)Lᴴ for V = L⁻¹Dᴴ, and an SVD of V gives the middle factor's root.

        Unlike Woodbury's formula, this stays positive definite where the rows are very heavy.
        """
        if not len(D):
            return
        V = self.half_solve(D.conj().T, deadline)
        Q, sizes, _ = linalg.svd(V, full_matrices=False, check_finite=False, lapack_driver="gesvd")
        self._dense_part = Q, (1 - 1 / np.hypot(1, sizes))[:, None]
        self.seconds += 2e-5 + 2e-9 * Q.size

    def _through_dense_part(self, y: Array) -> None:
        """y becomes (I + VVᴴ)^(−½)·y."""
        if self._dense_part:
            Q, shrinking = self._dense_part
            y -= product(Q, shrinking * product(Q, y, is_adjoint=True))

    def half_solve(self, block: Array, deadline: Deadline = _NO_DEADLINE) -> Array:
        """Cᴴ·block. The squared norm of its column for a vector g is gᴴM⁻¹g."""
        y = np.multiply(block.take(self.tree.order, 0), self._scales, dtype=self.dtype, order="C")
        self._L.substitute(y, True, deadline.check)
        y[self.dropped] = 0
        self._through_dense_part(y)
        return y

    def finish_solve(self, y: Array, deadline: Deadline = _NO_DEADLINE) -> Array:
        """C·y. It overwrites y."""
        self._through_dense_part(y)
        y[self.dropped] = 0
        return self.back_substitute(y, deadline)

    def back_substitute(self, y: Array, deadline: Deadline) -> Array:
        """L⁻ᴴy, in the order and the units of the matrix. It overwrites y."""
        self._L.substitute(y, False, deadline.check)
        y *= self._scales
        x = np.zeros((self._n, y.shape[1]), self.dtype)
        x[self.tree.order] = y
        return x

    def along_dropped(self, block: Array) -> Array:
        """The combination of the dropped directions that equals `block` on their nodes."""
        y = np.zeros((len(self._scales), block.shape[1]), self.dtype)
        y[self.dropped] = block[self.tree.order[self.dropped]] / self._scales[self.dropped]
        return self.back_substitute(y, _NO_DEADLINE)

    def solve(self, block: Array, deadline: Deadline = _NO_DEADLINE) -> Array:
        return self.finish_solve(self.half_solve(block, deadline), deadline)
