"""Interleaves vectors into panels, runs the panel loops on threads, and separates the results.

lanes.h says what a panel and a lane are. A part is the work of one thread. For a product, each part
takes a range of rows and all the vectors. For a run of steps, each part takes all the rows and some
of the vectors.
"""

cimport cython
from libc.string cimport memset

import numpy as np

from ..matrix.matrix cimport Matrix, run_parts
from ..matrix.rows cimport Project, Storage, Sweep
from ..simd.vectors cimport PANEL_BYTES, address, check_signals, intp_address
from .panel cimport MOST_LANES, Bounds, Panel, is_single, lane_loops_for, real
from .steps cimport PanelLoop, PanelLoops, Task, add_magnitudes, panel_loops

cdef enum:
    # The most threads in one call. It sets the size of `Panels.parts`.
    MOST_PARTS = 64
    # A thread gets a part only if the part has this many entries of A. With fewer, handing it over
    # costs more than it saves. With more, small matrices stay on one thread. The `several`
    # benchmark has a small matrix, mk9-b3.
    LEAST_ENTRIES_OF_A_PART = 1 << 14
    # The entries that each thread takes between two checks for Ctrl-C. With more, Ctrl-C waits
    # longer. With fewer, the threads meet more often. The `slices` benchmark has such passes.
    ENTRIES_BETWEEN_SIGNALS = 1 << 22
    # The size of an AVX2 register. A panel's row that is narrower takes no less time.
    REGISTER_BYTES = 32
    # If a panel is larger than this, A @ x and A.H @ r take a pass each. With a larger value, the
    # two panels push each other out of the cache. With a smaller one, A is read twice for no gain.
    # The `slices` benchmark shows it, on the 256² image.
    PANEL_BYTES_IN_CACHE = 1 << 22
    # The gap between two panels. Without it, row j of each panel could fall into one cache set.
    GAP_BYTES = 9 * PANEL_BYTES

# A vector for each lane, which points at its first number.
cdef struct Lanes:
    void* at[MOST_LANES]

cdef struct Part:
    Panel panel
    Lanes x, total, lower, upper

cdef struct Job:
    PanelLoop loop
    Task task
    Part* parts
    int count
    Project project


cdef inline void transpose(real* rows, const Panel* panel, const Lanes* vectors, Py_ssize_t start,
                           Py_ssize_t stop, bint into_panel) noexcept nogil:
    """Copy entries `start` to `stop` of the vectors into the panel `rows`, or out of it.

    The copy takes one vector at a time, in short pieces. Taking all vectors at once would be slow
    if their entries fell into the same cache sets.
    """
    cdef Py_ssize_t j, lane, end, lanes = panel.loops.lanes, step = 1 + panel.A.ops.is_complex
    cdef real* vector
    while start < stop:
        end = min(start + 64, stop)
        if into_panel and panel.used < lanes:
            memset(rows + start * lanes, 0, (end - start) * lanes * sizeof(real))
        for lane in range(panel.used):
            vector = <real*>vectors.at[lane]
            for j in range(start, end):
                if into_panel:
                    rows[j * lanes + lane] = vector[j * step]
                else:
                    vector[j * step] = rows[j * lanes + lane]
        start = end


