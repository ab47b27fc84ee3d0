"""What every generator returns."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]


class Problem:
    """A consistent system ``A @ x = b``, as made by the functions of `pykacz.problems`.

    Attributes
    ----------
    name : str
        The family that the problem belongs to, such as ``"gaussian"``.
    A : ndarray or scipy.sparse.csr_array, shape (m, n)
        float64; C-ordered if dense, canonical if sparse.
    b : ndarray, shape (m,)
        ``A @ x_generating``.
    x_generating : ndarray, shape (n,)
        The vector that `b` was made from.
    x_true : ndarray, shape (n,)
        The minimum-norm solution pinv(A) b, which a solver started from zero converges to.
    """

    def __init__(
        self, name: str, A: Any, x_generating: Floats, onto_row_space: Callable[[Floats], Floats]
    ) -> None:
        self.name = name
        self.A = A
        self.b: Floats = A @ x_generating
        self.x_generating = x_generating
        self._onto_row_space = onto_row_space

    @functools.cached_property
    def x_true(self) -> Floats:
        """The minimum-norm solution pinv(A) b, worked out on first use and then kept.

        It is the projection of `x_generating` onto the row space of `A`, so the two are equal
        when `A` has full column rank. Noise added to `b` afterwards does not change it.

        For a wide dense `A`, computing it takes the memory of a copy of `A`. For a sparse `A` it
        may be only approximate: if the condition number is above about 1e7, or if the Gram matrix
        of the shorter side has more than 8192 rows or does not fit in memory. A RuntimeWarning
        then gives the relative residual, which may understate the error.
        """
        return self._onto_row_space(self.x_generating)

    def __repr__(self) -> str:
        m, n = self.A.shape
        storage = f"sparse with {self.A.nnz} entries" if sparse.issparse(self.A) else "dense"
        return f"<Problem {self.name}: {m} x {n}, {storage}>"


def canonical_csr(matrix: Any) -> sparse.csr_array:
    """Return `matrix` as CSR with sorted indices, in int32 if they fit. May alter `matrix`."""
    A = sparse.csr_array(matrix)
    A.sum_duplicates()
    if max(A.nnz, *A.shape) <= np.iinfo(np.int32).max:
        A.indices = A.indices.astype(np.int32, copy=False)
        A.indptr = A.indptr.astype(np.int32, copy=False)
    return A
