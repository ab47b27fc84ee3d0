"""Row loops over a dense, C-ordered matrix.

Most loops take two or four rows at a time, so that x is read once for all of them.
"""

from libc.string cimport memset

from .rows cimport Pass, Storage, Sweep, scale_of, step_factor, weighted
from ..simd.vectors cimport add_at, load, number, scaled, squared, store

# A sweep takes rows in pairs if they have at least this many entries. On shorter rows, the extra
# inner product of a pair costs as much as the pair saves. No benchmark sweeps such short rows.
cdef Py_ssize_t LEAST_PAIRED_LENGTH = 16


cdef inline const void* row(const Storage* A, Py_ssize_t i) noexcept nogil:
    return <const char*>A.data + i * A.n * A.ops.itemsize


cdef inline void four_rows(
    const Storage* A, Py_ssize_t first, Py_ssize_t stride, const void** rows
) noexcept nogil:
    cdef int j
    for j in range(4):
        rows[j] = row(A, first + j * stride)


cdef number dot(
    const void* data, const void* indices, const Storage* A, Py_ssize_t i, const void* x
) noexcept nogil:
    cdef number value
    A.ops.dot(row(A, i), x, A.n, &value)
    return value


cdef void add(
    const void* data, const void* indices, const Storage* A, Py_ssize_t i, number alpha, void* x
) noexcept nogil:
    A.ops.axpy_conj(&alpha, row(A, i), x, A.n)


cdef void clear(
    const void* data, const void* indices, const Storage* A, Py_ssize_t i, void* x
) noexcept nogil:
    memset(x, 0, A.n * A.ops.itemsize)


cdef inline number keep_residual(
    const Storage* A, const Pass* job, Py_ssize_t i, number product
) noexcept nogil:
    """Store and return r[i] = b[i] - product, or r[i] = product if there is no b."""
    if job.b != NULL:
        product = load(A.ops, job.b, i) - product
    store(A.ops, job.r, i, product)
    return product


