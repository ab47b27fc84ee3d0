from ..simd.vectors cimport VectorOps, number


# A pivoted Cholesky factor of a Gram matrix G: G = L @ L.H on the first `rank` indices of `order`.
# The other indices are left out as dependent.
cdef struct Factor:
    const VectorOps* ops
    Py_ssize_t count, row_bytes, rank
    char* gram  # its row j is column j of G
    char* lower  # its row i is row i of L, with the columns in pivot order
    void* scratch
    double* pivots
    Py_ssize_t* order


cdef int allocate(Factor* f, const VectorOps* ops, Py_ssize_t count) except -1 nogil
cdef void release(Factor* f) noexcept nogil
cdef bint factorise(Factor* f, double epsilon, Py_ssize_t terms) noexcept nogil
cdef double substitute(Factor* f, number* rhs) noexcept nogil


cdef inline void* gram_column(Factor* f, Py_ssize_t j) noexcept nogil:
    return f.gram + j * f.row_bytes


# A factor is always in double precision. So `wide_at` and `set_wide` can read and write its entries
# without the indirect call of `load` and `store`.
cdef inline number wide_at(const Factor* f, const void* v, Py_ssize_t i) noexcept nogil:
    if f.ops.is_complex:
        return (<const number*>v)[i]
    return (<const double*>v)[i]


cdef inline void set_wide(const Factor* f, void* v, Py_ssize_t i, number value) noexcept nogil:
    if f.ops.is_complex:
        (<number*>v)[i] = value
    else:
        (<double*>v)[i] = value.real
