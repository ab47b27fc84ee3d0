from ..matrix.matrix cimport read_index
from ..matrix.rows cimport Storage
from ..simd.vectors cimport VectorOps

cdef extern from "panels/lanes.h" nogil:
    enum:
        MOST_LANES "PK_MOST_LANES"

    ctypedef struct Row "pk_row":
        const void* values
        const void* indices
        Py_ssize_t count, index_size, step, partner, ahead, onward

    ctypedef struct Bounds "pk_bounds":
        const void* lower
        const void* upper
        bint are_panels

    ctypedef struct Move "pk_move":
        void* x
        void* total
        double* column_sums
        double relaxation, least_sum
        Bounds bounds

    ctypedef struct LaneLoops "pk_lane_loops":
        Py_ssize_t lanes
        void (*gather)(const Row*, const void*, double*) noexcept nogil
        void (*gather_wide)(const Row*, const void*, double*) noexcept nogil
        void (*scatter)(const Row*, const double*, void*, const Bounds*) noexcept nogil
        void (*move)(const Row*, const Move*) noexcept nogil

    const LaneLoops* lane_loops_for "pk_lane_loops_for"(const VectorOps* ops, Py_ssize_t count)

ctypedef fused real:
    float
    double

# One thread's work: some interleaved vectors, and the range of rows or steps that they go through.
# lanes.h says what a panel and a lane are.
cdef struct Panel:
    const Storage* A
    const LaneLoops* loops
    Py_ssize_t used  # the number of lanes that hold a vector
    Py_ssize_t start, stop
    void* x
    void* total
    double* column_sums
    Bounds bounds
    # b and r are not interleaved. Each lane has a pointer to its first real number in them.
    void* b[MOST_LANES]
    void* r[MOST_LANES]
    double squares[MOST_LANES]
    double weights
    Py_ssize_t rows


cdef inline Py_ssize_t start_of(const Storage* A, Py_ssize_t i) noexcept nogil:
    return read_index(A.indptr, A.index_size, i) if A.index_size else i * A.n


cdef inline Row row_of(const Storage* A, Py_ssize_t i, Py_ssize_t ahead) noexcept nogil:
    """Row i as the lane loops take it. `ahead` is cut short near the end of the indices."""
    cdef Py_ssize_t first = start_of(A, i), count = start_of(A, i + 1) - first, size = A.index_size
    cdef const char* indices = NULL
    if size:
        ahead = min(ahead, start_of(A, A.m) - first - count)
        indices = <const char*>A.indices + first * size
    return Row(<const char*>A.data + first * A.ops.itemsize, indices, count, size,
               1 + A.ops.is_complex, A.ops.is_complex, ahead, 2 * count + 64)


cdef inline void multiply(const Panel* panel, const Row* row, double* sums,
                          bint wide) noexcept nogil:
    """sums = row @ x. `sums` has room for twice the lanes."""
    cdef Py_ssize_t lane
    cdef const double* imaginary = sums + panel.loops.lanes
    (panel.loops.gather_wide if wide else panel.loops.gather)(row, panel.x, sums)
    if panel.A.ops.is_complex:
        for lane in range(0, panel.used, 2):
            sums[lane] -= imaginary[lane + 1]
            sums[lane + 1] += imaginary[lane]


cdef inline void add_row(const Panel* panel, const Row* row, double* factors, void* onto,
                         const Bounds* bounds) noexcept nogil:
    """onto += outer(conj(row), factors). `factors` has room for twice the lanes."""
    cdef Py_ssize_t lane
    cdef double* imaginary = factors + panel.loops.lanes
    if panel.A.ops.is_complex:
        for lane in range(0, panel.loops.lanes, 2):
            imaginary[lane], imaginary[lane + 1] = factors[lane + 1], -factors[lane]
    panel.loops.scatter(row, factors, onto, bounds)


cdef inline bint is_single(const VectorOps* ops) noexcept nogil:
    return ops.itemsize >> ops.is_complex == 4
