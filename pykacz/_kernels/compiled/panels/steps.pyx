"""The loops that take a panel through rows of A: products, Kaczmarz's steps and SART's steps."""

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from .panel cimport (
    MOST_LANES, Bounds, Move, Row, add_row, is_single, multiply, real, row_of, start_of
)

cdef enum:
    # The entries of A between the prefetch of a panel's row and its use. With fewer, the row
    # arrives too late. With more, it may leave the cache again. The `slices` benchmark shows both
    # constants.
    ENTRIES_AHEAD = 24
    # `project` reads the right-hand sides for this many rows at once. With fewer, it loads each
    # cache line of b more often. With more, its buffer takes more of the cache.
    ROWS_READ_AT_ONCE = 16

cdef Bounds UNBOUNDED = Bounds(NULL, NULL, False)


cdef inline void read_lanes(
    const real* kind, void** vectors, Py_ssize_t used, Py_ssize_t at, double* out
) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(used):
        out[lane] = (<real*>vectors[lane])[at]


cdef inline void clear(double* lanes) noexcept nogil:
    """Set all lanes to zero, as the lanes that no vector uses must be."""
    memset(lanes, 0, 2 * MOST_LANES * sizeof(double))


cdef void products(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    """r = b - A @ x, and then total += A.H @ (row_factors * r) if there is a total.

    Without b, r = A @ x. Without x, r is only read.
    """
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, k, height, i = panel.start, lanes = panel.loops.lanes, used = panel.used
    cdef bint in_pairs = A.index_size == 0 and not A.ops.is_complex
    cdef bint multiplies = panel.x != NULL, subtracts = multiplies and panel.b[0] != NULL
    cdef double given[2 * MOST_LANES]
    cdef double both[2 * MOST_LANES]
    cdef double factor
    cdef double* values
    cdef Row row
    clear(given)
    clear(both)
    while i < panel.stop:
        row, height = row_of(A, i, ENTRIES_AHEAD), 1
        if in_pairs and i + 1 < panel.stop:
            row.partner, height = A.n, 2
        for k in range(height):
            if subtracts:
                read_lanes(kind, panel.b, used, (i + k) * row.step, given + k * lanes)
            elif not multiplies:
                read_lanes(kind, panel.r, used, (i + k) * row.step, both + k * lanes)
        if multiplies:
            multiply(panel, &row, both, task.is_wide)
        if subtracts:
            for lane in range(height * lanes):
                both[lane] = given[lane] - both[lane]
        for k in range(height):
            values = both + k * lanes
            if multiplies:
                for lane in range(used):
                    (<real*>panel.r[lane])[(i + k) * row.step] = <real>values[lane]
                for lane in range(lanes):
                    panel.squares[lane] += values[lane] * values[lane]
            if task.row_factors != NULL:
                factor = task.row_factors[i + k]
                for lane in range(lanes):
                    values[lane] *= factor
        if panel.total != NULL:
            add_row(panel, &row, both, panel.total, &UNBOUNDED)
        i += height


cdef inline void find_step(const real* b, Panel* panel, const Task* task, const Row* row,
                           Py_ssize_t i, double* values) noexcept nogil:
    """Replace the products A[i] @ x in `values` by the multiples of the row that project each x."""
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, lanes = panel.loops.lanes
    cdef double scale = 1 if task.row_factors == NULL else task.row_factors[i]
    cdef double gap, inverse = 0, weight = task.damp2 + scale * A.ops.norm2(
        <const char*>A.data + start_of(A, i) * A.ops.itemsize, row.count
    ) * scale
    if not weight < A.ops.least_weight:
        panel.weights += weight
        panel.rows += 1
        inverse = 1 / weight
    cdef double factor = task.relaxation * inverse
    for lane in range(lanes):
        gap = b[lane] - scale * values[lane]
        panel.squares[lane] += gap * gap * inverse
        values[lane] = gap * factor
    if task.damp2:
        for lane in range(panel.used):
            (<real*>panel.b[lane])[i * row.step] -= <real>(task.damp2 * values[lane])
    if scale != 1:
        for lane in range(lanes):
            values[lane] *= scale


cdef void project(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    """Take Kaczmarz's steps on task.rows, for all vectors of the panel.

    Real dense rows go in pairs if the task allows it and there are no bounds. The inner product of
    the two rows then corrects the second step.
    """
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, k, height, step = panel.start, lanes = panel.loops.lanes
    cdef bint in_pairs = (task.in_pairs and not (A.index_size or A.ops.is_complex)
                          and panel.bounds.lower == NULL)
    # b is read for several rows at once, as its cache lines would not last from one row to the
    # next. Damping writes to b, so b is then read one row at a time.
    cdef Py_ssize_t place = 0, read = 0, most = 1 if task.damp2 else ROWS_READ_AT_ONCE
    cdef real given[ROWS_READ_AT_ONCE][MOST_LANES]
    cdef double both[2 * MOST_LANES]
    cdef double complex overlap
    cdef const Py_ssize_t* rows
    cdef Row row
    memset(given, 0, sizeof(given))
    while step < panel.stop:
        rows = task.rows + step
        row, height = row_of(A, rows[0], ENTRIES_AHEAD), 1
        row.onward = start_of(A, rows[min(2, panel.stop - step - 1)]) - start_of(A, rows[0])
        if place == read:
            place, read = 0, min(most, panel.stop - step)
            for lane in range(panel.used):
                for k in range(read):
                    given[k][lane] = (<real*>panel.b[lane])[rows[k] * row.step]
        if in_pairs and place + 1 < read and rows[1] != rows[0]:
            row.partner, height = (rows[1] - rows[0]) * A.n, 2
        multiply(panel, &row, both, False)
        find_step(given[place], panel, task, &row, rows[0], both)
        if height == 2:
            A.ops.dot(row.values, <const real*>row.values + row.partner, A.n, &overlap)
            for lane in range(lanes):
                both[lanes + lane] += overlap.real * both[lane]
            find_step(given[place + 1], panel, task, &row, rows[1], both + lanes)
        row.ahead = 0  # the panel's rows are in the cache by now
        add_row(panel, &row, both, panel.x, &panel.bounds)
        step, place = step + height, place + height


cdef void average(const real* kind, Panel* panel, const Task* task) noexcept nogil:
    """Take SART's steps. Block k has the rows task.rows[edges[k]:edges[k + 1]]."""
    cdef const Storage* A = panel.A
    cdef Py_ssize_t lane, block, step, i, entries, lanes = panel.loops.lanes
    cdef double given[2 * MOST_LANES]
    cdef double gaps[2 * MOST_LANES]
    cdef double row_sum, factor, gap
    cdef Row row, every_column = Row(NULL, NULL, A.n, 0, 1, 0, 0, 0)
    cdef Move move = Move(panel.x, panel.total, panel.column_sums, task.relaxation,
                          sqrt(A.ops.least_weight), panel.bounds)
    clear(given)
    for block in range(panel.start, panel.stop):
        entries = 0
        for step in range(task.edges[block], task.edges[block + 1]):
            i = task.rows[step]
            row = row_of(A, i, ENTRIES_AHEAD)
            read_lanes(kind, panel.b, panel.used, i * row.step, given)
            multiply(panel, &row, gaps, False)
            row_sum = add_magnitudes(A, i, panel.column_sums)
            factor = 0 if row_sum < move.least_sum else 1 / row_sum
            for lane in range(lanes):
                gap = given[lane] - gaps[lane]
                panel.squares[lane] += gap * gap
                gaps[lane] = gap * factor
            add_row(panel, &row, gaps, panel.total, &UNBOUNDED)
            entries += row.count
        if 2 * entries >= A.n:
            panel.loops.move(&every_column, &move)
            continue
        for step in range(task.edges[block], task.edges[block + 1]):
            row = row_of(A, task.rows[step], 0)
            panel.loops.move(&row, &move)


cdef inline double add_magnitudes_of(const real* values, const Row* row,
                                     double* column_sums) noexcept nogil:
    cdef Py_ssize_t k, j
    cdef double magnitude, row_sum = 0
    for k in range(row.count):
        if row.partner:
            magnitude = sqrt((<double>values[2 * k]) ** 2 + (<double>values[2 * k + 1]) ** 2)
        else:
            magnitude = fabs(values[k])
        j = k
        if row.index_size == 4:
            j = (<const int32_t*>row.indices)[k]
        elif row.index_size:
            j = (<const int64_t*>row.indices)[k]
        column_sums[j] += magnitude
        row_sum += magnitude
    return row_sum


cdef double add_magnitudes(const Storage* A, Py_ssize_t i, double* column_sums) noexcept nogil:
    """column_sums += abs(A[i]). Returns the sum of the row's magnitudes."""
    cdef Row row = row_of(A, i, 0)
    if is_single(A.ops):
        return add_magnitudes_of(<const float*>row.values, &row, column_sums)
    return add_magnitudes_of(<const double*>row.values, &row, column_sums)


cdef PanelLoops panel_loops(const VectorOps* ops) noexcept:
    if is_single(ops):
        return PanelLoops(<PanelLoop>products[float], <PanelLoop>project[float],
                          <PanelLoop>average[float])
    return PanelLoops(<PanelLoop>products[double], <PanelLoop>project[double],
                      <PanelLoop>average[double])
