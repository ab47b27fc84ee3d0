"""Passes over A that serve many vectors at once, as the columns of a panel."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._support import Array
from ..interface.panels import Vectors, inverses
from .matrix import Matrix
from .vectors import norm2, squares, widened


class Panels:
    """Does for each of several vectors what `Matrix` does for one.

    Up to `width` vectors become the columns of one array, a *panel*, and one pass serves them all.
    Each thread holds at most five panels of n rows. Only one call may run at a time.
    """

    def __init__(self, A: Matrix, width: int) -> None:
        self._A, self._width = A, width

    def _groups(self, vectors: Vectors) -> Iterator[slice]:
        return (slice(k, k + self._width) for k in range(0, len(vectors), self._width))

    def residual(self, xs: Vectors, bs: Vectors | None, rs: Vectors) -> list[float]:
        """r = b − Ax, or Ax without b, summed in double precision. Returns each ‖r‖²."""
        A = self._A
        for group in self._groups(xs):
            X = widened(_panel(xs[group]))
            for rows in [slice(None)] if A.epsilon < 1e-10 else A.stored.pieces():
                product = (A.array if rows == slice(None) else A.array[rows]) @ X
                if bs is not None:
                    product = _panel([b[rows] for b in bs[group]]) - product
                _separate(product, [r[rows] for r in rs[group]])
        return [norm2(r) for r in rs]

    def normal(
        self,
        xs: Vectors,
        bs: Vectors | None,
        rs: Vectors,
        totals: Vectors,
        row_factors: Array | None = None,
    ) -> list[float]:
        """r = b − Ax, or Ax without b, and total = Aᴴ(row_factors·r). Returns each ‖r‖²."""
        for group in self._groups(xs):
            R = self._A.array @ _panel(xs[group])
            if bs is not None:
                np.subtract(_panel(bs[group]), R, out=R)
            _separate(R, rs[group])
            if row_factors is not None:
                R *= row_factors[:, None]
            _separate((self._A.transposed @ R.conj()).conj(), totals[group])
        return [norm2(r) for r in rs]

    def adjoint(self, rs: Vectors, totals: Vectors) -> None:
        """total = Aᴴr"""
        for group in self._groups(rs):
            _separate((self._A.transposed @ _panel(rs[group]).conj()).conj(), totals[group])

    def project(
        self,
        xs: Vectors,
        bs: Vectors,
        lowers: Vectors | None,
        uppers: Vectors | None,
        rows: Array,
        relaxation: float,
        damp: float,
        row_scales: Array | None = None,
        in_pairs: bool = False,
    ) -> tuple[list[float], float, int]:
        """`Matrix.project` for the rows in turn.

        Returns each vector's Σ|rᵢ|²/wᵢ, then Σwᵢ and the count of nonzero rows.

        With `in_pairs` a backend may take two rows at once, which rounds differently. Without it,
        x has the same bits however the rows are divided among calls.
        """
        distances = np.zeros(len(xs))
        weights: list[float] = []
        for group in self._groups(xs):
            X, B, weights = _panel(xs[group]), _panel(bs[group]), []
            bounds = _bounds(lowers, uppers, group)
            for i in rows:
                where, entries = self._A.row(i)
                if row_scales is not None:
                    entries = row_scales[i] * entries
                weight = norm2(entries) + damp**2
                if weight < self._A.least_weight:
                    continue
                gaps = B[i] - widened(entries) @ X[where]
                alphas = relaxation * gaps / weight
                X[where] += np.outer(entries.conj(), alphas)
                B[i] -= damp**2 * alphas
                _clip(X, where, bounds)
                distances[group] += squares(gaps) / weight
                weights.append(weight)
            _separate(X, xs[group])
            if damp:
                _separate(B, bs[group])
        return distances.tolist(), sum(weights), len(weights)

    def average(
        self,
        xs: Vectors,
        bs: Vectors,
        lowers: Vectors | None,
        uppers: Vectors | None,
        rows: Array,
        edges: Array,
        relaxation: float,
    ) -> list[float]:
        """SART's step x += relaxation·C·Aᴴ·R·(b − Ax), kept within the bounds, on each block.

        A block is rows[edges[k]:edges[k + 1]], and R and C are the inverses of its absolute row and
        column sums. Returns each vector's Σ|rᵢ|², with each block's residuals taken before its
        step.
        """
        residuals2 = np.zeros(len(xs))
        for group in self._groups(xs):
            X, B, bounds = _panel(xs[group]), _panel(bs[group]), _bounds(lowers, uppers, group)
            for start, stop in itertools.pairwise(edges):
                block, gaps = self._A.array[rows[start:stop]], B[rows[start:stop]]
                magnitudes = abs(block).astype(float)
                R, C = (inverses(magnitudes.sum(axis), X.dtype) for axis in (1, 0))
                gaps -= block @ X
                X += relaxation * C[:, None] * (block.conj().T @ (R[:, None] * gaps))
                _clip(X, slice(None), bounds)
                residuals2[group] += squares(gaps).sum(axis=0)
            _separate(X, xs[group])
        return residuals2.tolist()


def absolute_sums(A: Matrix) -> tuple[Array, Array]:
    """The sums of |A| along each row, and along each column."""
    rows, columns = np.empty(A.m), np.zeros(A.n)
    for piece in A.stored.pieces():
        magnitudes = abs(A.array[piece]).astype(float)
        rows[piece] = magnitudes.sum(axis=1)
        columns += magnitudes.sum(axis=0)
    return rows, columns


def _panel(vectors: Vectors) -> Array:
    return np.stack(vectors, axis=1)


def _separate(panel: Array, vectors: Vectors) -> None:
    """Copy the columns of the panel back to the vectors."""
    for vector, column in zip(vectors, panel.T, strict=True):
        vector[:] = column


def _bounds(
    lowers: Vectors | None, uppers: Vectors | None, group: slice
) -> tuple[Array, Array] | None:
    if lowers is None or uppers is None:
        return None
    return _panel(lowers[group]), _panel(uppers[group])


def _clip(X: Array, where: Array | slice, bounds: tuple[Array, Array] | None) -> None:
    if bounds:
        X[where] = np.clip(X[where], bounds[0][where], bounds[1][where])
