"""The squared column norms of a matrix, summed in double precision."""

from libc.stdint cimport int32_t, int64_t

from .matrix cimport Matrix
from .rows cimport Storage
from ..simd.vectors cimport address

ctypedef fused real:
    float
    double

ctypedef fused index:
    int32_t
    int64_t


cdef struct Job:
    const Storage* A
    const double* scales  # NULL if there are none
    double* weights
    Py_ssize_t start, stop


def add_column_weights(Matrix A, Py_ssize_t start, Py_ssize_t stop, row_scales, weights):
    if not 0 <= start <= stop <= A.m:
        raise ValueError("the rows are not those of the matrix")
    cdef Job job = Job(&A.storage, NULL, <double*>address(weights, 8, A.n), start, stop)
    if row_scales is not None:
        job.scales = <const double*>address(row_scales, 8, A.m)
    with nogil:
        if A.ops.itemsize == (8 if A.ops.is_complex else 4):
            add_rows(&job, <const float*>A.storage.data)
        else:
            add_rows(&job, <const double*>A.storage.data)


cdef void add_rows(const Job* job, const real* data) noexcept nogil:
    if job.A.index_size == 0:
        add_dense_rows(job, data)
    elif job.A.index_size == 4:
        add_sparse_rows(job, data, <const int32_t*>job.A.indices, <const int32_t*>job.A.indptr)
    else:
        add_sparse_rows(job, data, <const int64_t*>job.A.indices, <const int64_t*>job.A.indptr)


cdef inline double scale_of(const Job* job, Py_ssize_t i) noexcept nogil:
    return 1 if job.scales == NULL else job.scales[i]


cdef inline double square(
    const real* data, Py_ssize_t k, double scale, bint is_complex
) noexcept nogil:
    """|scale * entry k|². Scaling comes first, so a huge entry with a scale of 0 gives 0."""
    cdef double first, second
    if not is_complex:
        first = scale * data[k]
        return first * first
    first, second = scale * data[2 * k], scale * data[2 * k + 1]
    return first * first + second * second


cdef void add_dense_rows(const Job* job, const real* data) noexcept nogil:
    cdef Py_ssize_t j, i = job.start, n = job.A.n
    cdef bint is_complex = job.A.ops.is_complex
    cdef double* weights = job.weights
    cdef double s0, s1, s2, s3
    # Four rows at a time share each load and store of the weights.
    while i + 4 <= job.stop:
        s0, s1 = scale_of(job, i), scale_of(job, i + 1)
        s2, s3 = scale_of(job, i + 2), scale_of(job, i + 3)
        for j in range(n):
            weights[j] += (
                square(data, i * n + j, s0, is_complex)
                + square(data, (i + 1) * n + j, s1, is_complex)
            ) + (
                square(data, (i + 2) * n + j, s2, is_complex)
                + square(data, (i + 3) * n + j, s3, is_complex)
            )
        i += 4
    while i < job.stop:
        s0 = scale_of(job, i)
        for j in range(n):
            weights[j] += square(data, i * n + j, s0, is_complex)
        i += 1


cdef void add_sparse_rows(
    const Job* job, const real* data, const index* indices, const index* indptr
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef bint is_complex = job.A.ops.is_complex
    cdef double* weights = job.weights
    cdef double scale
    if job.scales == NULL:  # one long loop is faster than a short one for each row
        for k in range(indptr[job.start], indptr[job.stop]):
            weights[indices[k]] += square(data, k, 1, is_complex)
        return
    for i in range(job.start, job.stop):
        scale = job.scales[i]
        for k in range(indptr[i], indptr[i + 1]):
            weights[indices[k]] += square(data, k, scale, is_complex)
