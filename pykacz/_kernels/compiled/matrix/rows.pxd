from ..simd.vectors cimport VectorOps, number, scaled


cdef struct Storage:
    const VectorOps* ops
    const void* data
    const void* indices  # NULL if dense
    const void* indptr
    Py_ssize_t m, n, index_size
    bint streams  # A is too large for the cache, so the loops prefetch its entries

# The vectors of one pass over a range of rows.
cdef struct Pass:
    const void* x
    const void* b
    void* r
    void* total
    # The `weights` loop writes the squared row norms here. For the other loops it is NULL, or else
    # r[i] is multiplied by weights[i] before it is added to the total.
    double* weights

# The state of a run of projections, with sums over the rows that it met.
cdef struct Sweep:
    void* x
    void* b
    const void* lower
    const void* upper
    double relaxation, damp2
    # The sums of |r[i]|² / ‖A[i]‖² and of ‖A[i]‖², and the number of rows, without zero rows.
    double distances, weights
    Py_ssize_t rows
    # The squared row norms, or NULL. If they are given, no row is zero, and a loop need not update
    # `weights`.
    const double* row_weights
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
    """relaxation / (‖row‖² + damp²), by which a row's residual is multiplied; 0 for a zero row.

    `weight` is ‖row‖². The row is also added to the sums in `sweep`.
    """
    weight += sweep.damp2
    if weight < A.ops.least_weight:
        return 0
    cdef double inverse = 1 / weight
    sweep.distances += residual2 * inverse
    sweep.weights += weight
    sweep.rows += 1
    return sweep.relaxation * inverse
