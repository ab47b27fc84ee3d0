"""The products of a matrix with a block of vectors, which has one for each right-hand side.

These have the methods of `Products`, and `sweep`. Each argument that is a vector there is a block
here: a sequence of vectors, or an array with a row for each. Each norm becomes an array of norms.
"""

from typing import Any

import numpy as np

from .._support import Array
from .chunked_matrix import ChunkedMatrix
from .forms.wrapper import Wrapper
from .linear_map import LinearMap
from .stored_matrix import StoredMatrix

# The entries of A for each row and column. With few of them, interleaving the vectors into a panel
# costs more than the shared pass saves.
_LEAST_FILL, _FILL_FOR_TWO_VECTORS = 4, 32
_REGISTER_BYTES = 32


class BlockProducts:
    """Those of each matrix that a solve uses. They hold scratch memory, so a solve has its own."""

    def __init__(self) -> None:
        self._made: dict[LinearMap, Any] = {}

    def of(self, matrix: LinearMap) -> Any:
        if matrix not in self._made:
            if isinstance(matrix, Wrapper):
                self._made[matrix] = _OfForm(matrix.around(self.of))
            elif isinstance(matrix, StoredMatrix):
                self._made[matrix] = _InPanels(matrix)
            elif isinstance(matrix, ChunkedMatrix):
                self._made[matrix] = _InChunks(matrix)
            else:
                self._made[matrix] = _InTurn(matrix)
        return self._made[matrix]


class _InTurn:
    """A pass for each vector, which is all that an operator can do."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    @property
    def kernel(self) -> "_InTurn":
        """A form asks the matrix that it wraps for this."""
        return self

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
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
    """One pass for as many vectors as a panel holds, if there are enough of them to gain by it."""

    def __init__(self, matrix: StoredMatrix) -> None:
        super().__init__(matrix)
        self.panels, fill = matrix.panels(), matrix.entries / max(matrix.m + matrix.n, 1)
        self._least_vectors: float = _REGISTER_BYTES // matrix.dtype.itemsize
        if fill < _LEAST_FILL:
            self._least_vectors = np.inf
        elif matrix.is_sparse:
            self._least_vectors = 2 if fill >= _FILL_FOR_TWO_VECTORS else 4

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        if len(blocks[0]) < self._least_vectors:
            return super()._call(name, blocks, *shared)
        return getattr(self.panels, name)(*blocks, *shared)

    def sweep(
        self, xs: Any, bs: Any, ranges: Array, lowers: Any, uppers: Any, row_scales: Any = None
    ) -> tuple[list[float], float, int]:
        lengths = ranges[:, 1] - ranges[:, 0]
        rows = np.repeat(ranges[:, 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())
        return self.panels.project(xs, bs, lowers, uppers, rows, 1.0, 0.0, row_scales, True)


class _InChunks(_InTurn):
    """One pass over a store for all the vectors."""

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        if name == "adjoint":
            blocks = None, blocks[0], None, blocks[1]
        xs, bs, rs, totals = (*blocks, None)[:4]
        x, b = (None if block is None else np.asarray(block).T for block in (xs, bs))
        r, total = (None if block is None else _room_for(block).T for block in (rs, totals))
        norms = self._matrix.products(x, b, r, total, *shared)
        for block, output in ((rs, r), (totals, total)):
            if block is not None and output is not None:
                for vector, row in zip(block, output.T, strict=True):
                    vector[:] = row
        return norms


class _OfForm(_InTurn):
    """A form's formulas work on an array with a row for each vector, so lists are copied to one."""

    def _call(self, name: str, blocks: tuple[Any, ...], *shared: Any) -> Any:
        inputs = 1 if name == "adjoint" else 2  # the other blocks are written to
        given = [None if block is None else np.asarray(block) for block in blocks[:inputs]]
        outputs = [_room_for(block) for block in blocks[inputs:]]
        norms = getattr(self._matrix, name)(*given, *outputs)
        for block, output in zip(blocks[inputs:], outputs, strict=True):
            if output is not block:
                for vector, row in zip(block, output, strict=True):
                    vector[:] = row
        return norms

    def sweep(self, xs: Any, bs: Any, ranges: Array, lowers: Any, uppers: Any) -> Any:
        return self._matrix.sweep(xs, bs, ranges, lowers, uppers)


def _room_for(block: Any) -> Array:
    if isinstance(block, np.ndarray):
        return block
    return np.empty((len(block), len(block[0])), block[0].dtype)
