"""The QR factorisation, with Q kept as Householder reflectors.

Reflectors are found and applied in groups, called panels. The product of a panel's reflectors is
I − VTVᴴ, where V holds their vectors. We call the small triangle T the panel's coupling.
"""

import functools
import math

import numpy as np
from scipy.linalg import get_blas_funcs

from ...._support import Array
from ...._support.cached import cached_property
from ...deadline import Deadline
from .products import as_columns
from .routines import call, integers, wrapped
from .steps import count_in_a_step, steps_in

# These constants affect only speed. No benchmark is made to show them, and
# tests/problem/test_stepwise.py covers the code.
# A wide panel makes faster products, but takes more work to set up, which pays only on a matrix
# with many panels. So the width is about min(m, n)/_PANELS_IN_A_MATRIX, within the two limits.
_PANELS_IN_A_MATRIX = 16
_NARROW_PANEL_WIDTH = 32
_WIDE_PANEL_WIDTH = 128
# A matrix with up to this many entries avoids calls by ctypes, which would cost more than the work
# that they save. A larger value would apply reflectors one by one to larger matrices.
_MOST_ENTRIES_IF_TINY = 2**10


class Reflectors:
    """The factorisation matrix[:, order] = QR, where Q has min(m, n) orthonormal columns.

    Q is applied by LAPACK's gemqrt, which only reads the reflectors. The better known ormqr writes
    to them for a moment, so threads could not share them.
    """

    def __init__(self, factors: Array, couplings: Array, order: Array) -> None:
        """Take the results of LAPACK's geqrt.

        `factors` has R on and above the diagonal, and the reflectors' vectors below it. `couplings`
        has the T of each panel, side by side.
        """
        self._factors, self._couplings, self.order = factors, couplings, order
        self._vectors = factors[:, : len(factors)]

    @cached_property
    def R(self) -> Array:
        """The triangle R, in Fortran order, with min(m, n) rows and zeros below the diagonal."""
        top = self._factors[: self._vectors.shape[1]]
        R = np.zeros(top.shape, top.dtype, order="F")
        if R.size <= _MOST_ENTRIES_IF_TINY:
            np.copyto(R, top, where=_upper_mask(*R.shape))
        else:
            call("lacpy", R.dtype, "U", *R.shape, top, R)
        return R

    def apply_adjoint(self, B: Array, deadline: Deadline) -> Array:
        """Return QᴴB as a new array, for a vector or a matrix B with m rows."""
        m, count = self._vectors.shape
        result = self._apply_square_Q(B, m, deadline, adjoint=True)
        return result if m == count else result[:count].copy("F")

    def apply(self, Y: Array, deadline: Deadline) -> Array:
        """Return QY as a new array, for a vector or a matrix Y with min(m, n) rows."""
        return self._apply_square_Q(Y, self._vectors.shape[1], deadline, adjoint=False)

    def _apply_square_Q(self, B: Array, height: int, deadline: Deadline, adjoint: bool) -> Array:
        """Return the full m×m Q, or its adjoint, times B padded with zeros to m rows.

        `height` is the number of rows that B must have.
        """
        vectors, couplings = self._vectors, self._couplings
        (m, count), dtype = vectors.shape, vectors.dtype
        if len(B) != height:
            raise ValueError(f"expected {height} rows, but got {len(B)}")
        if B.dtype.kind == "c" and dtype.kind != "c":
            real, imaginary = (
                self._apply_square_Q(P, height, deadline, adjoint) for P in (B.real, B.imag)
            )
            return real + 1j * imaginary
        result = np.zeros((m, *B.shape[1:]), dtype, order="F")
        result[:height] = B
        if not (count and result.size):
            return result
        deadline.check()
        columns, form = as_columns(result), _adjoint_letter(dtype) if adjoint else "N"
        if steps_in(4 * count * result.size, 2 * vectors.size + 2 * result.size, vectors) <= 1:
            columns = wrapped("gemqrt", dtype)(vectors, couplings, columns, "L", form, 1)[0]
            return columns[:, 0] if B.ndim == 1 else columns
        width = len(couplings)
        for start in range(0, count, width)[:: 1 if adjoint else -1]:
            panel = slice(start, start + width)
            _reflect(vectors[start:, panel], couplings[:, panel], columns[start:], form, deadline)
        return result


@functools.lru_cache(64)
def _upper_mask(m: int, n: int) -> Array:
    return np.tri(n, m, dtype=bool).T


def _adjoint_letter(dtype: np.dtype) -> str:
    return "C" if dtype.kind == "c" else "T"


def qr(matrix: Array, deadline: Deadline, pivoting: bool = False) -> Reflectors:
    """Return the QR factorisation of the matrix, which is overwritten.

    With `pivoting` the columns are reordered so that the diagonal of R falls in size, which reveals
    the rank.
    """
    if not matrix.size:
        return Reflectors(matrix, matrix, np.arange(matrix.shape[1]))
    deadline.check()
    return _with_pivoting(matrix, deadline) if pivoting else _without_pivoting(matrix, deadline)


