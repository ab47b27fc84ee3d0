"""A dense or CSR matrix, its single rows, and whole passes over it."""

import dataclasses
from typing import Any

import numpy as np

from ..._support import Array
from ..stored import Stored
from .vectors import norm2, squares, widened

# Dense rows with more entries than this in all are multiplied one by one, and not copied out
# together. A larger value would take more memory, and a smaller one more calls of NumPy. No
# benchmark is aimed at it.
_MOST_ENTRIES_TO_COPY = 2**16


@dataclasses.dataclass
class Sweep:
    """The state of a run of projections, with sums over the rows that it met."""

    x: Array
    b: Array
    lower: Array | None
    upper: Array | None
    relaxation: float = 1.0
    damp2: float = 0.0
    row_scales: Array | None = None  # the rows are those of A times these
    distances: float = 0.0  # Σ|rᵢ|²/wᵢ, where wᵢ is the squared norm of row i
    weights: float = 0.0  # Σwᵢ
    rows: int = 0  # how many of the rows were not zero


class Matrix:
    def __init__(
        self,
        data: Array,
        indices: Array | None,
        indptr: Array | None,
        shape: tuple[int, int],
        workers: int,
    ) -> None:
        self.stored = Stored(data, indices, indptr, shape)
        self.array = self.stored.as_array()
        self.transposed = self.array.T
        self.m, self.n = shape
        self.dtype = data.dtype
        self.epsilon = float(np.finfo(data.dtype).eps)
        self.least_weight = float(np.finfo(data.dtype).tiny)

    def row(self, i: int) -> tuple[Any, Array]:
        """An index for the entries of x that row i multiplies, and the row's own entries."""
        data, indices, indptr, _ = self.stored
        if indices is None or indptr is None:
            return slice(None), data[i]
        span = slice(indptr[i], indptr[i + 1])
        return indices[span], data[span]

    def row_residuals(self, rows: Any, x: Array, b: Array, scales: Array | None = None) -> Array:
        """(b − scales·Ax)[rows]"""
        data, indices, _, _ = self.stored
        if len(rows) == 1 or (indices is None and len(rows) * self.n > _MOST_ENTRIES_TO_COPY):
            products = np.array([widened(a) @ x[where] for where, a in map(self.row, rows)])
        elif indices is None:
            products = widened(data[rows]) @ x
        else:
            entries, owners = self.stored.entries_of(np.asarray(rows))
            products = np.zeros(len(rows), np.promote_types(x.dtype, float))
            np.add.at(products, owners, widened(data[entries]) * x[indices[entries]])
        return b[rows] - (products if scales is None else scales[rows] * products)

    def add_rows(self, rows: Array, alphas: Array, x: Array) -> None:
        """x += Σ alpha·aᵢᴴ"""
        for i, alpha in zip(rows, alphas, strict=True):
            where, entries = self.row(i)
            x[where] += alpha * entries.conj()

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        """r = b − Ax, summed in double precision, or Ax without b. Returns ‖r‖²."""
        if b is None:
            r[:] = self.array @ x
        elif self.epsilon < 1e-10:
            np.subtract(b, self.array @ x, out=r)
        else:
            wide = widened(x)
            for rows in self.stored.pieces():
                r[rows] = b[rows] - self.array[rows] @ wide
        return norm2(r)

    def normal(
        self, x: Array, b: Array | None, r: Array, total: Array, row_factors: Array | None = None
    ) -> float:
        """r = b − Ax, or Ax without b, and total = Aᴴ(row_factors·r). Returns ‖r‖²."""
        r[:] = self.array @ x if b is None else b - self.array @ x
        self.adjoint(r if row_factors is None else (row_factors * r).astype(r.dtype), total)
        return norm2(r)

    def adjoint(self, r: Array, total: Array) -> None:
        """total = Aᴴr"""
        total[:] = (self.transposed @ r.conj()).conj()

    def products_with(self, rows: Array, scratch: Array, out: Array) -> None:
        """out[:, k] = A·conj(A[rows[k]]), for a sparse A. A row of `out` is PANEL_BYTES long.

        `scratch` has n + 1 rows of that length. It must be all zeros, and is left so.
        """
        panel, (entries, owners) = scratch[: self.n], self.stored.entries_of(rows)
        places = self.array.indices[entries], owners
        try:
            panel[places] = self.stored.data[entries].conj()
            out[:] = self.array @ panel
        finally:
            panel[places] = 0

    def weights(self) -> Array:
        """The squared row norms."""
        data, _, indptr, _ = self.stored
        weights = np.zeros(self.m)
        for rows in self.stored.pieces():
            if indptr is None:
                weights[rows] = squares(data[rows]).sum(axis=1)
                continue
            edges = indptr[rows.start : rows.stop + 1]
            row_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
            weights[rows] = np.bincount(row_of, squares(data[edges[0] : edges[-1]]), len(edges) - 1)
        return weights

    def weights_of(self, rows: Array) -> Array:
        """The squared norms of these rows."""
        with np.errstate(all="ignore"):
            return np.array([norm2(self.row(i)[1]) for i in rows])

    def project(self, sweep: Sweep, i: int) -> None:
        """x += relaxation·(bᵢ − aᵢx)/wᵢ·aᵢᴴ, kept within the bounds."""
        where, entries = self.row(i)
        if sweep.row_scales is not None:
            entries = sweep.row_scales[i] * entries
        x, weight = sweep.x, norm2(entries) + sweep.damp2
        if weight < self.least_weight:
            return
        gap = sweep.b[i] - widened(entries) @ x[where]
        alpha = sweep.relaxation * gap / weight
        x[where] += alpha * entries.conj()
        if sweep.damp2:
            sweep.b[i] -= sweep.damp2 * alpha
        if sweep.lower is not None and sweep.upper is not None:
            x[where] = np.clip(x[where], sweep.lower[where], sweep.upper[where])
        sweep.distances += float(abs(gap) ** 2 / weight)
        sweep.weights += weight
        sweep.rows += 1

    def sweep(
        self,
        x: Array,
        b: Array,
        ranges: Array,
        lower: Array | None,
        upper: Array | None,
        row_scales: Array | None = None,
    ) -> tuple[float, float, int]:
        """Project onto ranges of rows. Returns Σ|rᵢ|²/wᵢ, Σwᵢ and the count of nonzero rows."""
        sweep = Sweep(x, b, lower, upper, row_scales=row_scales)
        for start, stop in ranges:
            for i in range(start, stop):
                self.project(sweep, i)
        return sweep.distances, sweep.weights, sweep.rows
