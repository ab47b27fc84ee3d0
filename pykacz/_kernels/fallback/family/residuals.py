"""What r is, and the ways to keep all of it current."""

import numpy as np

from ...._support import Array
from ..matrix import Matrix
from .moves import Image, Move


class Equations:
    """The residual r = b − Ax − damp²y. The subclasses define other residuals.

    Each kind of r is a function of a *linear part*: a vector that falls by AΔ when x moves by Δ. A
    `Keeper` updates the linear part, and `finish` makes r from it.
    """

    is_linear = True  # r is the linear part itself

    def __init__(self, A: Matrix, x: Array, b: Array, damp: float, y: Array | None) -> None:
        self.A, self.x, self.b, self.damp2, self.y = A, x, b, damp * damp, y

    def products(self, rows: Array, vector: Array) -> Array:
        """(A·vector)[rows]"""
        return -self.A.row_residuals(rows, vector, np.broadcast_to(0.0, self.A.m))

    def wanted(self, rows: Array, products: Array) -> Array:
        """What the rows' products with x should be."""
        if self.damp2 and self.y is not None:
            return self.b[rows] - self.damp2 * self.y[rows]
        return self.b[rows]

    def at(self, rows: Array) -> Array:
        """r[rows], computed from x."""
        products = self.products(rows, self.x)
        return self.wanted(rows, products) - products

    def recompute(self, linear: Array) -> None:
        """Compute the linear part from x, by a pass over A."""
        self.A.residual(self.x, self.b, linear)
        if self.damp2 and self.y is not None:
            linear -= self.damp2 * self.y

    def finish(self, linear: Array, r: Array) -> None:
        """Work out r, if it is not the linear part."""


class Inequalities(Equations):
    """r = clip(Ax, lower, upper) − Ax. The linear part is −Ax."""

    is_linear = False

    def __init__(self, A: Matrix, x: Array, lower: Array, upper: Array) -> None:
        super().__init__(A, x, np.zeros_like(lower), 0.0, None)
        self._lower, self._upper = lower, upper

    def wanted(self, rows: Array, products: Array) -> Array:
        return np.clip(products, self._lower[rows], self._upper[rows])

    def finish(self, linear: Array, r: Array) -> None:
        r[:] = np.clip(-linear, self._lower, self._upper) + linear


class FittedEquations(Equations):
    """r = A·fit − Ax. This is b − z − Ax for the z = b − A·fit of an extended method."""

    def __init__(self, A: Matrix, x: Array, fit: Array) -> None:
        super().__init__(A, x, np.empty(0), 0.0, None)
        self._fit = fit

    def wanted(self, rows: Array, products: Array) -> Array:
        return self.products(rows, self._fit)

    def recompute(self, linear: Array) -> None:
        self.A.residual(self._fit - self.x, None, linear)


class Keeper:
    """Recomputes the linear part after each move: a pass over A, and no memory."""

    follows_steps = False  # if True, momentum needs the last change of the linear part

    def follow(self, equations: Equations, move: Move, linear: Image) -> bool:
        """Update the linear part for the move.

        Returns False, with nothing changed, if the caller has to recompute it instead.
        """
        return False


class GramKeeper(Keeper):
    """Subtracts Σ αᵢ·table[i] from r, where row i of the table is A·aᵢᴴ."""

    follows_steps = True

    def __init__(self, table: Array) -> None:
        self._table = table

    def follow(self, equations: Equations, move: Move, linear: Image) -> bool:
        if move.alphas is None:
            return False
        step = -(move.alphas @ self._table[move.rows])
        step[move.rows] -= equations.damp2 * move.alphas
        linear.follow(move, step)
        return True


class ColumnKeeper(Keeper):
    """For a sparse A, a step changes r only through the columns that its rows touch.

    In NumPy one product with all of A is quicker than a loop over those, so this twin recomputes.
    """

    def __init__(self, columns: Matrix) -> None:
        pass


class ChangeKeeper(Keeper):
    """Updates r from the columns whose entries of x have changed, which are few if x is sparse.

    This twin recomputes r, for the same reason as `ColumnKeeper`.
    """

    def __init__(self, columns: Matrix) -> None:
        pass
