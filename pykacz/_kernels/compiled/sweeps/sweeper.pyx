"""Single-row methods that keep no residual: their row rules, and the loop that they share."""

cimport cython
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memcpy

import numpy as np

from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Sweep, scale_of
from ..control.uniform cimport below, bits_of, uniform
from ..simd.vectors cimport RUNNING, TARGET, address, intp_address, load, prefetch, scaled, squared
from ..control.monitor cimport Monitor

cdef enum:
    # A group is the rows that are chosen together and go to the row loop in one call. These limit
    # its rows and its entries. Smaller groups mean more calls, which the `cyclic` benchmark shows.
    # Larger groups put off the next check of the clock.
    MOST_ROWS_AT_ONCE = 256
    MOST_ENTRIES_AT_ONCE = 1 << 22

# The two copies of b[rows] that `Sweeper.replay` needs: from before a group's steps and after them.
cdef enum:
    BEFORE, AFTER


cdef class RowResiduals:
    """The residual of any one row. A composed method subclasses this to give a rule its own r."""

    cdef number at(self, Py_ssize_t i) noexcept nogil:
        return 0


cdef class RowRule:
    def __init__(self, rows, rng):
        self.rows_array, self.row_count = rows, len(rows)
        self.rows, self.rng, self.bits = intp_address(rows, self.row_count), rng, bits_of(rng)

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil:
        pass

    def take(self, Py_ssize_t count):
        assert not self.rows_read
        return self.next_rows(count)

    cdef next_rows(self, Py_ssize_t count):
        taken = np.empty(count, np.intp)
        cdef Py_ssize_t* chosen = intp_address(taken, count)
        with self.rng.bit_generator.lock, nogil:
            self.choose(None, NULL, chosen, count)
        return taken


cdef inline double residual2(
    RowRule rule, Matrix A, const Sweep* sweep, Py_ssize_t i
) noexcept nogil:
    if rule.residuals is not None:
        return squared(rule.residuals.at(i))
    return squared(load(A.ops, sweep.b, i) - scaled(A.dot(i, sweep.x), scale_of(sweep, i)))


