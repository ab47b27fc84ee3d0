from ..simd.vectors cimport VectorOps, number, scaled


cdef struct Storage:
    const VectorOps* ops
    const void* data
    const void* indices  # NULL if dense
    const void* indptr
    Py_ssize_t m, n, index_size
    bint streams  # too large for the cache, so loops ask for their entries ahead of time

# The vectors of one pass over a range of rows.
cdef struct Pass:
    const void* x
    const void* b
    void* r
    void* total
    double* weights  # or, if not NULL, factors for r on its way into the total

# The state of a run of projections, with sums over the rows that it met.
cdef struct Sweep:
    void* x
    void* b
    const void* lower
    const void* upper
    double relaxation, damp2
    double distances, weights
    Py_ssize_t rows
    const double* row_weights  # if not NULL, no row is zero, and `weights` may be left as it is
    const double* row_scales  # if not NULL, the rows are those of A times these

# The first two arguments are A.data and A.indices: their types select the fused CSR loops.
ctypedef double (*PassLoop)(
    const void*, const void*, const Storage*, const Pass*, Py_ssize_t, Py_ssize_t
) noexcept nogil
ctypedef number (*RowDot)(
    const void*, const void*, const Storage*, Py_ssize_t, const void*
) noexcept nogil
ctypedef void (*RowAdd)(
    const void*, const void*, const Storage*, Py_ssize_t, number, void*
) noexcept nogil
ctypedef void (*RowClear)(
    const void*, const void*, const Storage*, Py_ssize_t, void*
) noexcept nogil
ctypedef void (*Products)(
    const void*, const void*, const Storage*, const Py_ssize_t*, Py_ssize_t, Py_ssize_t, void*,
    number*
) noexcept nogil
ctypedef void (*Project)(
    const void*, const void*, const Storage*, Sweep*, const Py_ssize_t*, Py_ssize_t
) noexcept nogil

cdef struct RowLoops:
    PassLoop residual  # r = b - A @ x; returns |r|²
    PassLoop normal  # r = b - A @ x, or A @ x without b; total += A.H @ r; returns |r|²
    PassLoop adjoint  # total += A.H @ r
    PassLoop weights  # weights = squared row norms
    RowDot dot  # A[i] @ x
    RowAdd add  # x += alpha * conj(A[i])
    RowClear clear  # x = 0 wherever A[i] has an entry
    # For up to four j in range(first, stop) and each k < j, with 4n zeros as scratch:
    # out[(j - first) * stop + k] = A[block[k]] @ conj(A[block[j]])
    Products products
    Project project  # Kaczmarz steps on the given rows, in turn


cdef inline number weighted(const Pass* job, Py_ssize_t i, number value) noexcept nogil:
    return value if job.weights == NULL else scaled(value, job.weights[i])


cdef inline double scale_of(const Sweep* sweep, Py_ssize_t i) noexcept nogil:
    return 1 if sweep.row_scales == NULL else sweep.row_scales[i]


cdef inline double step_factor(const Storage* A, Sweep* sweep, double weight,
                               double residual2) noexcept nogil:
    """What turns a row's residual into its step. Also adds the row to the sweep's sums."""
    weight += sweep.damp2
    if weight < A.ops.least_weight:
        return 0
    cdef double inverse = 1 / weight
    sweep.distances += residual2 * inverse
    sweep.weights += weight
    sweep.rows += 1
    return sweep.relaxation * inverse