# A pass takes one row from each quarter of its range: four long streams prefetch better than
# four short neighbouring rows.
cdef double residual(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const void* rows[4]
    cdef number products[4]
    cdef double total = 0
    cdef Py_ssize_t i, j, quarter = (stop - start) // 4
    for i in range(start, start + quarter):
        four_rows(A, i, quarter, rows)
        A.ops.dot4(rows, job.x, A.n, products)
        for j in range(4):
            total += squared(keep_residual(A, job, i + j * quarter, products[j]))
    for i in range(start + 4 * quarter, stop):
        total += squared(keep_residual(A, job, i, dot(data, indices, A, i, job.x)))
    return total


cdef double normal(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const void* rows[4]
    cdef const void* done[4]
    cdef number products[4]
    cdef number factors[4]
    cdef double total = 0
    cdef Py_ssize_t i, j, quarter = (stop - start) // 4
    for i in range(start, start + quarter):
        four_rows(A, i, quarter, rows)
        if i == start:
            A.ops.dot4(rows, job.x, A.n, products)
        else:
            A.ops.axpy4_dot4(factors, done, job.total, rows, job.x, A.n, products)
        for j in range(4):
            factors[j] = keep_residual(A, job, i + j * quarter, products[j])
            total += squared(factors[j])
            factors[j] = weighted(job, i + j * quarter, factors[j])
            done[j] = rows[j]
    if quarter:
        A.ops.axpy4(factors, done, job.total, A.n)
    for i in range(start + 4 * quarter, stop):
        factors[0] = keep_residual(A, job, i, dot(data, indices, A, i, job.x))
        total += squared(factors[0])
        add(data, indices, A, i, weighted(job, i, factors[0]), job.total)
    return total


cdef double adjoint(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef const void* rows[4]
    cdef number factors[4]
    cdef Py_ssize_t i, j, quarter = (stop - start) // 4
    for i in range(start, start + quarter):
        four_rows(A, i, quarter, rows)
        for j in range(4):
            factors[j] = load(A.ops, job.r, i + j * quarter)
        A.ops.axpy4(factors, rows, job.total, A.n)
    for i in range(start + 4 * quarter, stop):
        add(data, indices, A, i, load(A.ops, job.r, i), job.total)
    return 0


cdef double weights(
    const void* data, const void* indices, const Storage* A, const Pass* job,
    Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(start, stop):
        job.weights[i] = A.ops.norm2(row(A, i), A.n)
    return 0


cdef void products(
    const void* data, const void* indices, const Storage* A, const Py_ssize_t* block,
    Py_ssize_t first, Py_ssize_t stop, void* scratch, number* out
) noexcept nogil:
    cdef const void* rows[4]
    cdef const void* others[4]
    cdef number tile[16]
    cdef Py_ssize_t j, k, start
    for j in range(4):
        rows[j] = row(A, block[min(first + j, stop - 1)])
    for start in range(0, stop - 1, 4):
        for k in range(4):
            others[k] = row(A, block[min(start + k, stop - 1)])
        A.ops.vdot4x4(rows, others, A.n, tile)
        for j in range(stop - first):
            for k in range(min(4, stop - start)):
                out[j * stop + start + k] = tile[4 * j + k]


cdef inline number step(
    const Storage* A, Sweep* sweep, Py_ssize_t i, number product, double weight
) noexcept nogil:
    """The multiple of conj(A[i]) that projects x, from product = A[i] @ x and weight = ‖A[i]‖²."""
    cdef double scale = scale_of(sweep, i)
    cdef number gap = load(A.ops, sweep.b, i) - scaled(product, scale)
    cdef number alpha = scaled(gap, step_factor(A, sweep, scale * weight * scale, squared(gap)))
    if sweep.damp2:
        add_at(A.ops, sweep.b, i, scaled(alpha, -sweep.damp2))
    return scaled(alpha, scale)


cdef void project_pairs(
    const Storage* A, Sweep* sweep, const Py_ssize_t* order, Py_ssize_t pairs
) noexcept nogil:
    """Project onto the rows two at a time, with the same iterates as one at a time.

    One trip over x adds the previous pair's steps and multiplies x by both rows of this pair. The
    second row's product lacks the first row's step, so the rows' inner product corrects it.
    """
    cdef const void* rows[6]  # the pair before, this one and the next
    cdef number alpha[2]
    cdef number sums[5]
    cdef Py_ssize_t j, k
    alpha[0] = alpha[1] = 0
    for j in range(2, 6):
        rows[j] = row(A, order[j % 2])
    for k in range(pairs):
        for j in range(4):
            rows[j] = rows[j + 2]
        for j in range(2):
            rows[4 + j] = row(A, order[2 * min(k + 1, pairs - 1) + j])
        A.ops.axpy2_gram2(alpha, rows, sweep.x, A.n, sums)
        alpha[0] = step(A, sweep, order[2 * k], sums[0], sums[2].real)
        alpha[1] = step(A, sweep, order[2 * k + 1], sums[1] + alpha[0] * sums[4], sums[3].real)
    for j in range(2):
        A.ops.axpy_conj(&alpha[j], rows[2 + j], sweep.x, A.n)


cdef void project(
    const void* data, const void* indices, const Storage* A, Sweep* sweep,
    const Py_ssize_t* order, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef Py_ssize_t pairs = count // 2 if sweep.lower == NULL and A.n >= LEAST_PAIRED_LENGTH else 0
    cdef number alpha
    if pairs:
        project_pairs(A, sweep, order, pairs)
    for k in range(2 * pairs, count):
        i = order[k]
        alpha = step(A, sweep, i, dot(data, indices, A, i, sweep.x), A.ops.norm2(row(A, i), A.n))
        add(data, indices, A, i, alpha, sweep.x)
        if sweep.lower != NULL:
            A.ops.clip(sweep.x, sweep.lower, sweep.upper, A.n)


cdef void dense_loops(RowLoops* loops) noexcept nogil:
    loops[0] = RowLoops(residual, normal, adjoint, weights, dot, add, clear, products, project)
