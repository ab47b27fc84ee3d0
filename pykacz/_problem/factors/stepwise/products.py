"""Matrix products and triangular solves, which are halved until each part fits in a step.

`product` and `solve_upper` take arrays of any layout, and return new ones. `add_product`,
`add_gram` and `solve_in_place` work in place, on blocks of one dtype; see `routines.is_block`.
"""

import numpy as np

from ...._support import Array
from ...deadline import Deadline
from .routines import call, is_block, wrapped
from .steps import half, steps_in

# Up to this many entries, letting SciPy's wrapper copy a matrix is quicker than a call by ctypes. A
# larger value copies more, and a smaller one pays for ctypes on small problems. The `overhead` and
# `matrices` benchmarks show it.
_MOST_ENTRIES_TO_COPY = 2**14
# If a matrix needs no copy, the wrapper also multiplies it by a vector up to this many entries. The
# wrapper holds the GIL, so a larger value would hold up other threads for longer.
_MOST_ENTRIES_WITH_THE_GIL = 2**22


def product(A: Array, B: Array, deadline: Deadline, adjoint: bool = False) -> Array:
    """Return AB, or AᴴB, as a new array. B is a vector or a matrix."""
    dtype = A.dtype if A.dtype == B.dtype else np.promote_types(A.dtype, B.dtype)
    height, inner = A.shape[::-1] if adjoint else A.shape
    if inner != len(B):
        raise ValueError(f"cannot multiply {inner} columns by {len(B)} rows")
    if A.size and B.ndim == 1 and _needs_no_copy(A, dtype):
        return wrapped("gemv", dtype)(1.0, A, B, trans=2 * adjoint)
    if 0 < A.size <= _MOST_ENTRIES_TO_COPY and 0 < B.size <= _MOST_ENTRIES_TO_COPY:
        if B.ndim == 1:
            return wrapped("gemv", dtype)(1.0, A, B, trans=2 * adjoint)
        if height * B.shape[1] <= _MOST_ENTRIES_TO_COPY:
            return wrapped("gemm", dtype)(1.0, A, B, trans_a=2 * adjoint)
    result = np.zeros((height, *B.shape[1:]), dtype, order="F")
    A, form_of_A = _operand(A, dtype, adjoint)
    B, form_of_B = _operand(as_columns(B), dtype, False)
    add_product(as_columns(result), 1.0, A, B, deadline, form_of_A + form_of_B)
    return result


def solve_upper(R: Array, B: Array, deadline: Deadline, adjoint: bool = False) -> Array:
    """Return R⁻¹B, or R⁻ᴴB, as a new array. The entries below the diagonal of R are ignored."""
    dtype = R.dtype if R.dtype == B.dtype else np.promote_types(R.dtype, B.dtype)
    if R.shape != (len(B), len(B)):
        raise ValueError(f"cannot solve a system of shape {R.shape} for {len(B)} rows")
    is_quick = R.size <= _MOST_ENTRIES_TO_COPY or (B.ndim == 1 and _needs_no_copy(R, dtype))
    if is_quick and 0 < B.size <= _MOST_ENTRIES_TO_COPY:
        if B.ndim == 1:
            return wrapped("trsv", dtype)(R, B, trans=2 * adjoint)
        return wrapped("trsm", dtype)(1.0, R, B, trans_a=2 * adjoint)
    result = np.array(B, dtype, order="F")
    solve_in_place(_as_block(R, dtype), as_columns(result), deadline, "UCN" if adjoint else "UNN")
    return result


def _needs_no_copy(matrix: Array, dtype: np.dtype) -> bool:
    """Return whether SciPy's wrapper takes the matrix as it is, and holds the GIL only briefly."""
    return (
        matrix.flags.f_contiguous
        and matrix.dtype == dtype
        and matrix.size <= _MOST_ENTRIES_WITH_THE_GIL
    )


def as_columns(array: Array) -> Array:
    """Return a vector as a view with one column, and a matrix as it is."""
    return array[:, None] if array.ndim == 1 else array


def _as_block(matrix: Array, dtype: np.dtype) -> Array:
    """Return the matrix if it is a block of this dtype, and otherwise a Fortran-ordered copy."""
    is_ready = matrix.dtype == dtype and is_block(matrix)
    return matrix if is_ready else np.array(matrix, dtype, order="F")


def _operand(matrix: Array, dtype: np.dtype, adjoint: bool) -> tuple[Array, str]:
    """Return a block and the BLAS's letter (N, T or C) that make the matrix, or its adjoint.

    A C-ordered matrix is passed as its transpose, which spares a copy. That fails only for a
    complex adjoint, since the BLAS has no letter for conjugating alone.
    """
    if not is_block(matrix) and is_block(matrix.T) and not (adjoint and dtype.kind == "c"):
        return _as_block(matrix.T, dtype), "N" if adjoint else "T"
    return _as_block(matrix, dtype), "C" if adjoint else "N"


