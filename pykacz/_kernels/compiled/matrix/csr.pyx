"""Row loops over a CSR matrix. A row's indices may be in any order, but none may repeat."""

from libc.stdint cimport int32_t, int64_t

from .rows cimport (
    Pass, PassLoop, Products, Project, RowAdd, RowClear, RowDot, Storage, Sweep, scale_of,
    step_factor, weighted
)
from ..simd.vectors cimport number, prefetch, scaled, squared

cdef extern from "matrix/short_rows.h" nogil:
    enum:
        SHORT_ROW "PK_SHORT_ROW"
        AHEAD "PK_ENTRIES_AHEAD"

    ctypedef struct Csr "pk_csr":
        const void* data
        const void* indices
        const void* indptr
        size_t real_size, index_size

    ctypedef struct ShortSweep "pk_short_sweep":
        void* x
        const void* b
        const double* weights
        double least_weight, relaxation
        Py_ssize_t usual
        double distances
        Py_ssize_t zero_rows
        double total_weight

    double short_pass "pk_short_pass"(
        Csr A, const void* x, const void* b, void* r, void* total, const double* factors,
        Py_ssize_t start, Py_ssize_t stop, bint multiplies, bint adds_back, Py_ssize_t usual
    )
    void project_short_rows "pk_project_short_rows"(
        Csr A, ShortSweep* sweep, const Py_ssize_t* order, Py_ssize_t count
    )

cdef enum:
    # The norm of a row with this many entries goes to the vector primitive. For a shorter row the
    # call costs more than a plain loop. The `slices` benchmark has rows that are longer.
    LEAST_LENGTH_FOR_A_CALL = 32

ctypedef float complex single_complex

ctypedef fused scalar:
    float
    double
    single_complex
    number

ctypedef fused index:
    int32_t
    int64_t


# The loops are compiled for each type of entry and of index. A fused argument that is not read,
# such as `like` here, only selects that type.
cdef inline scalar narrowed(const scalar* like, number value) noexcept nogil:
    """`value` in the type of the entries."""
    if scalar is float or scalar is double:
        return <scalar>value.real
    else:
        return <scalar>value


cdef inline double square(scalar value) noexcept nogil:
    if scalar is float or scalar is double:
        return <double>value * value
    else:
        return squared(<number>value)


cdef inline Csr typed(const scalar* data, const index* indices, const Storage* A) noexcept nogil:
    return Csr(data, indices, A.indptr, sizeof(scalar), sizeof(index))


