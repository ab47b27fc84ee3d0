cimport cython
from libc.math cimport fabs

from ..matrix.matrix cimport Matrix
from ..simd.vectors cimport VectorOps, axpy, load, number, store


# One iteration's change of x. The plain step is g = sum(alphas[k] * conj(A[rows[k]])). The move is
# share * g + carry * (the previous move).
cdef struct Move:
    Py_ssize_t* rows
    number* alphas
    Py_ssize_t count
    bint has_alphas
    const void* g  # or NULL, if it has not been formed
    double gain  # vdot(alphas, r[rows])
    double share
    number carry

# A vector that depends linearly on the moves, such as x or r, with its own last move.
cdef struct Image:
    void* value
    void* last  # NULL without momentum
    Py_ssize_t length


@cython.final
cdef class Mover:
    cdef const VectorOps* ops
    cdef object arrays
    cdef Image z, y
    cdef void* x
    cdef void* scratch
    cdef const void* lower
    cdef const void* upper
    cdef double relaxation, momentum, shrink, damp2, work
    cdef bint is_adaptive

    cdef void take(self, Matrix A, Move* move, bint moves_x) noexcept nogil
    cdef void move_x(self, Matrix A, const Move* move) noexcept nogil
    cdef void settle(self, Py_ssize_t first, Py_ssize_t count) noexcept nogil
    cdef void adapt(self, Matrix A, Move* move) noexcept nogil


cdef inline bint is_single(const VectorOps* ops) noexcept nogil:
    return ops.itemsize == 4 << ops.is_complex


cdef inline void* begin_move(const VectorOps* ops, Image* image, number carry) noexcept nogil:
    """Multiply the image's last move by `carry`, and return the vector to add the step to.

    A call of `end_move` must follow. An entry of the last move that no step touches decays for
    ever. It is set to zero before it becomes subnormal, since subnormal numbers are slow.
    """
    cdef Py_ssize_t k, parts = image.length << ops.is_complex
    cdef float* singles = <float*>image.last
    cdef double* doubles = <double*>image.last
    cdef float narrow_carry = carry.real, narrow, least = 1e-36
    cdef double wide_carry = carry.real, wide
    if image.last == NULL:
        return image.value
    if carry.imag:
        for k in range(image.length):
            store(ops, image.last, k, carry * load(ops, image.last, k))
    elif is_single(ops):
        for k in range(parts):
            narrow = narrow_carry * singles[k]
            singles[k] = 0 if (-least < narrow) & (narrow < least) else narrow
    else:
        for k in range(parts):
            wide = wide_carry * doubles[k]
            doubles[k] = 0 if fabs(wide) < 1e-300 else wide
    return image.last


cdef inline void end_move(const VectorOps* ops, Image* image) noexcept nogil:
    if image.last != NULL:
        axpy(ops, 1, image.last, image.value, image.length)
