from libc.stdint cimport int64_t

# A scalar of any of the four dtypes, widened. The loops above the primitives use only this type.
ctypedef double complex number

cdef extern from "simd/vector_ops.h" nogil:
    enum:
        PANEL_BYTES "PK_PANEL_BYTES"
        FAN "PK_FAN"

    void prefetch "PK_PREFETCH"(const void* pointer, Py_ssize_t items)

    ctypedef struct VectorOps "pk_vector_ops":
        Py_ssize_t itemsize
        bint is_complex
        int level
        double epsilon
        double least_weight
        void (*load)(const void*, Py_ssize_t, void*) noexcept nogil
        void (*store)(void*, Py_ssize_t, const void*) noexcept nogil
        void (*dot)(const void*, const void*, Py_ssize_t, void*) noexcept nogil
        void (*vdot)(const void*, const void*, Py_ssize_t, void*) noexcept nogil
        double (*norm2)(const void*, Py_ssize_t) noexcept nogil
        double (*distance2)(const void*, const void*, Py_ssize_t) noexcept nogil
        void (*axpy)(const void*, const void*, void*, Py_ssize_t) noexcept nogil
        void (*axpy_conj)(const void*, const void*, void*, Py_ssize_t) noexcept nogil
        void (*xpby)(const void*, double, void*, Py_ssize_t) noexcept nogil
        void (*clip)(void*, const void*, const void*, Py_ssize_t) noexcept nogil
        void (*dot4)(const void**, const void*, Py_ssize_t, void*) noexcept nogil
        void (*vdot4x4)(const void**, const void**, Py_ssize_t, void*) noexcept nogil
        void (*combine)(
            const void*, const void*, Py_ssize_t, Py_ssize_t, const void*, void*
        ) noexcept nogil
        void (*axpy4)(const void*, const void**, void*, Py_ssize_t) noexcept nogil
        void (*axpy4_dot4)(
            const void*, const void**, void*, const void**, const void*, Py_ssize_t, void*
        ) noexcept nogil
        void (*axpy2_gram2)(const void*, const void**, void*, Py_ssize_t, void*) noexcept nogil
        void (*rank)(
            const void*, const void*, void*, const double*, const double*, double*, Py_ssize_t,
            double*
        ) noexcept nogil
        Py_ssize_t (*at_least)(const double*, Py_ssize_t, double, Py_ssize_t*) noexcept nogil
        Py_ssize_t (*children_at_least)(
            const double*, const Py_ssize_t*, Py_ssize_t, double, Py_ssize_t*
        ) noexcept nogil
        double (*sum_at_least)(const double*, const double*, Py_ssize_t, double) noexcept nogil
        void (*survey32)(const void*, Py_ssize_t, int64_t*) noexcept nogil
        void (*survey64)(const void*, Py_ssize_t, int64_t*) noexcept nogil

# Why a kernel returned early: the values of pykacz._kernels.interface.control.Exit.
cdef enum:
    RUNNING, TARGET, EXHAUSTED, NEEDS_ROWS

cdef const VectorOps* ops_for(object dtype) except NULL
cdef void* address(object array, Py_ssize_t itemsize, Py_ssize_t length) except? NULL
cdef int check_signals() except -1 nogil


cdef inline Py_ssize_t* intp_address(object array, Py_ssize_t length) except? NULL:
    """`address`, for an array of np.intp."""
    return <Py_ssize_t*>address(array, sizeof(Py_ssize_t), length)


cdef inline number load(const VectorOps* ops, const void* v, Py_ssize_t i) noexcept nogil:
    """v[i], for a vector of the dtype of `ops`."""
    cdef number value
    ops.load(v, i, &value)
    return value


cdef inline void store(const VectorOps* ops, void* v, Py_ssize_t i, number value) noexcept nogil:
    ops.store(v, i, &value)


cdef inline void add_at(const VectorOps* ops, void* v, Py_ssize_t i, number value) noexcept nogil:
    store(ops, v, i, load(ops, v, i) + value)


cdef inline void axpy(
    const VectorOps* ops, number alpha, const void* a, void* y, Py_ssize_t n
) noexcept nogil:
    """y += alpha * a"""
    ops.axpy(&alpha, a, y, n)


cdef inline number vdot(
    const VectorOps* ops, const void* a, const void* x, Py_ssize_t n
) noexcept nogil:
    cdef number value
    ops.vdot(a, x, n, &value)
    return value


cdef inline double squared(number z) noexcept nogil:
    """|z|²"""
    return z.real * z.real + z.imag * z.imag


cdef inline number scaled(number z, double factor) noexcept nogil:
    """z * factor, in two real products."""
    z.real *= factor
    z.imag *= factor
    return z