cdef void interleave(const void* rows, const Panel* panel, const Lanes* vectors,
                     Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    if is_single(panel.A.ops):
        transpose(<float*>rows, panel, vectors, start, stop, True)
    else:
        transpose(<double*>rows, panel, vectors, start, stop, True)


cdef void separate(const void* rows, const Panel* panel, const Lanes* vectors,
                   Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    if is_single(panel.A.ops):
        transpose(<float*>rows, panel, vectors, start, stop, False)
    else:
        transpose(<double*>rows, panel, vectors, start, stop, False)


cdef inline Py_ssize_t row_bytes(const Panel* panel) noexcept nogil:
    return panel.loops.lanes * (4 if is_single(panel.A.ops) else 8)


cdef void prepare_product(void* argument, int part) noexcept nogil:
    """Interleave this part's range of x, which all parts share, and clear the part's own total."""
    cdef Job* job = <Job*>argument
    cdef Panel* panel = &job.parts[part].panel
    cdef Py_ssize_t n = panel.A.n
    if panel.x != NULL:
        interleave(panel.x, panel, &job.parts[part].x, n * part // job.count,
                   n * (part + 1) // job.count)
    if panel.total != NULL:
        memset(panel.total, 0, n * row_bytes(panel))


cdef void run_product(void* argument, int part) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Panel* panel = &job.parts[part].panel
    cdef void* x = panel.x
    cdef void* total = panel.total
    if x != NULL and total != NULL and panel.A.n * row_bytes(panel) > PANEL_BYTES_IN_CACHE:
        # x and the total would push each other out of the cache, so they take turns.
        panel.total = NULL
        job.loop(NULL, panel, &job.task)
        panel.x, panel.total = NULL, total
    job.loop(NULL, panel, &job.task)
    panel.x = x


cdef void finish_product(void* argument, int part) noexcept nogil:
    """Add up the totals of all parts on this part's range of columns, and separate the sums."""
    cdef Job* job = <Job*>argument
    cdef Panel* panel = &job.parts[0].panel
    cdef Py_ssize_t other, n = panel.A.n, width = row_bytes(panel)
    cdef Py_ssize_t start = n * part // job.count, stop = n * (part + 1) // job.count
    cdef double complex one = 1
    for other in range(1, job.count):
        panel.A.ops.axpy(&one, <char*>job.parts[other].panel.total + start * width,
                         <char*>panel.total + start * width,
                         (stop - start) * width // panel.A.ops.itemsize)
    separate(panel.total, panel, &job.parts[0].total, start, stop)


cdef void project_alone(const Job* job, Part* own) noexcept nogil:
    """Take the steps for a single vector through the matrix's own loop, which is faster."""
    cdef Panel* panel = &own.panel
    cdef const Storage* A = panel.A
    cdef Sweep sweep = Sweep(own.x.at[0], panel.b[0], panel.bounds.lower, panel.bounds.upper,
                             job.task.relaxation, job.task.damp2, 0, 0, 0, NULL,
                             job.task.row_factors)
    if panel.bounds.are_panels:
        sweep.lower, sweep.upper = own.lower.at[0], own.upper.at[0]
    cdef Py_ssize_t step
    if job.task.in_pairs or A.index_size:
        job.project(A.data, A.indices, A, &sweep, job.task.rows, panel.stop)
    else:  # given several dense rows, the matrix would take them in pairs
        for step in range(panel.stop):
            job.project(A.data, A.indices, A, &sweep, job.task.rows + step, 1)
    panel.squares[0], panel.weights, panel.rows = sweep.distances, sweep.weights, sweep.rows


cdef void run_steps(void* argument, int part) noexcept nogil:
    """Take all the steps for this part's vectors. Steps are sequential, so rows are not split."""
    cdef Job* job = <Job*>argument
    cdef Part* own = &job.parts[part]
    cdef Panel* panel = &own.panel
    cdef Py_ssize_t n = panel.A.n
    if job.task.edges == NULL and panel.used >> panel.A.ops.is_complex == 1:
        project_alone(job, own)
        return
    interleave(panel.x, panel, &own.x, 0, n)
    if panel.bounds.are_panels:
        interleave(panel.bounds.lower, panel, &own.lower, 0, n)
        interleave(panel.bounds.upper, panel, &own.upper, 0, n)
    if panel.total != NULL:
        memset(panel.total, 0, n * row_bytes(panel))
        memset(panel.column_sums, 0, n * sizeof(double))
    job.loop(NULL, panel, &job.task)
    separate(panel.x, panel, &own.x, 0, n)


@cython.final
cdef class Panels:
    cdef Matrix A
    cdef PanelLoops loops
    cdef Part parts[MOST_PARTS]
    cdef Py_ssize_t width
    cdef object scratch

    def __init__(self, Matrix A, Py_ssize_t width):
        if not 1 <= width <= PANEL_BYTES // A.ops.itemsize:
            raise ValueError(f"a panel cannot hold {width} vectors")
        self.A, self.width, self.loops = A, width, panel_loops(A.ops)
        self.scratch = np.empty(0, np.uint8)

    def residual(self, xs, bs, rs):
        return self.products(xs, bs, rs, None, None)

    def normal(self, xs, bs, rs, totals, row_factors=None):
        return self.products(xs, bs, rs, totals, row_factors)

    def adjoint(self, rs, totals):
        self.products(None, None, rs, totals, None)

    def project(self, xs, bs, lowers, uppers, rows, double relaxation, double damp, row_scales=None,
                bint in_pairs=False):
        cdef const double* scales = <double*>address(row_scales, 8, self.A.m)
        cdef Task task = Task(intp_address(rows, len(rows)), NULL, scales, relaxation, damp * damp,
                              False, in_pairs)
        distances = self.steps(self.loops.project, task, len(rows), xs, bs, lowers, uppers)
        return distances, self.parts[0].panel.weights, self.parts[0].panel.rows

    def average(self, xs, bs, lowers, uppers, rows, edges, double relaxation):
        cdef Task task = Task(intp_address(rows, len(rows)), intp_address(edges, len(edges)), NULL,
                              relaxation, 0, False, False)
        return self.steps(self.loops.average, task, len(edges) - 1, xs, bs, lowers, uppers)

    cdef list products(self, xs, bs, rs, totals, row_factors):
        cdef Matrix A = self.A
        cdef Task task = Task(NULL, NULL, <double*>address(row_factors, 8, A.m), 0, 0,
                              totals is None, False)
        cdef Job job = Job(self.loops.products, task, &self.parts[0], self.threads_for(A.entries),
                           NULL)
        if totals is not None:  # each part has its own total to clear and add up
            job.count = max(1, min(job.count, A.entries // (2 * A.n + 1)))
        cdef Py_ssize_t piece, pieces = 1 + A.entries // (job.count * ENTRIES_BETWEEN_SIGNALS)
        cdef Py_ssize_t first, count, stride, part
        cdef Panel* panel
        cdef char* room
        squares = []
        for first in range(0, len(rs), self.width):
            count = min(self.width, len(rs) - first)
            room = self.room(count, 1 if totals is None else 1 + job.count, &stride)
            for part in range(job.count):
                panel = self.start_part(part, first, count, xs, bs)
                self.point(panel.r, rs, first, count, A.m)
                self.point(self.parts[part].total.at, totals, first, count, A.n)
                panel.x = NULL if xs is None else room
                panel.total = NULL if totals is None else room + (1 + part) * stride
            with nogil:
                run_parts(prepare_product, &job, job.count)
                for piece in range(pieces):
                    check_signals()
                    for part in range(job.count):
                        panel = &job.parts[part].panel
                        panel.start = A.row_at_fraction(<double>(part * pieces + piece)
                                                        / (job.count * pieces))
                        panel.stop = A.row_at_fraction(<double>(part * pieces + piece + 1)
                                                       / (job.count * pieces))
                    run_parts(run_product, &job, job.count)
                if job.parts[0].panel.total != NULL:
                    run_parts(finish_product, &job, job.count)
            squares += map(sum, zip(*[self.squares(part) for part in range(job.count)]))
        return squares

    cdef list steps(self, PanelLoop loop, Task task, Py_ssize_t steps, xs, bs, lowers, uppers):
        cdef Matrix A = self.A
        cdef Job job = Job(loop, task, &self.parts[0], 0, A.loops.project)
        cdef bint averages = task.edges != NULL
        cdef bint own_bounds = lowers is not None and not (
            self.are_one_vector(lowers) and self.are_one_vector(uppers)
        )
        cdef Py_ssize_t rows = task.edges[steps] - task.edges[0] if averages else steps
        # The width of a part decides how it rounds, so it must not depend on the number of steps.
        cdef Py_ssize_t threads = self.threads_for(A.entries + A.m)
        cdef bint is_short = self.threads_for(rows * (1 + A.entries // A.m) + len(xs) * A.n) == 1
        cdef Py_ssize_t count, width, stride, part, first = 0
        cdef Py_ssize_t panels = 1 + 2 * averages + 2 * own_bounds
        cdef Panel* panel
        cdef char* room
        squares = []
        while first < len(xs):
            width = (len(xs) - first + threads - 1) // threads
            if not (averages or A.index_size) and width * A.ops.itemsize < REGISTER_BYTES:
                width = 1  # a dense row fills the registers by itself
            elif width > 1:  # a whole register costs no more than a part of it
                width = min(max(width, REGISTER_BYTES // A.ops.itemsize), len(xs) - first)
            width = min(width, self.width)
            job.count = min(threads, (len(xs) - first + width - 1) // width)
            room = self.room(width, job.count * panels, &stride)
            for part in range(job.count):
                count = min(width, len(xs) - first)
                panel = self.start_part(part, first, count, xs, bs)
                panel.stop, panel.x = steps, room
                if averages:
                    panel.total, panel.column_sums = room + stride, <double*>(room + 2 * stride)
                room += panels * stride
                if own_bounds:
                    panel.bounds = Bounds(room - 2 * stride, room - stride, True)
                    self.point(self.parts[part].lower.at, lowers, first, count, A.n)
                    self.point(self.parts[part].upper.at, uppers, first, count, A.n)
                elif lowers is not None:
                    panel.bounds = Bounds(A.vector(lowers[0], A.n), A.vector(uppers[0], A.n), False)
                first += count
            with nogil:
                if is_short:
                    for part in range(job.count):
                        run_steps(&job, part)
                else:
                    run_parts(run_steps, &job, job.count)
                check_signals()
            for part in range(job.count):
                squares += self.squares(part)
        return squares

    cdef int threads_for(self, Py_ssize_t entries) noexcept:
        return max(1, min(self.A.workers, MOST_PARTS, entries // LEAST_ENTRIES_OF_A_PART))

    cdef char* room(self, Py_ssize_t count, Py_ssize_t panels, Py_ssize_t* stride) except NULL:
        """Aligned memory for panels of `count` vectors, `stride` bytes from one to the next."""
        cdef Py_ssize_t lanes = lane_loops_for(self.A.ops, count).lanes
        # A place for a panel may hold column sums instead, which are doubles.
        cdef Py_ssize_t size = self.A.n * max(8, lanes * (4 if is_single(self.A.ops) else 8))
        stride[0] = size - size % PANEL_BYTES + GAP_BYTES
        if len(self.scratch) < panels * stride[0] + PANEL_BYTES:
            self.scratch = np.empty(0, np.uint8)  # so that the two are never held together
            self.scratch = np.empty(panels * stride[0] + PANEL_BYTES, np.uint8)
        cdef char* start = <char*>address(self.scratch, 1, 0)
        return start + (-<size_t>start) % PANEL_BYTES

    cdef Panel* start_part(self, Py_ssize_t part, Py_ssize_t first, Py_ssize_t count, xs,
                           bs) except NULL:
        cdef Panel* panel = &self.parts[part].panel
        memset(panel, 0, sizeof(Panel))
        panel.A, panel.loops = &self.A.storage, lane_loops_for(self.A.ops, count)
        panel.used = count << self.A.ops.is_complex
        self.point(self.parts[part].x.at, xs, first, count, self.A.n)
        self.point(panel.b, bs, first, count, self.A.m)
        return panel

    cdef int point(self, void** lanes, vectors, Py_ssize_t first, Py_ssize_t count,
                   Py_ssize_t length) except -1:
        """Point each lane at its first real number in vectors[first:first + count]."""
        cdef Py_ssize_t k, is_complex = self.A.ops.is_complex
        cdef char* start
        for k in range(0 if vectors is None else count):
            start = <char*>self.A.vector(vectors[first + k], length)
            lanes[k << is_complex] = start
            if is_complex:
                lanes[2 * k + 1] = start + self.A.ops.itemsize // 2
        return 0

    cdef list squares(self, Py_ssize_t part):
        """The sum of squares that a part has found for each of its vectors."""
        cdef Panel* panel = &self.parts[part].panel
        if self.A.ops.is_complex:
            return [panel.squares[k] + panel.squares[k + 1] for k in range(0, panel.used, 2)]
        return [panel.squares[k] for k in range(panel.used)]

    cdef bint are_one_vector(self, vectors) except -1:
        """Whether all the vectors are the same array in memory."""
        for vector in vectors:
            if self.A.vector(vector, self.A.n) != self.A.vector(vectors[0], self.A.n):
                return False
        return True


def absolute_sums(Matrix A):
    rows, columns = np.empty(A.m), np.zeros(A.n)
    cdef double* row_sums = <double*>address(rows, 8, A.m)
    cdef double* column_sums = <double*>address(columns, 8, A.n)
    cdef Py_ssize_t i, checked = 0
    with nogil:
        for i in range(A.m):
            row_sums[i] = add_magnitudes(&A.storage, i, column_sums)
            if A.row_start(i) - checked > ENTRIES_BETWEEN_SIGNALS:
                checked = A.row_start(i)
                check_signals()
    return rows, columns