def _halves(matrix: Array, cut: int, of_rows: bool) -> tuple[Array, Array]:
    return (matrix[:cut], matrix[cut:]) if of_rows else (matrix[:, :cut], matrix[:, cut:])


def add_product(
    C: Array, sign: float, A: Array, B: Array, deadline: Deadline, forms: str = "NN"
) -> None:
    """Add sign·AB to C in place.

    `forms` has a letter for each of A and B: take it as it is (N), transposed (T), or as its
    adjoint (C).
    """
    is_plain_A, is_plain_B = forms[0] == "N", forms[1] == "N"
    (m, n), k = C.shape, A.shape[1 if is_plain_A else 0]
    if not (m and n and k):
        return
    longest = max(m, n, k)
    if longest == 1 or steps_in(2 * m * n * k, m * n + m * k + k * n, C) <= 1:
        deadline.check()
        if n == 1 and is_plain_B:  # gemm would first copy A into its own layout
            call("gemv", C.dtype, forms[0], *A.shape, sign, A, B[:, 0], 1, 1.0, C[:, 0], 1)
        else:
            call("gemm", C.dtype, *forms, m, n, k, sign, A, B, 1.0, C)
        return
    cut = half(longest)
    if longest == n:
        parts = _halves(C, cut, False), (A, A), _halves(B, cut, not is_plain_B)
    elif longest == m:
        parts = _halves(C, cut, True), _halves(A, cut, is_plain_A), (B, B)
    else:
        parts = (C, C), _halves(A, cut, not is_plain_A), _halves(B, cut, is_plain_B)
    for part_of_C, part_of_A, part_of_B in zip(*parts, strict=True):
        add_product(part_of_C, sign, part_of_A, part_of_B, deadline, forms)


def add_gram(
    C: Array, sign: float, A: Array, deadline: Deadline, form: str = "C", triangle: str = "U"
) -> None:
    """Add sign·AᴴA, or sign·AAᴴ if `form` is N, to the upper (U) or lower (L) triangle of C."""
    is_plain = form == "N"
    n, k = A.shape if is_plain else A.shape[::-1]
    if not (n and k):
        return
    if max(n, k) == 1 or steps_in(n * n * k, n * n / 2 + n * k, C) <= 1:
        deadline.check()
        call("herk", C.dtype, triangle, form, n, k, sign, A, 1.0, C)
    elif 4 * k >= n and k > 1:  # cutting the sum keeps the triangle whole, which is faster
        for part in _halves(A, half(k), not is_plain):
            add_gram(C, sign, part, deadline, form, triangle)
    else:
        cut, forms = half(n), "NC" if is_plain else "CN"
        first, second = _halves(A, cut, is_plain)
        add_gram(C[:cut, :cut], sign, first, deadline, form, triangle)
        add_gram(C[cut:, cut:], sign, second, deadline, form, triangle)
        if triangle == "U":
            add_product(C[:cut, cut:], sign, first, second, deadline, forms)
        else:
            add_product(C[cut:, :cut], sign, second, first, deadline, forms)


def solve_in_place(T: Array, B: Array, deadline: Deadline, kind: str) -> None:
    """Overwrite B with T⁻¹B or T⁻ᴴB, for a triangular T.

    `kind` has the BLAS's three letters. The first picks the upper (U) or lower (L) triangle of T.
    The second takes it as it is (N) or as its adjoint (C). The third uses its own diagonal (N) or
    ones (U).
    """
    n, count = B.shape
    if not B.size:
        return
    if B.size == 1 or steps_in(n * n * count, n * n / 2 + n * count, B) <= 1:
        deadline.check()
        if count == 1:
            call("trsv", B.dtype, *kind, n, T, B[:, 0], 1)
        else:
            call("trsm", B.dtype, "L", *kind, n, count, 1.0, T, B)
    elif count > 4 * n or n == 1:  # otherwise we cut the triangle, as products are faster
        for part in _halves(B, half(count), False):
            solve_in_place(T, part, deadline, kind)
    else:
        first, second = slice(half(n)), slice(half(n), n)
        corner = T[first, second] if kind[0] == "U" else T[second, first]
        if kind[:2] in ("UN", "LC"):  # back substitution begins with the last unknowns
            first, second = second, first
        solve_in_place(T[first, first], B[first], deadline, kind)
        add_product(B[second], -1.0, corner, B[first], deadline, kind[1] + "N")
        solve_in_place(T[second, second], B[second], deadline, kind)
