"""The products of a matrix with a block of vectors, one vector for each right-hand side.

The classes here have the methods `residual`, `normal` and `adjoint` of a `LinearMap`, and `sweep`
where the matrix can sweep. In place of each vector they take a block: a sequence of vectors, or an
array with a vector in each row. In place of a squared norm they return an array of them.

A stored matrix serves a block by interleaving its vectors into one array, called a panel, so that
each entry of A is read once for all the vectors.
"""

from typing import Any

import numpy as np

from .._support import Array
from .chunked_matrix import ChunkedMatrix
from .forms.wrapper import Wrapper
from .linear_map import LinearMap
from .stored_matrix import StoredMatrix

# These constants decide when a panel beats a pass for each vector. Interleaving costs time in
# proportion to m + n, and sharing the pass saves time in proportion to the entries of A. So what
# counts is the ratio entries / (m + n). Smaller values build panels that cost more than they save,
# and larger ones read A more often than needed. The `several` benchmark shows it on dense matrices,
# and `slices` on sparse ones.
_LEAST_RATIO_FOR_PANELS = 4
# A sparse matrix needs this many vectors for a panel, or only two from the ratio below on.
_LEAST_VECTORS_IF_SPARSE = 4
_LEAST_RATIO_FOR_TWO_VECTORS = 32
# A dense matrix needs enough vectors to fill a SIMD register of this size.
_REGISTER_BYTES = 32


class BlockProducts:
    """Makes and keeps the block products of each matrix that one solve uses.

    They hold scratch memory, so solves must not share a `BlockProducts`.
    """

    def __init__(self) -> None:
        self._made: dict[LinearMap, Any] = {}

    def of(self, matrix: LinearMap) -> Any:
        """The object that multiplies this matrix with blocks of vectors."""
        if matrix not in self._made:
            if isinstance(matrix, Wrapper):
                self._made[matrix] = _OfForm(matrix.with_wrapped(self.of))
            elif isinstance(matrix, StoredMatrix):
                self._made[matrix] = _InPanels(matrix)
            elif isinstance(matrix, ChunkedMatrix):
                self._made[matrix] = _InChunks(matrix)
            else:
                self._made[matrix] = _InTurn(matrix)
        return self._made[matrix]


class _InTurn:
    """Takes a pass for each vector, which is all that an operator allows.

    The subclasses share passes by overriding `_call`.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @property
    def kernel(self) -> "_InTurn":
        """This object. A form reaches the products of the matrix that it wraps through `kernel`."""
        return self

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        """Run the product `name`. The arguments in `shared` are the same for all the vectors."""
        method, nothing = getattr(self._matrix.kernel, name), [None] * len(blocks[0])
        columns = zip(*[nothing if block is None else block for block in blocks], strict=True)
        return [method(*vectors, *shared) for vectors in columns]

    def residual(self, xs: Any, bs: Any, rs: Any) -> Array:
        return np.array(self._call("residual", (xs, bs, rs)))

    def normal(self, xs: Any, bs: Any, rs: Any, totals: Any, *row_factors: Array) -> Array:
        return np.array(self._call("normal", (xs, bs, rs, totals), *row_factors))

    def adjoint(self, rs: Any, totals: Any) -> None:
        self._call("adjoint", (rs, totals))


class _InPanels(_InTurn):
    """For a stored matrix: one pass for each panel, if there are enough vectors to gain by it."""

    def __init__(self, matrix: StoredMatrix) -> None:
        super().__init__(matrix)
        self.panels, ratio = matrix.panels(), matrix.entries / max(matrix.m + matrix.n, 1)
        self._least_vectors: float = _REGISTER_BYTES // matrix.dtype.itemsize
        if ratio < _LEAST_RATIO_FOR_PANELS:
            self._least_vectors = np.inf
        elif matrix.is_sparse:
            self._least_vectors = (
                2 if ratio >= _LEAST_RATIO_FOR_TWO_VECTORS else _LEAST_VECTORS_IF_SPARSE
            )

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        if len(blocks[0]) < self._least_vectors:
            return super()._call(name, blocks, *shared)
        return getattr(self.panels, name)(*blocks, *shared)

    def sweep(
        self, xs: Any, bs: Any, ranges: Array, lowers: Any, uppers: Any, row_scales: Any = None
    ) -> tuple[list[float], float, int]:
        lengths = ranges[:, 1] - ranges[:, 0]
        # The row numbers of all the ranges, one range after another.
        rows = np.repeat(ranges[:, 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
        return self.panels.project(xs, bs, lowers, uppers, rows, 1.0, 0.0, row_scales, True)


class _InChunks(_InTurn):
    """For a matrix in a store: one pass for all the vectors."""

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        if name == "adjoint":
            # `ChunkedMatrix.products` takes (x, b, r, total), and computes Aᴴb if x is None.
            blocks = None, blocks[0], None, blocks[1]
        xs, bs, rs, totals = (*blocks, None)[:4]
        x, b = (None if block is None else np.asarray(block).T for block in (xs, bs))
        r, total = (None if block is None else _output_array(block).T for block in (rs, totals))
        norms = self._matrix.products(x, b, r, total, *shared)
        for block, output in ((rs, r), (totals, total)):
            if block is not None and output is not None:
                for vector, row in zip(block, output.T, strict=True):
                    vector[:] = row
        return norms


class _OfForm(_InTurn):
    """For a form: runs the form's own formulas, on the block products of what the form wraps.

    Those formulas need an array with a vector in each row, so a list of vectors is copied to one.
    """

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        inputs = 1 if name == "adjoint" else 2  # the other blocks are written to
        given = [None if block is None else np.asarray(block) for block in blocks[:inputs]]
        outputs = [_output_array(block) for block in blocks[inputs:]]
        norms = getattr(self._matrix, name)(*given, *outputs)
        for block, output in zip(blocks[inputs:], outputs, strict=True):
            if output is not block:
                for vector, row in zip(block, output, strict=True):
                    vector[:] = row
        return norms

    def sweep(self, xs: Any, bs: Any, ranges: Array, lowers: Any, uppers: Any) -> Any:
        return self._matrix.sweep(xs, bs, ranges, lowers, uppers)


def _output_array(block: Any) -> Array:
    """An array for the results: the block itself if it is an array, or else a new one."""
    if isinstance(block, np.ndarray):
        return block
    return np.empty((len(block), len(block[0])), block[0].dtype)