cdef inline Py_ssize_t mean_length(const index* indices, const Storage* A) noexcept nogil:
    """The number of entries in a row, to the nearest whole number."""
    return ((<const index*>A.indptr)[A.m] + A.m // 2) // max(A.m, 1)


cdef inline number gather(
    const scalar* data, const index* indices, Py_ssize_t start, Py_ssize_t stop, const scalar* x,
    Py_ssize_t ahead
) noexcept nogil:
    """data[start:stop] @ x[indices[start:stop]], summed in double precision.

    If `ahead` is not 0, the entries that lie that far ahead are prefetched.
    """
    cdef double s0 = 0, s1 = 0, s2 = 0, s3 = 0
    cdef number entry, other, total = 0
    cdef Py_ssize_t k = start
    if scalar is float or scalar is double:
        while k + 4 <= stop:
            if ahead:
                prefetch(data, k + ahead)
                prefetch(indices, k + ahead)
            s0 += <double>data[k] * x[indices[k]]
            s1 += <double>data[k + 1] * x[indices[k + 1]]
            s2 += <double>data[k + 2] * x[indices[k + 2]]
            s3 += <double>data[k + 3] * x[indices[k + 3]]
            k += 4
        while k < stop:
            s0 += <double>data[k] * x[indices[k]]
            k += 1
        total.real = (s0 + s1) + (s2 + s3)
    else:
        # With four sums both parts of an entry go through the same operations, in one register.
        for k in range(start, stop):
            entry, other = <number>data[k], <number>x[indices[k]]
            s0 += entry.real * other.real
            s1 += entry.imag * other.real
            s2 += entry.real * other.imag
            s3 += entry.imag * other.imag
        total.real, total.imag = s0 - s3, s1 + s2
    return total


cdef inline void scatter(
    const scalar* data, const index* indices, Py_ssize_t start, Py_ssize_t stop, scalar alpha,
    scalar* x, Py_ssize_t ahead
) noexcept nogil:
    """x[indices[start:stop]] += alpha * conj(data[start:stop])"""
    cdef Py_ssize_t k = start, j0, j1, j2, j3
    cdef scalar v0, v1, v2, v3
    if scalar is float or scalar is double:
        # Indices do not repeat, so four loads may go ahead of four stores.
        while k + 4 <= stop:
            if ahead:
                prefetch(data, k + ahead)
                prefetch(indices, k + ahead)
            j0, j1, j2, j3 = indices[k], indices[k + 1], indices[k + 2], indices[k + 3]
            v0, v1 = x[j0] + alpha * data[k], x[j1] + alpha * data[k + 1]
            v2, v3 = x[j2] + alpha * data[k + 2], x[j3] + alpha * data[k + 3]
            x[j0], x[j1], x[j2], x[j3] = v0, v1, v2, v3
            k += 4
        while k < stop:
            x[indices[k]] += alpha * data[k]
            k += 1
    else:
        v1.real, v1.imag = alpha.imag, -alpha.real  # what the imaginary part is multiplied by
        for k in range(start, stop):
            v0, v2 = data[k], x[indices[k]]
            v2.real += alpha.real * v0.real + v1.real * v0.imag
            v2.imag += alpha.imag * v0.real + v1.imag * v0.imag
            x[indices[k]] = v2


cdef inline double weight_of(
    const scalar* data, const Storage* A, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    """The squared norm of data[start:stop]."""
    cdef double total = 0
    cdef Py_ssize_t k
    if stop - start >= LEAST_LENGTH_FOR_A_CALL:
        return A.ops.norm2(data + start, stop - start)
    for k in range(start, stop):
        total += square(<scalar>data[k])
    return total


cdef number dot(
    const scalar* data, const index* indices, const Storage* A, Py_ssize_t i, const void* x
) noexcept nogil:
    cdef const index* indptr = <const index*>A.indptr
    return gather(data, indices, indptr[i], indptr[i + 1], <const scalar*>x, 0)


cdef void add(
    const scalar* data, const index* indices, const Storage* A, Py_ssize_t i, number alpha, void* x
) noexcept nogil:
    cdef const index* indptr = <const index*>A.indptr
    scatter(data, indices, indptr[i], indptr[i + 1], narrowed(data, alpha), <scalar*>x, 0)


cdef void clear(
    const scalar* data, const index* indices, const Storage* A, Py_ssize_t i, void* x
) noexcept nogil:
    cdef const index* indptr = <const index*>A.indptr
    cdef Py_ssize_t k
    for k in range(indptr[i], indptr[i + 1]):
        (<scalar*>x)[indices[k]] = 0


cdef inline double pass_rows(
    const scalar* data, const index* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop, bint add_back, bint streams
) noexcept nogil:
    """The `residual` loop, or with `add_back` the `normal` loop, for rows of any length."""
    cdef const index* indptr = <const index*>A.indptr
    cdef const scalar* x = <const scalar*>job.x
    cdef const scalar* b = <const scalar*>job.b
    cdef scalar* r = <scalar*>job.r
    cdef scalar* back = <scalar*>job.total
    cdef double total = 0
    cdef number value
    cdef Py_ssize_t i, first, last
    for i in range(start, stop):
        first, last = indptr[i], indptr[i + 1]
        value = gather(data, indices, first, last, x, AHEAD if streams and not add_back else 0)
        if b != NULL:
            value = <number>b[i] - value
        r[i] = narrowed(data, value)
        if scalar is float or scalar is double:
            total += value.real * value.real
        else:
            total += squared(value)
        if add_back:
            # The next row arrives while this one, now in the cache, is added.
            scatter(data, indices, first, last, narrowed(data, weighted(job, i, value)), back,
                    AHEAD + last - first if streams else 0)
    return total


cdef double residual(
    const scalar* data, const index* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    if scalar is float or scalar is double:
        if mean_length(indices, A) <= SHORT_ROW:
            return short_pass(typed(data, indices, A), job.x, job.b, job.r, job.total, job.weights,
                              start, stop, True, False, 0)
    if A.streams:  # two calls, so that each is compiled for its constants
        return pass_rows(data, indices, A, job, start, stop, False, True)
    return pass_rows(data, indices, A, job, start, stop, False, False)


cdef double adjoint(
    const scalar* data, const index* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const index* indptr = <const index*>A.indptr
    cdef Py_ssize_t i
    if scalar is float or scalar is double:
        if mean_length(indices, A) <= SHORT_ROW:
            return short_pass(typed(data, indices, A), job.x, job.b, job.r, job.total, job.weights,
                              start, stop, False, True, 0)
    for i in range(start, stop):
        scatter(data, indices, indptr[i], indptr[i + 1],
                narrowed(data, weighted(job, i, <number>(<scalar*>job.r)[i])), <scalar*>job.total,
                AHEAD)
    return 0


cdef double normal(
    const scalar* data, const index* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    if scalar is float or scalar is double:
        if mean_length(indices, A) <= SHORT_ROW:
            return short_pass(typed(data, indices, A), job.x, job.b, job.r, job.total, job.weights,
                              start, stop, True, True, mean_length(indices, A))
    if A.streams:
        return pass_rows(data, indices, A, job, start, stop, True, True)
    return pass_rows(data, indices, A, job, start, stop, True, False)


cdef double weights(
    const scalar* data, const index* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const index* indptr = <const index*>A.indptr
    cdef Py_ssize_t i
    for i in range(start, stop):
        job.weights[i] = weight_of(data, A, indptr[i], indptr[i + 1])
    return 0


cdef void products(
    const scalar* data, const index* indices, const Storage* A, const Py_ssize_t* block,
    Py_ssize_t first, Py_ssize_t stop, void* scratch, number* out
) noexcept nogil:
    """The inner products of up to four rows with the earlier rows of a block. See `RowLoops`.

    The four rows are spread out side by side in the scratch, so that one trip over another row
    gives its products with all four.
    """
    cdef const index* indptr = <const index*>A.indptr
    cdef scalar* panel = <scalar*>scratch
    cdef const scalar* four
    cdef scalar value
    cdef double real_sums[4]
    cdef number sums[4]
    cdef Py_ssize_t j, k, entry
    for j in range(first, stop):
        for entry in range(indptr[block[j]], indptr[block[j] + 1]):
            value = data[entry]
            if scalar is number or scalar is single_complex:
                value = value.conjugate()
            panel[4 * <Py_ssize_t>indices[entry] + j - first] = value
    for k in range(stop - 1):
        for j in range(4):
            sums[j], real_sums[j] = 0, 0
        for entry in range(indptr[block[k]], indptr[block[k] + 1]):
            value, four = data[entry], panel + 4 * <Py_ssize_t>indices[entry]
            for j in range(4):
                if scalar is float or scalar is double:
                    real_sums[j] += <double>value * four[j]
                else:
                    sums[j] = sums[j] + <number>value * <number>four[j]
        for j in range(stop - first):
            out[j * stop + k] = sums[j] + real_sums[j]
    for j in range(first, stop):
        for entry in range(indptr[block[j]], indptr[block[j] + 1]):
            panel[4 * <Py_ssize_t>indices[entry] + j - first] = 0


cdef void project(
    const scalar* data, const index* indices, const Storage* A, Sweep* shared,
    const Py_ssize_t* order, Py_ssize_t count
) noexcept nogil:
    cdef Sweep sweep = shared[0]  # a local copy stays in registers
    cdef const index* indptr = <const index*>A.indptr
    cdef const scalar* lower = <const scalar*>sweep.lower
    cdef const scalar* upper = <const scalar*>sweep.upper
    cdef scalar* x = <scalar*>sweep.x
    cdef scalar* b = <scalar*>sweep.b
    cdef scalar gap, alpha
    cdef number product
    cdef ShortSweep plain
    cdef double scale, weight
    cdef bint is_plain = lower == NULL and sweep.row_scales == NULL and not sweep.damp2
    cdef Py_ssize_t i, j, k, step, first, last, ahead
    if scalar is float or scalar is double:
        if is_plain and mean_length(indices, A) <= SHORT_ROW:
            plain = ShortSweep(x, b, sweep.row_weights, A.ops.least_weight, sweep.relaxation,
                               mean_length(indices, A), sweep.distances, 0, sweep.weights)
            project_short_rows(typed(data, indices, A), &plain, order, count)
            shared.distances, shared.weights = plain.distances, plain.total_weight
            shared.rows += count - plain.zero_rows
            return
    for step in range(count):
        i = order[step]
        first, last, scale = indptr[i], indptr[i + 1], scale_of(&sweep, i)
        product = gather(data, indices, first, last, <const scalar*>x, 0)
        gap = b[i] - narrowed(data, scaled(product, scale))
        weight = scale * weight_of(data, A, first, last) * scale
        alpha = gap * <scalar>step_factor(A, &sweep, weight, square(gap))
        ahead = indptr[order[min(step + 2, count - 1)]] - first if A.streams else 0
        scatter(data, indices, first, last, narrowed(data, scaled(<number>alpha, scale)), x, ahead)
        if sweep.damp2:
            b[i] = b[i] - alpha * <scalar>sweep.damp2
        if scalar is float or scalar is double:
            if lower != NULL:
                for k in range(first, last):
                    j = indices[k]
                    x[j] = min(max(x[j], lower[j]), upper[j])
    shared[0] = sweep


cdef void fill(RowLoops* loops, const scalar* data, const index* indices) noexcept:
    loops.residual = <PassLoop>residual[scalar, index]
    loops.normal = <PassLoop>normal[scalar, index]
    loops.adjoint = <PassLoop>adjoint[scalar, index]
    loops.weights = <PassLoop>weights[scalar, index]
    loops.dot = <RowDot>dot[scalar, index]
    loops.add = <RowAdd>add[scalar, index]
    loops.clear = <RowClear>clear[scalar, index]
    loops.products = <Products>products[scalar, index]
    loops.project = <Project>project[scalar, index]


cdef void fill_for_index(RowLoops* loops, const VectorOps* ops, const index* indices) noexcept:
    if ops.itemsize == 4:
        fill(loops, <const float*>NULL, indices)
    elif ops.itemsize == 16:
        fill(loops, <const number*>NULL, indices)
    elif ops.is_complex:
        fill(loops, <const single_complex*>NULL, indices)
    else:
        fill(loops, <const double*>NULL, indices)


cdef void csr_loops(RowLoops* loops, const VectorOps* ops, Py_ssize_t index_size) noexcept:
    if index_size == 4:
        fill_for_index(loops, ops, <const int32_t*>NULL)
    else:
        fill_for_index(loops, ops, <const int64_t*>NULL)
