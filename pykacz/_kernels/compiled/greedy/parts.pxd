# A vector of any of the four types as an array of its real and imaginary parts. In a long loop this
# is far quicker than `load`, which is a call through a pointer.

from ..simd.vectors cimport VectorOps


cdef inline double part_at(const VectorOps* ops, const void* vector, Py_ssize_t k) noexcept nogil:
    if ops.itemsize == 4 << ops.is_complex:
        return (<const float*>vector)[k]
    return (<const double*>vector)[k]