def _panel_width(matrix: Array) -> int:
    """Return the number of reflectors in a panel, few enough to be found in one step."""
    m, count = len(matrix), min(matrix.shape)
    if matrix.size <= _MOST_ENTRIES_IF_TINY:
        return min(count, _NARROW_PANEL_WIDTH)
    preferred = min(
        max(count // _PANELS_IN_A_MATRIX // 16 * 16, _NARROW_PANEL_WIDTH), _WIDE_PANEL_WIDTH
    )
    # A panel of width w takes about 3mw² operations, and fetches its entries several times.
    return min(preferred, count, math.isqrt(count_in_a_step(3 * m, m / 2, matrix)))


def _without_pivoting(matrix: Array, deadline: Deadline) -> Reflectors:
    (m, n), count, dtype = matrix.shape, min(matrix.shape), matrix.dtype
    width = _panel_width(matrix)
    if steps_in(2 * m * n * count, m * n * (8 + count / width), matrix) <= 1:
        factors, couplings, _ = wrapped("geqrt", dtype)(width, matrix, 1)  # overwrite
        return Reflectors(factors, couplings, np.arange(n))
    factors, couplings = np.asfortranarray(matrix), np.zeros((width, count), dtype, order="F")
    for start in range(0, count, width):
        deadline.check()
        stop = min(start + width, count)
        panel, coupling = factors[start:, start:stop], couplings[:, start:stop]
        call("geqrt3", dtype, *panel.shape, panel, coupling, integers(1))
        _reflect(panel, coupling, factors[start:, stop:], _adjoint_letter(dtype), deadline)
    return Reflectors(factors, couplings, np.arange(n))


def _reflect(panel: Array, coupling: Array, B: Array, form: str, deadline: Deadline) -> None:
    """Apply one panel of reflectors to B in place, some columns at a time."""
    m, count = panel.shape
    width = count_in_a_step(4 * m * count, 3 * m, B)
    for start in range(0, B.shape[1], width):
        deadline.check()
        part = B[:, start : start + width]
        work = np.empty((part.shape[1], count), B.dtype, order="F")
        call("larfb", B.dtype, "L", form, "F", "C", *part.shape, count, panel, coupling, part, work)


def _with_pivoting(matrix: Array, deadline: Deadline) -> Reflectors:
    (m, n), count, dtype = matrix.shape, min(matrix.shape), matrix.dtype
    if steps_in(2 * m * n * count, m * n * count / 2, matrix) <= 1:
        room = 2 * n + (n + 1) * _NARROW_PANEL_WIDTH  # with less, geqp3 takes no panels
        factors, order, scalars, _, _ = wrapped("geqp3", dtype)(matrix, room, 1)  # overwrite
        order = np.subtract(order, 1, dtype=np.intp)
    else:
        factors = np.asfortranarray(matrix)
        order, scalars = _pivot_by_panels(factors, deadline)
    if factors.size <= _MOST_ENTRIES_IF_TINY:  # each reflector is then a panel of its own
        return Reflectors(factors, scalars[None], order)
    width = _panel_width(factors)
    couplings = np.zeros((width, count), dtype, order="F")
    for start in range(0, count, width):
        deadline.check()
        part = slice(start, min(start + width, count))
        panel = factors[start:, part]
        call("larft", dtype, "F", "C", *panel.shape, panel, scalars[part], couplings[:, part])
    return Reflectors(factors, couplings, order)


def _pivot_by_panels(matrix: Array, deadline: Deadline) -> tuple[Array, Array]:
    """Factor the matrix in place, as LAPACK's geqp3 does, but check the deadline for each panel.

    Returns the order of the columns, and the scalar τ of each reflector I − τvvᴴ.
    """
    (m, n), count, dtype = matrix.shape, min(matrix.shape), matrix.dtype
    order, scalars = integers(n), np.zeros(count, dtype)
    order[:] = np.arange(n)
    # laqps updates the first row of norms, and uses the second to tell when they have lost digits.
    norms = np.tile(_column_norms(matrix, deadline), (2, 1))
    work = np.empty(_NARROW_PANEL_WIDTH, dtype)
    updates = np.empty((n, min(_NARROW_PANEL_WIDTH, count)), dtype, order="F")
    start, taken = 0, integers(1)
    while start < count:
        deadline.check()
        remaining = (m - start) * (n - start)  # each pivot reads all of these entries
        width = min(_NARROW_PANEL_WIDTH, count - start, count_in_a_step(0, remaining / 2, matrix))
        state = matrix[:, start:], order[start:], scalars[start:], *norms[:, start:]
        call("laqps", dtype, m, n - start, start, width, taken, *state, work, updates)
        start += int(taken[0])
    return order.astype(np.intp), scalars


def _column_norms(matrix: Array, deadline: Deadline) -> Array:
    """Return the column norms by the BLAS, which is right even if the squares leave the range."""
    norm, norms = get_blas_funcs("nrm2", (matrix,)), np.empty(matrix.shape[1], matrix.real.dtype)
    for j, column in enumerate(matrix.T):
        deadline.check()
        norms[j] = norm(column)
    return norms
