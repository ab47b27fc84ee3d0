cimport cython
from libc.stdint cimport int32_t

from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport VectorOps

cdef extern from "greedy/rounded.h" nogil:
    enum:
        WORDS "PK_WORDS"
        GROUP "PK_GROUP"
        GUESSES "PK_GUESSES"

    ctypedef struct Screen "pk_screen":
        const int32_t* words
        const float* scales
        const float* weights
        Py_ssize_t panel_stride, column_stride
        bint is_complex, by_distance, backwards
        Py_ssize_t* offsets
        Py_ssize_t count
        float* changes
        const float* products
        float* distances
        float error
        float* tops
        float* means
        float* norms

    double round_row "pk_round_row"(const VectorOps*, const void*, Py_ssize_t, int32_t*, double*)
    void move_panels "pk_move_panels"(const VectorOps*, const Screen*, Py_ssize_t, Py_ssize_t)
    void multiply_panels "pk_multiply_panels"(
        const VectorOps*, const Screen*, Py_ssize_t, const float*, float*, Py_ssize_t, Py_ssize_t,
        Py_ssize_t
    )
    Py_ssize_t may_reach "pk_may_reach"(
        const VectorOps*, const Screen*, Py_ssize_t, float, Py_ssize_t*
    )
    int low_half "pk_low_half"()


@cython.final
cdef class RoundedRows:
    cdef Screen screen  # with the fields that depend on A alone
    cdef object words, scales, weights
    # For each row: 1/‖aᵢ‖, and the norm of what rounding took from the row at norm 1.
    cdef object inverse_norms, errors
    cdef Py_ssize_t height, panels
    cdef double largest_weight

    cdef int fill(self, Matrix A, check) except -1


cdef inline Py_ssize_t first_panel(Py_ssize_t row, bint is_complex) noexcept nogil:
    """The first panel that starts at or after a row."""
    cdef Py_ssize_t height = WORDS if is_complex else 2 * WORDS
    return (row + height - 1) // height
