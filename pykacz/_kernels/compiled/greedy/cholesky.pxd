from ..simd.vectors cimport VectorOps, number


cdef int solve_gram(
    const VectorOps* ops, void* gram, Py_ssize_t count, number* rhs, double noise, double epsilon
) except -1 nogil
