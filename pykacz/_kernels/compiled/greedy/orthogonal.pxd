# The projection onto a small block whose rows are nearly dependent, by Gram-Schmidt with pivoting.
#
# A Gram matrix squares the condition number, and this does not. Only the columns that the block
# touches are copied, so on a sparse matrix the work does not grow with n.

from libc.math cimport sqrt
from libc.stdlib cimport calloc, free

from .parts cimport part_at
from .state cimport State
from .steps cimport Step
from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport VectorOps, add_at, axpy, load, number, scaled, squared, vdot

cdef enum:
    # A block that needs more multiplications goes to the SVD. A larger limit keeps blocks on these
    # plain loops where LAPACK would be faster. A smaller one pays for a call of Python on more
    # blocks. The `greedy-steps` benchmark runs this code, on illc1033.
    MOST_ORTHOGONAL_WORK = 200_000_000
    # What is left of a dependent row is rounding error. A row that keeps up to this multiple of
    # that error may or may not be dependent, and only an SVD can tell. A larger factor sends more
    # blocks to the SVD, and a smaller one risks a wrong rank.
    DOUBTFUL_FACTOR = 64
    # A row is weak if it keeps less than 1/WEAK_RATIO of its length. A Gram matrix cannot be
    # trusted with such a row. tests/engines/greedy/test_blocks.py covers these two constants.
    WEAK_RATIO = 1000

# What is left of a row of norm 1 after its components along the pivot rows so far are taken away.
# `gap` is the same combination of the rows' residuals.
cdef struct Remainder:
    double* values
    number gap
    double length2
    double measured2  # `length2` when it was last computed from `values`


cdef inline Py_ssize_t number_columns(
    Matrix A, const State* state, Py_ssize_t* places, Py_ssize_t* columns
) noexcept nogil:
    """List the columns that the block touches, and return their number.

    For a sparse A, places[j] becomes the position of column j in the list, counted from 1.
    """
    cdef Py_ssize_t j, k, entry, width = 0
    if not A.index_size:
        for j in range(A.n):
            columns[j] = j
        return A.n
    for k in range(state.count):
        for entry in range(A.row_start(state.rows[k]), A.row_start(state.rows[k] + 1)):
            j = A.column_of(entry)
            if not places[j]:
                columns[width] = j
                width += 1
                places[j] = width
    return width


cdef inline void copy_row(
    Matrix A, Py_ssize_t i, double scale, const Py_ssize_t* places, double* out
) noexcept nogil:
    cdef Py_ssize_t part, entry, place, first = A.row_start(i), parts = 1 + A.ops.is_complex
    for entry in range(first, A.row_start(i + 1)):
        place = places[A.column_of(entry)] - 1 if A.index_size else entry - first
        for part in range(parts):
            out[parts * place + part] = scale * part_at(A.ops, A.storage.data, parts * entry + part)


cdef inline Py_ssize_t orthogonalise(
    Step step, const VectorOps* wide, Remainder* rows, Py_ssize_t count, Py_ssize_t width,
    double negligible, double noise
) except -2 nogil:
    """Makes rows[:rank] orthogonal, longest first. Returns the rank, or -1 if that is in doubt."""
    cdef Py_ssize_t k, longest, rank = 0
    cdef Remainder pivot
    cdef Remainder* row
    cdef number along
    cdef double inverse
    while rank < count:
        longest = rank
        for k in range(rank + 1, count):
            if rows[k].length2 > rows[longest].length2:
                longest = k
        pivot = rows[longest]
        pivot.length2 = wide.norm2(pivot.values, width)
        if not pivot.length2 > (DOUBTFUL_FACTOR * negligible) ** 2:
            return rank if pivot.length2 <= negligible ** 2 else -1
        # A weak direction would magnify the rounding errors of r, so it must stand out from them.
        if pivot.length2 * WEAK_RATIO ** 2 < 1 and squared(pivot.gap) < noise ** 2:
            pivot.gap = 0
        rows[longest] = rows[rank]
        rows[rank], inverse = pivot, 1 / pivot.length2
        rank += 1
        for k in range(rank, count):
            row = rows + k
            along = scaled(vdot(wide, pivot.values, row.values, width), inverse)
            if along == 0:  # as is common among sparse rows
                continue
            axpy(wide, -along, pivot.values, row.values, width)
            row.gap = row.gap - along * pivot.gap
            row.length2 -= squared(along) * pivot.length2
            if row.length2 < 1e-8 * row.measured2:  # the subtraction has lost half of the digits
                row.length2 = row.measured2 = wide.norm2(row.values, width)
        step.spend(2.0 * (count - rank) * (width + 20))
    return rank


cdef inline int project_orthogonally(
    Step step, Matrix A, State* state, const VectorOps* wide, const double* scales,
    Py_ssize_t* places, Py_ssize_t most_columns, double max_memory, bint* is_ill_conditioned
) except -1 nogil:
    """Move x, or return False if the block is too large, its rank is in doubt or its rows disagree.

    `scales` give the rows unit length, and r must be exact on them. `places` holds n zeros.
    """
    cdef Py_ssize_t j, k, rank, width = 0, count = state.count
    cdef Py_ssize_t* columns = <Py_ssize_t*>calloc(most_columns + 1, sizeof(Py_ssize_t))
    cdef Remainder* rows = NULL
    cdef char* change
    cdef number factor
    cdef double noise, x_norm2 = 0, gaps2 = 0, misfit2 = 0
    if columns == NULL:
        return False
    try:
        width = number_columns(A, state, places, columns)
        if (<double>count * width * min(count, width) > MOST_ORTHOGONAL_WORK
                or (count + 1.0) * width * wide.itemsize > max_memory):
            return False
        rows = <Remainder*>calloc(
            count * sizeof(Remainder) + (count + 1) * width * wide.itemsize, 1
        )
        if rows == NULL:
            return False
        change = <char*>(rows + count)
        for k in range(count):
            rows[k].values = <double*>(change + (k + 1) * width * wide.itemsize)
            copy_row(A, state.rows[k], scales[k], places, rows[k].values)
            rows[k].gap = scaled(load(A.ops, state.r, state.rows[k]), scales[k])
            rows[k].length2 = rows[k].measured2 = 1
            gaps2 += squared(rows[k].gap)
        for j in range(width):
            x_norm2 += squared(load(A.ops, state.x, columns[j]))
        noise = 4 * A.ops.epsilon * sqrt(x_norm2)
        rank = orthogonalise(step, wide, rows, count, width,
                             2 * A.ops.epsilon * max(8.0, sqrt(max(count, width))), noise)
        if rank <= 0:
            return False
        is_ill_conditioned[0] = rows[rank - 1].length2 * WEAK_RATIO ** 2 < 1
        for k in range(rank, count):
            misfit2 += squared(rows[k].gap)
        if not sqrt(misfit2) <= 1e-9 * sqrt(gaps2) + noise * sqrt(count):
            return False
        # The rows are orthogonal only up to rounding, magnified by the condition number. Projecting
        # onto them one by one, from the last to the first, undoes that error.
        for k in range(rank - 1, -1, -1):
            wide.dot(rows[k].values, change, width, &factor)
            factor = scaled(rows[k].gap - factor, 1 / rows[k].length2)
            wide.axpy_conj(&factor, rows[k].values, change, width)
        if not wide.norm2(change, width) >= 0:  # NaN
            return False
        for j in range(width):
            add_at(A.ops, state.x, columns[j], load(wide, change, j))
        return True
    finally:
        for j in range(width if A.index_size else 0):
            places[columns[j]] = 0
        free(columns)
        free(rows)
