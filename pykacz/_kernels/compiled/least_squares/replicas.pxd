"""Updates of a vector of which every MPI process keeps a copy.

The vector primitives fuse a product and a sum into one rounding, but only on some processors and
compilers. The copies of the gradient would then drift apart, which costs up to three times the
iterations. These loops always round twice. A module that uses them must be compiled with
-ffp-contract=off.
"""

from cython cimport floating

from ..simd.vectors cimport VectorOps


cdef inline void add_parts(
    const floating* a, floating factor, const floating* b, floating* out, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] = a[i] + factor * b[i]


cdef inline void add_alike(
    const VectorOps* ops, const void* a, double factor, const void* b, void* out, Py_ssize_t n
) noexcept nogil:
    """out = a + factor * b"""
    cdef Py_ssize_t count = n * (1 + ops.is_complex)
    if ops.epsilon > 1e-10:
        add_parts(<const float*>a, <float>factor, <const float*>b, <float*>out, count)
    else:
        add_parts(<const double*>a, factor, <const double*>b, <double*>out, count)
