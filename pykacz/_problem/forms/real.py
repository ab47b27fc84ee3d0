"""A complex matrix as it acts on a real x."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..._support import Array
from ..linear_map import LinearMap
from .wrapper import Wrapper


class RealRows(Wrapper):
    """The real 2m × n matrix in which row 2i is Re aᵢ and row 2i + 1 is Im aᵢ.

    NumPy stores complex numbers in the same order. So a residual of the complex A, viewed as real
    numbers, is the residual of this matrix, and nothing needs to be copied.
    """

    def __init__(self, inner: LinearMap) -> None:
        super().__init__(inner)
        self._complex, self.dtype = inner.dtype, np.finfo(inner.dtype).dtype
        self.m, self.entries = 2 * inner.m, 2 * inner.entries
        self.sample = [weight / 2 for weight in inner.sample]

    def _as_complex(self, vector: Any) -> Any:
        """A view of 2m real numbers as m complex ones."""
        return None if vector is None else vector.view(self._complex)

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        return self._wrapped.kernel.residual(
            x.astype(self._complex), self._as_complex(b), self._as_complex(r)
        )

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        x, whole = x.astype(self._complex), np.empty(total.shape, self._complex)
        squared = self._wrapped.kernel.normal(x, self._as_complex(b), self._as_complex(r), whole)
        total[:] = whole.real
        return squared

    def adjoint(self, r: Array, total: Array) -> None:
        whole = np.empty(total.shape, self._complex)
        self._wrapped.kernel.adjoint(self._as_complex(r), whole)
        total[:] = whole.real

    def column_weights(self) -> Array:
        return self._wrapped.column_weights()

    def blocks(self, height: int) -> Iterator[Any]:
        return map(_real_rows, self._wrapped.blocks((height + 1) // 2))

    def some_rows(self, count: int) -> Any:
        return _real_rows(self._wrapped.some_rows((count + 1) // 2))[:count]


def _real_rows(block: Any) -> Any:
    """The real and the imaginary parts of the rows, interleaved, as a new array or CSR array."""
    m, n = block.shape
    if isinstance(block, np.ndarray):
        return np.stack([block.real, block.imag], axis=1).reshape(2 * m, n)
    halves = [
        sparse.csr_array((part.copy(), block.indices, block.indptr), block.shape)
        for part in (block.data.real, block.data.imag)
    ]
    return sparse.vstack(halves, format="csr")[np.arange(2 * m).reshape(2, m).T.ravel()]
