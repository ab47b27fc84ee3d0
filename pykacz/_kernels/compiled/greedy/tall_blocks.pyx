"""The projection onto a block B with more rows than A has columns, through the n×n matrix BᴴB."""

from libc.math cimport sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from .cholesky cimport (
    Factor, allocate, factorise, gram_column, release, set_wide, substitute, wide_at
)
from .parts cimport part_at
from ..simd.vectors cimport add_at, axpy, load, number, scaled, squared, vdot

cdef enum:
    # The most solves with one factor. More would waste time on a block that the factor cannot
    # solve, and fewer would send more blocks to slower solvers. The `greedy-steps` benchmark has
    # tall blocks, with gmbk on a9a.
    MOST_REFINEMENTS = 3

# Columns are scaled to norm 1, but a column shorter than this fraction of the longest is scaled as
# if it had that length. With a smaller value, a column that is only rounding error would get a step
# that the pseudoinverse does not give it. With a larger one, the Gram matrix is worse conditioned.
# tests/engines/greedy/test_blocks.py covers this code.
cdef double SHORTEST_SCALED = 1e-2

ctypedef fused scalar:
    double
    number

cdef struct Work:
    const double* row_scales  # NULL for the rows as they are
    double* column_scales
    Py_ssize_t* columns  # of one sparse row
    number* vector
    void* rows  # four rows, in double precision
    void* gradient  # `gradient` and `change` have the dtype of x
    void* change
    Py_ssize_t nullity


cdef inline double row_scale(Work* work, Py_ssize_t k) noexcept nogil:
    return 1 if work.row_scales == NULL else work.row_scales[k]


cdef inline void add_sparse_row(
    scalar* gram, Py_ssize_t n, const scalar* values, const Py_ssize_t* columns, Py_ssize_t count
) noexcept nogil:
    """Add a row's outer product to `gram`. Each pair goes to only one side of the diagonal."""
    cdef Py_ssize_t j, k
    cdef scalar* column
    cdef scalar value
    for j in range(count):
        column, value = gram + n * columns[j], values[j]
        for k in range(j + 1):
            if scalar is double:
                column[columns[k]] += value * values[k]
            else:
                column[columns[k]] = column[columns[k]] + value * values[k].conjugate()


cdef inline void widen(Matrix A, Py_ssize_t i, double factor, void* out) noexcept nogil:
    """The stored entries of row i in double precision, times a factor."""
    cdef Py_ssize_t parts = 1 + A.ops.is_complex, first = parts * A.row_start(i), k
    for k in range(parts * A.row_start(i + 1) - first):
        (<double*>out)[k] = factor * part_at(A.ops, A.storage.data, first + k)


cdef int form_gram(Step step, Matrix A, State* state, Factor* f, Work* work) except -1 nogil:
    """Form BᴴB + damp²·I in f.gram, with the rows and then the columns of B scaled."""
    cdef Py_ssize_t i, j, k, first, count, n = A.n
    cdef const void* four[4]
    cdef number factors[4]
    cdef number entry
    cdef double longest = 0
    memset(f.gram, 0, n * f.row_bytes)
    for k in range(state.count if A.index_size else 0):
        i = state.rows[k]
        first, count = A.row_start(i), A.row_start(i + 1) - A.row_start(i)
        widen(A, i, row_scale(work, k), work.rows)
        for j in range(count):
            work.columns[j] = A.column_of(first + j)
        if f.ops.is_complex:
            add_sparse_row(<number*>f.gram, n, <number*>work.rows, work.columns, count)
        else:
            add_sparse_row(<double*>f.gram, n, <double*>work.rows, work.columns, count)
        step.spend(count * count)
    for first in range(0, 0 if A.index_size else state.count, 4):
        for k in range(4):
            four[k] = <char*>work.rows + k * f.row_bytes
            if first + k < state.count:
                widen(A, state.rows[first + k], row_scale(work, first + k), <void*>four[k])
            else:
                memset(<void*>four[k], 0, f.row_bytes)
        for j in range(n):
            for k in range(4):
                factors[k] = wide_at(f, four[k], j)
            f.ops.axpy4(factors, four, gram_column(f, j), j + 1)
        step.spend(n * n)
    for j in range(n):
        work.column_scales[j] = wide_at(f, gram_column(f, j), j).real + state.damp2
        longest = max(longest, work.column_scales[j])
    for j in range(n):
        entry = work.column_scales[j]
        work.column_scales[j] = 1 / sqrt(max(entry.real, SHORTEST_SCALED ** 2 * longest))
        set_wide(f, gram_column(f, j), j, scaled(entry, work.column_scales[j] ** 2))
        for k in range(j):
            entry = (wide_at(f, gram_column(f, j), k)
                     + wide_at(f, gram_column(f, k), j).conjugate())
            entry = scaled(entry, work.column_scales[j] * work.column_scales[k])
            set_wide(f, gram_column(f, j), k, entry)
            set_wide(f, gram_column(f, k), j, entry.conjugate())
    return 0


cdef void remove_null_space(Factor* f, Work* work, void* vector) noexcept nogil:
    cdef Py_ssize_t k
    cdef const void* null
    for k in range(work.nullity):
        null = gram_column(f, f.order[k])
        axpy(f.ops, -vdot(f.ops, null, vector, f.count), null, vector, f.count)


