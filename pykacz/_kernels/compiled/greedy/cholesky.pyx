"""A pivoted Cholesky factor of a block's Gram matrix, which says when it cannot be trusted."""

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

from ..simd.vectors cimport scaled, squared, vdot

# The least pivot that the factor divides by. Below it, the Gram matrix has lost more than six
# digits of the step. A larger value sends more blocks to slower solvers, and a smaller one gives
# less accurate steps. tests/engines/greedy/test_blocks.py covers it.
cdef double LEAST_PIVOT = 1e-6


cdef int allocate(Factor* f, const VectorOps* ops, Py_ssize_t count) except -1 nogil:
    """Give the factor its memory. The caller fills in the Gram matrix, with entries up to 1."""
    f.ops, f.count, f.row_bytes = ops, count, count * ops.itemsize
    f.gram = <char*>malloc(
        (2 * count + 1) * f.row_bytes + count * (sizeof(double) + sizeof(Py_ssize_t))
    )
    if f.gram == NULL:
        with gil:
            raise MemoryError()
    f.lower = f.gram + count * f.row_bytes
    f.scratch = f.lower + count * f.row_bytes
    f.pivots = <double*>(<char*>f.scratch + f.row_bytes)
    f.order = <Py_ssize_t*>(f.pivots + count)
    return 0


cdef void release(Factor* f) noexcept nogil:
    free(f.gram)


cdef bint factorise(Factor* f, double epsilon, Py_ssize_t terms) noexcept nogil:
    """Factor the Gram matrix, and return whether the factor can be trusted.

    It cannot if a pivot is too small to divide by, yet too large to be rounding. `epsilon` is the
    precision of the block's entries, and `terms` is the number of its rows.
    """
    cdef Py_ssize_t k, best, i, pivot_row
    cdef double root
    cdef number entry
    for k in range(f.count):
        f.order[k], f.pivots[k] = k, wide_at(f, gram_column(f, k), k).real
    f.rank = 0
    while f.rank < f.count:
        best = f.rank
        for k in range(f.rank + 1, f.count):
            if f.pivots[f.order[k]] > f.pivots[f.order[best]]:
                best = k
        pivot_row = f.order[best]
        if not f.pivots[pivot_row] > LEAST_PIVOT:
            return f.pivots[pivot_row] <= max(1e-15 * terms, (8 * epsilon) ** 2)
        f.order[best], f.order[f.rank] = f.order[f.rank], pivot_row
        root = sqrt(f.pivots[pivot_row])
        set_wide(f, f.lower + pivot_row * f.row_bytes, f.rank, root)
        for k in range(f.rank + 1, f.count):
            i = f.order[k]
            entry = wide_at(f, gram_column(f, pivot_row), i) - vdot(
                f.ops, f.lower + pivot_row * f.row_bytes, f.lower + i * f.row_bytes, f.rank
            )
            entry = scaled(entry, 1 / root)
            set_wide(f, f.lower + i * f.row_bytes, f.rank, entry)
            f.pivots[i] -= squared(entry)
        f.rank += 1
    return True


cdef double substitute(Factor* f, number* rhs) noexcept nogil:
    """Overwrite rhs with the z that solves G @ z = rhs and is 0 on what was left out.

    Returns the largest squared misfit of the equations that were left out.
    """
    cdef void* y = f.scratch
    cdef Py_ssize_t k, i
    cdef number value, known
    cdef double misfit = 0
    for k in range(f.count):
        i = f.order[k]
        f.ops.dot(f.lower + i * f.row_bytes, y, min(k, f.rank), &known)
        value = rhs[i] - known
        if k < f.rank:
            set_wide(f, y, k, scaled(value, 1 / sqrt(f.pivots[i])))
        else:
            misfit = max(misfit, squared(value))
        rhs[i] = 0
    for k in range(f.rank - 1, -1, -1):
        i = f.order[k]
        rhs[i] = scaled(wide_at(f, y, k), 1 / sqrt(f.pivots[i]))
        value = -rhs[i]
        f.ops.axpy_conj(&value, f.lower + i * f.row_bytes, y, k)
    return misfit
