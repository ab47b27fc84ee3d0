# SciPy's BLAS, found at run time so that the build does not need SciPy. Matrices are column-major.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t

ctypedef fused scalar:
    double
    double complex

ctypedef void (*Gemm)(
    char*, char*, void*, void*, void*, void*, void*, void*, void*, void*, void*, void*, void*
) noexcept nogil
ctypedef void (*Herk)(
    char*, char*, void*, void*, void*, void*, void*, void*, void*, void*
) noexcept nogil
ctypedef void (*Trsm)(
    char*, char*, char*, char*, void*, void*, void*, void*, void*, void*, void*
) noexcept nogil

ctypedef struct Blas:
    Gemm gemm
    Herk herk
    Trsm trsm

ctypedef union Size:
    int64_t wide
    int32_t narrow


cdef inline void* routine(str name) except NULL:
    from scipy.linalg import cython_blas
    capsule = cython_blas.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef inline int load_blas(Blas* blas, bint is_complex) except -1:
    blas.gemm = <Gemm>routine("zgemm" if is_complex else "dgemm")
    blas.herk = <Herk>routine("zherk" if is_complex else "dsyrk")
    blas.trsm = <Trsm>routine("ztrsm" if is_complex else "dtrsm")
    return 0


cdef inline void* sized(Size* size, Py_ssize_t value) noexcept nogil:
    """Store a size for the BLAS, and return its address.

    On a little-endian machine, a BLAS with 32-bit sizes and one with 64-bit sizes both read it.
    """
    size.wide = 0
    size.narrow = <int32_t>value
    return size


cdef inline scalar conjugate(scalar value) noexcept nogil:
    if scalar is double:
        return value
    else:
        return value.conjugate()


cdef inline double real_part(scalar value) noexcept nogil:
    if scalar is double:
        return value
    else:
        return value.real


cdef inline void gemm(
    const Blas* blas, char* how, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, double sign,
    scalar* a, Py_ssize_t lda, scalar* b, Py_ssize_t ldb, double keep, scalar* c, Py_ssize_t ldc
) noexcept nogil:
    """c = keep * c + sign * a @ b, where `how` has N, T or C for each of a and b."""
    cdef Size s[6]
    cdef scalar alpha = sign, beta = keep
    if m and n:
        blas.gemm(
            how, how + 1, sized(s, m), sized(s + 1, n), sized(s + 2, k), &alpha,
            a, sized(s + 3, lda), b, sized(s + 4, ldb), &beta, c, sized(s + 5, ldc),
        )


cdef inline void herk(
    const Blas* blas, Py_ssize_t n, Py_ssize_t k, double sign, scalar* a, Py_ssize_t lda,
    double keep, scalar* c, Py_ssize_t ldc
) noexcept nogil:
    """c = keep * c + sign * a @ a.conj().T, in the lower triangle only."""
    cdef Size s[4]
    blas.herk(
        b"L", b"N", sized(s, n), sized(s + 1, k), &sign, a, sized(s + 2, lda), &keep,
        c, sized(s + 3, ldc),
    )


cdef inline void trsm(
    const Blas* blas, char* how, Py_ssize_t m, Py_ssize_t n, scalar* a, Py_ssize_t lda,
    scalar* b, Py_ssize_t ldb
) noexcept nogil:
    """b = b @ inv(a) for a lower triangular a, which is first transposed as `how` says."""
    cdef Size s[4]
    cdef scalar one = 1
    if m:
        blas.trsm(
            b"R", b"L", how, b"N", sized(s, m), sized(s + 1, n), &one, a, sized(s + 2, lda),
            b, sized(s + 3, ldb),
        )