cdef void find_null_space(Factor* f, Work* work) noexcept nogil:
    """Find an orthonormal basis of the null space of the block.

    There is one vector for each column that the factor left out and that is not zero. Vector k
    overwrites column order[k] of the Gram matrix, which is not needed again.
    """
    cdef Py_ssize_t j, k, left_out, n = f.count
    cdef void* null
    cdef double length
    work.nullity = 0
    for k in range(f.rank, n):
        left_out = f.order[k]
        if wide_at(f, gram_column(f, left_out), left_out) == 0:
            continue
        for j in range(n):
            work.vector[j] = wide_at(f, gram_column(f, left_out), j)
        substitute(f, work.vector)
        work.vector[left_out] = -1
        null = gram_column(f, f.order[work.nullity])
        for j in range(n):
            set_wide(f, null, j, scaled(work.vector[j], work.column_scales[j]))
        remove_null_space(f, work, null)
        remove_null_space(f, work, null)  # twice makes it orthogonal to working precision
        length = sqrt(f.ops.norm2(null, n))
        for j in range(n):
            set_wide(f, null, j, scaled(wide_at(f, null, j), 1 / length))
        work.nullity += 1


cdef inline number gap(Matrix A, State* state, Work* work, Py_ssize_t k) noexcept nogil:
    """The residual that the change in x would leave on row k of the block."""
    cdef Py_ssize_t i = state.rows[k]
    return load(A.ops, state.r, i) - A.dot(i, work.change)


cdef int refine(
    Step step, Matrix A, State* state, Factor* f, Work* work, double noise
) except -1 nogil:
    """Find the minimum-norm least-squares change in x by iterative refinement, or return False.

    If the rows are scaled, success means that all of them are satisfied. If they are not scaled,
    success means that the corrections have died out.
    """
    cdef Py_ssize_t j, k, n = A.n
    cdef double worst, scale
    memset(work.change, 0, n * A.ops.itemsize)
    for k in range(state.count):
        state.alphas[k] = load(A.ops, state.r, state.rows[k])
    for _ in range(MOST_REFINEMENTS):
        memset(work.gradient, 0, n * A.ops.itemsize)
        axpy(A.ops, -state.damp2, work.change, work.gradient, n)
        for k in range(state.count):
            A.add(state.rows[k], scaled(state.alphas[k], row_scale(work, k) ** 2), work.gradient)
        for j in range(n):
            work.vector[j] = scaled(load(A.ops, work.gradient, j), work.column_scales[j])
        substitute(f, work.vector)
        for j in range(n):
            set_wide(f, work.rows, j, scaled(work.vector[j], work.column_scales[j]))
        remove_null_space(f, work, work.rows)
        for j in range(n):
            add_at(A.ops, work.change, j, wide_at(f, work.rows, j))
        worst = 0
        for k in range(state.count):
            state.alphas[k] = gap(A, state, work, k)
            worst = max(worst, squared(state.alphas[k]) * row_scale(work, k) ** 2)
        step.spend(2.0 * state.count * (A.entries // A.m))
        if work.row_scales != NULL and worst <= noise * noise:
            return A.ops.norm2(work.change, n) >= 0  # not NaN
        scale = A.ops.epsilon * A.ops.norm2(work.change, n)
        if work.row_scales == NULL and f.ops.norm2(work.rows, n) <= scale:
            return True
    return False


cdef int attempt(
    Step step, Matrix A, State* state, Factor* f, Work* work, double noise
) except -1 nogil:
    """Form and factor the Gram matrix, and find work.change. Returns whether that succeeded."""
    form_gram(step, A, state, f, work)
    step.spend(A.n ** 3 / 6.0)
    if not factorise(f, A.ops.epsilon, state.count):
        return False
    find_null_space(f, work)
    # Leaving columns out is safe only if all rows end up satisfied, and `refine` checks that only
    # for scaled rows.
    return (work.row_scales != NULL or not work.nullity) and refine(step, A, state, f, work, noise)


cdef int project_tall(
    Step step, Matrix A, State* state, const VectorOps* wide, const double* scales, double noise
) except -1 nogil:
    """Move x, or return False if BᴴB cannot be trusted. r must be exact on the block.

    `scales` give the rows unit length. That improves the condition, but changes the step unless
    the block is consistent, so an inconsistent or damped block is solved as it is.
    """
    cdef Py_ssize_t k, n = A.n
    cdef Factor f
    cdef Work work
    cdef bint solved = False
    allocate(&f, wide, n)
    work.vector = <number*>calloc(8 * n, sizeof(number))
    try:
        if work.vector == NULL:
            with gil:
                raise MemoryError()
        work.gradient, work.change = work.vector + n, work.vector + 2 * n
        work.rows, work.column_scales = work.vector + 3 * n, <double*>(work.vector + 7 * n)
        work.columns = <Py_ssize_t*>(work.column_scales + n)
        if not state.damp2:
            work.row_scales = scales
            solved = attempt(step, A, state, &f, &work, noise)
        work.row_scales = NULL
        if not (solved or attempt(step, A, state, &f, &work, noise)):
            return False
        axpy(A.ops, 1, work.change, state.x, n)
        for k in range(state.count if state.damp2 else 0):
            add_at(A.ops, state.b, state.rows[k], -state.alphas[k])  # the gap is damp²·α
        return True
    finally:
        free(work.vector)
        release(&f)
