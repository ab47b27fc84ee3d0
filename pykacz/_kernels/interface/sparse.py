"""Kernels for sparse factors. Values are in double precision, real or complex."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..._support import Array

# A long kernel calls this between pieces of its work, and stops if it raises.
Check: TypeAlias = Callable[[], None]

# The compiled Cholesky factor is kept in dense panels of at most this many columns. Wider ones
# would suit the BLAS a little better, but its calls could then not be interrupted in time. Narrower
# ones would take more calls.
PANEL_WIDTH = 256
# A panel may be padded with zeros by this fraction of its entries, and by this many entries more.
# More padding costs memory and arithmetic. Less leaves many narrow panels, each with its overhead.
# The `real` benchmark shows all three constants, where it takes a sparse factor.
PADDING_SHARE = 0.15
PADDING_ENTRIES = 3
# With these options SuperLU takes its pivots from the diagonal, unless one is exactly zero.
WITHOUT_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Compressed(NamedTuple):
    """The rows of a sparse matrix, or its columns. `indices` is int32, and `indptr` is intp."""

    data: Array
    indices: Array
    indptr: Array

    @classmethod
    def of(cls, matrix: Any) -> "Compressed":
        """The arrays of a CSR or CSC matrix, over the same memory where their types allow."""
        return cls(
            np.ascontiguousarray(matrix.data),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.indptr, np.intp),
        )

    def as_rows(self, width: int) -> Any:
        """A CSR array over the same entries. It must not be sorted in place."""
        indptr = self.indptr.astype(np.int32) if len(self.indices) < 2**31 else self.indptr
        return sparse.csr_array((self.data, self.indices, indptr), (len(indptr) - 1, width))


class Tree(NamedTuple):
    """The elimination tree of a Cholesky factor, with an int32 for each column of the factor."""

    order: Array  # the row and column of the matrix that column j stands for
    parent: Array  # the first row below the diagonal in column j, or the size if there is none
    first: Array  # the subtree of column j is the columns from first[j] up to j
    counts: Array  # the number of entries in column j, with the diagonal


def for_superlu(matrix: Any) -> Any:
    """The matrix as a CSC array with 32-bit indices. This may sort `matrix` in place."""
    matrix = sparse.csc_array(matrix)
    # Sort now. If SciPy sorted the result later, it would reorder the entries that both arrays
    # hold, and the indices of `matrix` would no longer match them.
    matrix.sum_duplicates()
    narrow = (array.astype(np.intc, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csc_array((matrix.data, *narrow), matrix.shape)


def most_sparse_degree(indptr: Array) -> float:
    """The most neighbours that a node may have without counting as dense: 10√n.

    Dense nodes are ordered last. An ordering visits a node's list once for each neighbour, so they
    would make it quadratic. A lower limit would save more time, but order more nodes without regard
    to fill.
    """
    return 10 * (len(indptr) - 1) ** 0.5


def dense_nodes(indptr: Array) -> Array:
    """The nodes that count as dense, in the order of rising degree."""
    degrees = np.diff(indptr)
    nodes = np.flatnonzero(degrees > most_sparse_degree(indptr))
    return nodes[np.argsort(degrees[nodes], kind="stable")]


class SparseCholesky(Protocol):
    """A sparse factorisation M = LLᴴ that can drop dependent columns.

    M is made from the Hermitian `matrix`, which is given by rows. Its rows and columns `tree.order`
    are taken and multiplied by `scales`, and `diagonal` then replaces the diagonal. Both vectors
    are in the order of the tree.

    Pivot j is the least vᴴMv over the vectors v that have vⱼ = 1 and no later entries. If the pivot
    is at most `tolerance` times an estimate of that ‖v‖², then v is nearly a null vector, and the
    pivot is *dropped*. Column j of L then becomes a unit vector, and the later columns are
    factorised as if node j were absent. The null vector is v = L⁻ᴴeⱼ.
    """

    dropped: Array  # the columns of L whose pivots were dropped, in rising order
    # An estimate of the trace of M⁻¹ without the dropped nodes. It needs `tolerance` > 0.
    inverse_trace: float

    def __init__(
        self,
        matrix: Compressed,
        tree: Tree,
        scales: Array,
        diagonal: Array,
        tolerance: float,
        check: Check,
    ) -> None: ...
    def substitute(self, x: Array, is_forward: bool, check: Check) -> None:
        """Overwrites a C-ordered 2-D x with L⁻¹x, or else with L⁻ᴴx."""


class SparseTriangle(Protocol):
    """A triangular matrix T with no zero on its diagonal. It may overwrite `columns`."""

    def __init__(self, columns: Compressed, is_lower: bool) -> None: ...
    def substitute(self, x: Array, is_adjoint: bool) -> None:
        """Overwrites a C-ordered 2-D x with T⁻¹x, or else with T⁻ᴴx."""
