"""The singular value decomposition, with the singular vectors kept as products of factors."""

import numpy as np

from ...._support import Array
from ...deadline import Deadline
from .products import add_product, product
from .reflectors import qr
from .routines import call, integers, wrapped
from .steps import steps_in

# These constants affect only speed. No benchmark is made to show them, and
# tests/problem/test_stepwise.py covers the code.
# This many rows and columns are reduced between two updates of the rest, as in LAPACK. With more of
# them the update runs faster, but each reflector takes more work.
_BIDIAGONAL_PANEL_WIDTH = 32
# Up to this many entries, forming U and V in one call is quicker than our many calls by ctypes. On
# a larger matrix, forming them costs more than those calls.
_MOST_ENTRIES_IF_SMALL = 2**13


class SingularValues:
    """The decomposition matrix = U·diag(values)·Vᴴ, where U and V have min(m, n) columns.

    A QR factorisation makes the matrix square, and reflectors from both sides make it bidiagonal.
    LAPACK's bdsdc then decomposes the bidiagonal matrix. That call cannot be split, but it fits in
    a step up to about 1000 rows. U and V are formed only for a small matrix, so use them through
    `coordinates` and `combination`.

    The matrix must not be empty, and may be overwritten. Threads cannot share this object.
    """

    def __init__(self, matrix: Array, deadline: Deadline) -> None:
        self._deadline, self._is_tall = deadline, matrix.shape[0] >= matrix.shape[1]
        self._is_small = matrix.size <= _MOST_ENTRIES_IF_SMALL
        if self._is_small:
            decompose = wrapped("gesdd", matrix.dtype)
            self._left, self.values, self._right_adjoint, failed = decompose(
                matrix, full_matrices=0
            )
            _require_success(failed)
            return
        if not self._is_tall:  # the adjoint has the same singular vectors, on the other sides
            matrix = np.conjugate(matrix, out=matrix).T
        self._reflectors = qr(np.asfortranarray(matrix), deadline)
        self._square = self._reflectors.R
        bands, self._scalars = _bidiagonalise(self._square, deadline)
        deadline.check()
        self.values, self._left, self._right_adjoint = _decompose_bidiagonal(bands)

    def coordinates(self, b: Array) -> Array:
        """Return Uᴴb, for a vector b."""
        deadline = self._deadline
        if self._is_small:
            return product(self._left, b, deadline, adjoint=True)
        if not self._is_tall:
            return product(self._right_adjoint, self._reflected("P", b, adjoint=True), deadline)
        b = self._reflected("Q", self._reflectors.apply_adjoint(b, deadline), adjoint=True)
        return product(self._left, b, deadline, adjoint=True)

    def combination(self, weights: Array) -> Array:
        """Return V[:, :k]·weights, for a vector of k weights."""
        count, deadline = len(weights), self._deadline
        if self._is_tall or self._is_small:
            inner = product(self._right_adjoint[:count], weights, deadline, adjoint=True)
            return inner if self._is_small else self._reflected("P", inner, adjoint=False)
        inner = product(self._left[:, :count], weights, deadline)
        return self._reflectors.apply(self._reflected("Q", inner, adjoint=False), deadline)

    def _reflected(self, side: str, vector: Array, adjoint: bool) -> Array:
        """Return Q or P, or its adjoint, times the vector. `side` is "Q" or "P".

        Q and P are the reflectors that make the square matrix Q·bidiagonal·Pᴴ.
        """
        square, n, dtype = self._square, len(self._square), self._square.dtype
        result, work = np.array(vector, dtype), np.empty(1, dtype)
        form = ("C" if dtype.kind == "c" else "T") if adjoint else "N"
        factors = square, self._scalars["QP".index(side)]
        call(
            "unmbr",
            dtype,
            side,
            "L",
            form,
            n,
            1,
            n,
            *factors,
            result[:, None],
            work,
            1,
            integers(1),
        )
        return result


def _bidiagonalise(square: Array, deadline: Deadline) -> tuple[Array, Array]:
    """Reduce the matrix in place, as LAPACK's gebrd does, but check the deadline for each panel.

    Returns the diagonal and the superdiagonal as two rows, and the scalars of the reflectors of Q
    and of P as two rows.
    """
    n, dtype, start = len(square), square.dtype, 0
    bands, scalars = np.zeros((2, n), square.real.dtype), np.zeros((2, n), dtype)
    while True:
        deadline.check()
        rest, size = square[start:, start:], n - start
        state = rest, *bands[:, start:], *scalars[:, start:]
        if size <= _BIDIAGONAL_PANEL_WIDTH or steps_in(8 / 3 * size**3, size**3 / 3, square) <= 1:
            work = np.empty(2 * size * _BIDIAGONAL_PANEL_WIDTH, dtype)
            call("gebrd", dtype, size, size, *state, work, len(work), integers(1))
            return bands, scalars
        X, Y = (np.empty((size, _BIDIAGONAL_PANEL_WIDTH), dtype, order="F") for _ in range(2))
        call("labrd", dtype, size, size, _BIDIAGONAL_PANEL_WIDTH, *state, X, Y)
        corner = rest[_BIDIAGONAL_PANEL_WIDTH:, _BIDIAGONAL_PANEL_WIDTH:]
        add_product(
            corner,
            -1.0,
            rest[_BIDIAGONAL_PANEL_WIDTH:, :_BIDIAGONAL_PANEL_WIDTH],
            Y[_BIDIAGONAL_PANEL_WIDTH:],
            deadline,
            "NC",
        )
        add_product(
            corner,
            -1.0,
            X[_BIDIAGONAL_PANEL_WIDTH:],
            rest[:_BIDIAGONAL_PANEL_WIDTH, _BIDIAGONAL_PANEL_WIDTH:],
            deadline,
        )
        start += _BIDIAGONAL_PANEL_WIDTH


def _decompose_bidiagonal(bands: Array) -> tuple[Array, Array, Array]:
    """Return the singular values, U and Vᵀ of a real upper bidiagonal matrix."""
    n, dtype = bands.shape[1], bands.dtype
    left, right = (np.empty((n, n), dtype, order="F") for _ in range(2))
    unused, work = (np.empty(1, dtype), integers(1)), np.empty(3 * n * n + 4 * n, dtype)
    failed = integers(1)
    call("bdsdc", dtype, "U", "I", n, *bands, left, right, *unused, work, integers(8 * n), failed)
    _require_success(failed[0])
    return bands[0], left, right


def _require_success(failed: int) -> None:
    if failed:
        raise np.linalg.LinAlgError("the singular value decomposition did not converge")
