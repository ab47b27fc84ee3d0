"""Kernels for sparse factors. Values are in double precision, real or complex."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import sparse

from ..._support import Array

# A long kernel calls this between slices of its work, and stops if it raises.
Check: TypeAlias = Callable[[], None]

# The compiled Cholesky factor is kept in dense panels of at most this many columns. Wider ones
# would suit the BLAS a little better, but its calls could then not be interrupted in time.
PANEL_WIDTH = 256
# A panel may be padded with zeros by this share of its entries, and by this many more. Padding
# costs memory and arithmetic, and saves the overhead of many narrow panels.
PADDING_SHARE, PADDING_ENTRIES = 0.15, 3
# With these options SuperLU takes its pivots from the diagonal, unless one is exactly zero.
WITHOUT_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Compressed(NamedTuple):
    """The rows of a sparse matrix, or its columns. `indices` is int32, and `indptr` is intp."""

    data: Array
    indices: Array
    indptr: Array

    @classmethod
    def of(cls, matrix: Any) -> "Compressed":
        """From a CSR or CSC array, whose memory it shares where it can."""
        return cls(
            np.ascontiguousarray(matrix.data),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.indptr, np.intp),
        )

    def as_rows(self, width: int) -> Any:
        """A CSR array that shares the entries, so it must not be sorted in place."""
        indptr = self.indptr.astype(np.int32) if len(self.indices) < 2**31 else self.indptr
        return sparse.csr_array((self.data, self.indices, indptr), (len(indptr) - 1, width))


class Tree(NamedTuple):
    """The elimination tree of a Cholesky factor, with an int32 for each column of the factor."""

    order: Array  # the node of the matrix that the column stands for
    parent: Array  # its first row below the diagonal, or the number of columns if it has none
    first: Array  # its descendants are all the columns from this one up to itself
    counts: Array  # its entries, with the diagonal


def for_superlu(matrix: Any) -> Any:
    """A CSC array with 32-bit indices. It may sort `matrix` in place."""
    matrix = sparse.csc_array(matrix)
    # SciPy would sort later, and so move the shared entries away from the wide indices.
    matrix.sum_duplicates()
    narrow = (array.astype(np.intc, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csc_array((matrix.data, *narrow), matrix.shape)


def most_sparse_degree(indptr: Array) -> float:
    """A node with more neighbours is dense, and is ordered last.

    An ordering visits a node's list once for each neighbour, so dense nodes would make it
    quadratic. A lower limit would save more time, but order more nodes without regard to fill.
    """
    return 10 * (len(indptr) - 1) ** 0.5


def dense_nodes(indptr: Array) -> Array:
    """In the order of rising degree."""
    degrees = np.diff(indptr)
    nodes = np.flatnonzero(degrees > most_sparse_degree(indptr))
    return nodes[np.argsort(degrees[nodes], kind="stable")]


class SparseCholesky(Protocol):
    """LLᴴ is the Hermitian `matrix`, given by rows, on the nodes `tree.order`.

    `scales` multiplies its rows and its columns, and `diagonal` then replaces its diagonal. Both
    are in the order of the tree.

    Pivot j equals vᴴMv for the vector v with vⱼ = 1 that the earlier columns cancel best. If that
    is at most `tolerance` times an estimate of ‖v‖², the pivot is dropped: column j of L becomes a
    unit vector, and the later columns are factorised as if node j were absent. Then v is L⁻ᴴeⱼ.
    """

    dropped: Array  # columns of L, in rising order
    inverse_trace: float  # estimated, without the dropped nodes, and only if `tolerance` > 0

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