cdef class InTurn(RowRule):
    cdef Py_ssize_t place
    cdef bint shuffle

    def __init__(self, rows, rng, bint shuffle):
        RowRule.__init__(self, rows, rng)
        self.shuffle = shuffle

    cdef next_rows(self, Py_ssize_t count):
        cdef Py_ssize_t first = self.place
        if self.shuffle or first + count > self.row_count:
            return RowRule.next_rows(self, count)
        self.place = (first + count) % self.row_count
        return self.rows_array[first : first + count]

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t k, place = self.place, length = self.row_count
        if not self.shuffle and place + count < length:
            memcpy(chosen, &self.rows[place], count * sizeof(Py_ssize_t))
            self.place += count
            for k in range(count // 8):  # the next group's rows, a cache line at a time
                prefetch(&self.rows[place], count + 8 * k)
            return
        for k in range(count):
            chosen[k] = self.draw_into(place) if self.shuffle else self.rows[place]
            place = place + 1 if place + 1 < length else 0
        self.place = place


cdef class Drawn(RowRule):
    cdef object cumulative_array
    cdef const double* cumulative

    def __init__(self, rows, rng, cumulative):
        RowRule.__init__(self, rows, rng)
        self.cumulative_array = cumulative
        self.cumulative = <const double*>address(cumulative, 8, self.row_count)

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t k, low, width, half, length = self.row_count
        cdef double mark
        for k in range(count):
            # searchsorted(cumulative, mark, "right"), without branches to mispredict
            mark, low, width = uniform(self.bits) * self.cumulative[length - 1], 0, length
            while width > 1:
                half = width // 2
                low += half * (self.cumulative[low + half - 1] <= mark)
                width -= half
            chosen[k] = self.rows[low]


cdef class LargestOfSample(RowRule):
    def __init__(self, rows, rng, Py_ssize_t sample_size):
        RowRule.__init__(self, rows, rng)
        self.rows_read = sample_size

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i, place
        cdef double size, largest = 0
        for place in range(self.rows_read):
            i = self.draw_into(place)
            size = residual2(self, A, sweep, i)
            if place == 0 or size > largest:
                chosen[0], largest = i, size


cdef class BelowQuantile(RowRule):
    cdef object arrays
    cdef const double* weights
    cdef double* distances
    cdef Py_ssize_t rank

    def __init__(self, rows, rng, Py_ssize_t sample_size, Py_ssize_t rank, weights):
        RowRule.__init__(self, rows, rng)
        distances = np.empty(sample_size)
        self.rows_read, self.rank, self.arrays = sample_size, rank, (weights, distances)
        self.weights = <const double*>address(weights, 8, len(weights))
        self.distances = <double*>address(distances, 8, sample_size)

    cdef void choose(
        self, Matrix A, const Sweep* sweep, Py_ssize_t* chosen, Py_ssize_t count
    ) noexcept nogil:
        cdef Py_ssize_t i, place, nearer
        cdef double distance
        for place in range(self.rows_read):
            i = self.draw_into(place)
            self.distances[place] = residual2(self, A, sweep, i) / self.weights[i]
        while True:
            i = self.rows[below(self.bits, self.row_count)]
            distance, nearer = residual2(self, A, sweep, i) / self.weights[i], 0
            for place in range(self.rows_read):
                nearer += self.distances[place] < distance
            if nearer <= self.rank:  # distance <= sorted(distances)[rank]
                chosen[0] = i
                return


@cython.final
cdef class Sweeper:
    """Projects x onto the rows that a rule chooses, a group of rows at a time.

    Dense rows are taken in pairs, and a pair rounds differently from two single steps. The bits of
    x must not depend on where a caller pauses. So a last step without a partner is provisional: the
    next call undoes it, and takes its row again as the first of a pair.
    """

    cdef Matrix A
    cdef RowRule rule
    cdef Sweep sweep
    cdef object arrays
    cdef double total_weight
    cdef Py_ssize_t steps_in_window
    cdef public Py_ssize_t window
    cdef readonly double estimate
    cdef bint has_provisional_step
    cdef Py_ssize_t provisional_row
    # What the provisional step has changed: x, then its row's entry of b, and the sum of distances.
    cdef object before
    cdef char* x_before
    cdef double distances_before
    # For a history: x before a group of steps, and the group's entries of b before and after it.
    cdef object shadow
    cdef char* shadow_x

    def __init__(self, Matrix A, x, b, RowRule rule, double relaxation, double damp, lower, upper,
                 weights, double total_weight, Py_ssize_t window, row_scales=None):
        self.A, self.rule, self.arrays = A, rule, (x, b, lower, upper, weights, row_scales)
        self.total_weight, self.window, self.estimate = total_weight, window, INFINITY
        self.sweep = Sweep(A.vector(x, A.n), A.vector(b, A.m), A.vector(lower, A.n),
                           A.vector(upper, A.n), relaxation, damp * damp, 0, 0, 0,
                           <const double*>address(weights, 8, A.m),
                           <const double*>address(row_scales, 8, A.m))
        if not A.index_size and lower is None and not rule.rows_read:
            self.before = np.empty(A.n + 1, x.dtype)
            self.x_before = <char*>address(self.before, A.ops.itemsize, A.n + 1)

    def settle(self):
        self.has_provisional_step = False

    cdef void step_provisionally(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t size = self.A.ops.itemsize
        memcpy(self.x_before, self.sweep.x, self.A.n * size)
        memcpy(self.x_before + self.A.n * size, <char*>self.sweep.b + i * size, size)
        self.distances_before, self.provisional_row = self.sweep.distances, i
        self.A.project(&self.sweep, &i, 1)
        self.has_provisional_step = True

    cdef Py_ssize_t take_back(self) noexcept nogil:
        """Undo the provisional step, and return its row."""
        cdef Py_ssize_t size = self.A.ops.itemsize, i = self.provisional_row
        memcpy(self.sweep.x, self.x_before, self.A.n * size)
        if self.sweep.damp2:  # or else b is the caller's, and was not written to
            memcpy(<char*>self.sweep.b + i * size, self.x_before + self.A.n * size, size)
        self.sweep.distances, self.has_provisional_step = self.distances_before, False
        return i

    cdef void copy_b(
        self, const Py_ssize_t* rows, Py_ssize_t count, int which, bint is_back
    ) noexcept nogil:
        """Copy b[rows] to the copy `which`, or back from it. Without damping b never changes."""
        cdef Py_ssize_t k, size = self.A.ops.itemsize
        cdef char* kept = self.shadow_x + (self.A.n + which * MOST_ROWS_AT_ONCE) * size
        for k in range(count if self.sweep.damp2 else 0):
            if is_back:
                memcpy(<char*>self.sweep.b + rows[k] * size, kept + k * size, size)
            else:
                memcpy(kept + k * size, <char*>self.sweep.b + rows[k] * size, size)

    cdef void prepare_replay(
        self, Monitor monitor, const Py_ssize_t* rows, Py_ssize_t count
    ) noexcept nogil:
        cdef double elapsed = monitor.elapsed()
        memcpy(self.shadow_x, self.sweep.x, self.A.n * self.A.ops.itemsize)
        self.copy_b(rows, count, BEFORE, False)
        monitor.resume_at(elapsed)

    cdef int replay(
        self, Monitor monitor, const Py_ssize_t* rows, Py_ssize_t again, Py_ssize_t size,
        double began
    ) except -1 nogil:
        """Take a group's steps again on a copy of x, to show the monitor the iterates within it.

        Stopping the group itself at each entry of the history would change how it rounds, and would
        slow it by more than a step costs. Each step is given an equal part of the group's time. The
        first `again` rows belong to the previous group, and have been noted.
        """
        cdef double ended = monitor.elapsed()
        cdef Sweep sweep = self.sweep
        cdef Py_ssize_t steps, noted = 0, taken = 0
        sweep.x = self.shadow_x
        self.copy_b(rows, again + size, AFTER, False)
        self.copy_b(rows, again + size, BEFORE, True)
        try:
            while noted + monitor.due_in <= size:
                steps = monitor.due_in
                monitor.pass_over(rows + again + noted, steps)
                noted += steps
                self.A.project(&sweep, rows + taken, again + noted - taken)
                taken = again + noted
                monitor.enter(began + (ended - began) * noted / size, NAN, sweep.x)
            monitor.pass_over(rows + again + noted, size - noted)
        finally:
            self.copy_b(rows, again + size, AFTER, True)
        monitor.resume_at(ended)
        return 0

    def advance(self, Py_ssize_t count, Monitor monitor):
        cdef Py_ssize_t chosen[MOST_ROWS_AT_ONCE]
        cdef Py_ssize_t k, size, again, done = 0, row_length = 1 + self.A.entries // self.A.m
        cdef Py_ssize_t group = max(2, min(MOST_ROWS_AT_ONCE, MOST_ENTRIES_AT_ONCE // row_length))
        cdef bint replays, ends_oddly, in_pairs = self.x_before != NULL and not monitor.tracks_error
        cdef double began = 0
        cdef int reason = RUNNING
        if monitor.tracks_error or self.rule.rows_read:
            group = 1
        if monitor.reads_x() and self.shadow is None:
            self.shadow = np.empty(self.A.n + 2 * MOST_ROWS_AT_ONCE, self.A.dtype)
            self.shadow_x = <char*>address(self.shadow, self.A.ops.itemsize, self.A.n)
        with self.rule.rng.bit_generator.lock, nogil:
            while done < count and reason == RUNNING:
                again = self.has_provisional_step
                size = min(group - again, count - done, self.window - self.steps_in_window)
                replays = monitor.reads_x() and monitor.due_in < size
                if replays:
                    began = monitor.elapsed()
                if again:
                    chosen[0] = self.take_back()
                self.rule.choose(self.A, &self.sweep, chosen + again, size)
                if replays:
                    self.prepare_replay(monitor, chosen, again + size)
                done += size
                self.steps_in_window += size
                ends_oddly = in_pairs and (again + size) % 2 and self.steps_in_window < self.window
                self.A.project(&self.sweep, chosen, again + size - ends_oddly)
                if ends_oddly:
                    self.step_provisionally(chosen[again + size - 1])
                if replays:
                    self.replay(monitor, chosen, again, size, began)
                elif monitor.every and monitor.due_in > size and not monitor.tracks_error:
                    monitor.pass_over(chosen + again, size)
                elif monitor.every or monitor.tracks_error:
                    for k in range(size):
                        if monitor.note(chosen + again + k, 1, NAN, self.sweep.x):
                            reason = TARGET
                if self.steps_in_window >= self.window:
                    self.estimate = sqrt(self.sweep.distances / self.window * self.total_weight)
                    self.sweep.distances = self.steps_in_window = 0
                    if not monitor.target < self.estimate < INFINITY:
                        reason = TARGET
                if monitor.is_late((size + self.rule.rows_read) * (row_length + 20.0)):
                    break
        return done, reason
