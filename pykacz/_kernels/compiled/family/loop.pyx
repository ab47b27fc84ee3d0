"""The one loop of every composed method: choose rows, find the step, move x, keep r."""

cimport cython
from libc.math cimport INFINITY, hypot, sqrt
from libc.string cimport memcpy, memset

import numpy as np

from .moves cimport Image, Move, Mover
from .residuals cimport Equations, Keeper
from ..control.monitor cimport Monitor
from ..greedy.ranking cimport Ranking
from ..greedy.selection cimport GreedyRule
from ..greedy.state cimport State
from ..greedy.steps cimport Step
from ..matrix.matrix cimport Matrix
from ..matrix.rows cimport Pass
from ..simd.vectors cimport (
    EXHAUSTED, RUNNING, TARGET, address, axpy, intp_address, load, number, prefetch, scaled,
    squared, store
)
from ..sweeps.sweeper cimport RowRule

# Room beyond m in the buffer of rows, the same as in greedy/loop.pyx.
cdef Py_ssize_t ROW_BUFFER_SLACK = 17

cdef enum:
    # A rule that does not depend on x chooses this many rows in one call. With fewer there are more
    # calls, and more rows that are not prefetched. With more, more draws are wasted at the end of a
    # run.
    DRAWN_AT_ONCE = 64
    CACHE_LINE = 64  # bytes
    # How much of the next row is prefetched. With less, a step waits for memory. With more, the
    # prefetches themselves take longer. The `family` benchmark runs both constants.
    MOST_BYTES_PREFETCHED = 1024


@cython.final
cdef class Composed:
    cdef Matrix A
    cdef Equations equations
    cdef Mover mover
    cdef Keeper keeper
    cdef Composed columns
    cdef object arrays, kept_arrays, rows, r_array, lock
    cdef const double* weights
    cdef const void* shown
    cdef void* r
    cdef Image linear
    cdef Move move
    cdef bint moves_x
    cdef double total_weight, row_work, work, distances, own_estimate, scale
    cdef Py_ssize_t steps_in_window
    cdef public Py_ssize_t steps, window
    # The rows come from a row rule or from a greedy rule. If there are `edges`, the row rule draws
    # the number of a block.
    cdef RowRule row_rule
    cdef Py_ssize_t drawn[DRAWN_AT_ONCE]
    cdef Py_ssize_t drawn_left
    cdef const Py_ssize_t* block_rows
    cdef const Py_ssize_t* edges
    cdef GreedyRule greedy_rule
    cdef Ranking ranking
    # The step on several rows is a `Step` of the greedy methods, which works on `state` and not on
    # the run's x, or else the Python function `call`.
    cdef Step step
    cdef State state
    cdef object call
    cdef bint calls

    def __init__(self, Matrix A, weights, double total_weight, Equations equations, rule, blocks,
                 Mover mover, r, shown, Py_ssize_t window):
        self.A, self.equations, self.mover, self.window = A, equations, mover, window
        self.total_weight, self.own_estimate, self.moves_x = total_weight, INFINITY, True
        self.row_work = 30 + 2.0 * A.entries / max(A.m, 1)
        is_ranked = isinstance(rule, GreedyRule)
        room = A.m + ROW_BUFFER_SLACK if is_ranked or blocks else 1
        self.rows, alphas, self.r_array = np.empty(room, np.intp), np.empty(room, complex), r
        gaps = np.zeros(A.m, A.dtype) if blocks else None
        self.arrays = weights, shown, blocks, alphas, gaps
        self.weights = <const double*>address(weights, 8, A.m)
        self.r, self.shown = A.vector(r, A.m), A.vector(shown, len(shown))
        self.move.rows = intp_address(self.rows, room)
        self.move.alphas = <number*>address(alphas, 16, room)
        if is_ranked:
            self.greedy_rule = rule
            self.lock = self.greedy_rule.lock
            self.ranking = Ranking(
                r, weights, self.greedy_rule.total_weight, self.greedy_rule.by_distance
            )
        else:
            self.row_rule = rule
            self.row_rule.residuals, self.lock = equations, self.row_rule.rng.bit_generator.lock
        if blocks:
            self.step, self.call, self.calls = blocks.step, blocks.call, blocks.call is not None
            self.block_rows = intp_address(blocks.rows, 0)
            self.edges = intp_address(blocks.edges, 0)
            self.state.x, self.state.b = A.vector(blocks.start, A.n), A.vector(blocks.wanted, A.m)
            self.state.r, self.state.weights = A.vector(gaps, A.m), self.weights
            self.state.rows, self.state.alphas = self.move.rows, self.move.alphas
            self.state.deferred = A.vector(blocks.coefficients, A.m)
            self.state.damp2 = equations.damp2

    def extend(self, Composed columns, double scale):
        self.columns, self.scale = columns, scale

    def keep(self, Keeper keeper, bint moves_x):
        r = self.r_array
        linear = r if self.equations.is_linear else np.zeros_like(r)
        last = np.zeros_like(r) if keeper.follows_steps and self.mover.z.last != NULL else None
        self.keeper, self.kept_arrays = keeper, (linear, last)
        self.linear = Image(self.A.vector(linear, len(r)), self.A.vector(last, len(r)), len(r))
        self.refresh()
        self.moves_x = moves_x

    def refresh(self):
        if self.keeper is not None:
            with nogil:
                self.recompute()
                self.rank()

    @property
    def estimate(self):
        return self.whole_estimate()

    cdef inline double whole_estimate(self) noexcept nogil:
        if self.columns is None:
            return self.own_estimate
        return hypot(self.own_estimate, self.scale * self.columns.own_estimate)

    cdef int recompute(self) except -1 nogil:
        self.equations.recompute(self.linear.value)
        self.keeper.note_recomputed(self.equations)
        self.work += self.A.entries + self.A.m
        if self.linear.last == NULL or not self.moves_x:
            return 0
        memset(self.mover.scratch, 0, self.A.n * self.A.ops.itemsize)
        axpy(self.A.ops, -1, self.mover.z.last, self.mover.scratch, self.A.n)
        self.A.run_pass(
            self.A.loops.residual, Pass(self.mover.scratch, NULL, self.linear.last, NULL, NULL)
        )
        if self.equations.damp2:
            axpy(self.A.ops, -self.equations.damp2, self.mover.y.last, self.linear.last, self.A.m)
        return 0

    cdef void rank(self) noexcept nogil:
        if self.ranking is not None:
            self.equations.finish(self.linear.value, self.r)
            self.ranking.rescan(0, NULL)
            self.own_estimate = sqrt(self.ranking.norm2)
            self.work += self.A.m

    cdef inline Py_ssize_t next_drawn(self) noexcept nogil:
        """The next row of a rule that does not depend on x. Prefetches the row after it."""
        cdef Py_ssize_t k, i, start, length, size = self.A.ops.itemsize
        if not self.drawn_left:
            self.row_rule.choose(self.A, NULL, self.drawn, DRAWN_AT_ONCE)
            self.drawn_left = DRAWN_AT_ONCE
        self.drawn_left -= 1
        if self.drawn_left and self.edges == NULL and self.moves_x:
            i = self.drawn[DRAWN_AT_ONCE - self.drawn_left]
            start = self.A.row_start(i)
            length = min((self.A.row_start(i + 1) - start) * size, MOST_BYTES_PREFETCHED)
            for k in range(length // CACHE_LINE + 1):
                prefetch(<const char*>self.A.storage.data, start * size + k * CACHE_LINE)
        return self.drawn[DRAWN_AT_ONCE - 1 - self.drawn_left]

    cdef Py_ssize_t choose(self) except -1 nogil:
        """Put the rows of the next step in move.rows, and return their number."""
        cdef Py_ssize_t block, count
        if self.ranking is not None:
            if not self.ranking.largest > 0:
                return 0
            return self.greedy_rule.select(
                self.ranking, self.ranking.largest, self.ranking.mean, self.move.rows
            )
        if self.row_rule.rows_read:
            self.row_rule.choose(self.A, NULL, self.move.rows, 1)
            self.work += self.row_rule.rows_read * self.row_work
        else:
            self.move.rows[0] = self.next_drawn()
        if self.edges == NULL:
            return 1
        block = self.move.rows[0]
        count = self.edges[block + 1] - self.edges[block]
        memcpy(self.move.rows, self.block_rows + self.edges[block], count * sizeof(Py_ssize_t))
        return count

    cdef int find_step(self) except -1 nogil:
        """Fill in the plain step for move.rows: its alphas or its vector g, and its gain."""
        cdef Py_ssize_t i = self.move.rows[0]
        cdef number gap
        self.move.g, self.move.has_alphas = NULL, not self.calls
        if self.calls:
            with gil:
                self.call(self.rows[:self.move.count].copy())
            self.move.g = self.state.x
            self.work += 1e4
        elif self.move.count == 1:
            gap = self.equations.at(i) if self.moves_x else load(self.A.ops, self.r, i)
            self.move.alphas[0] = scaled(gap, 1 / self.weights[i])
            self.move.gain = squared(gap) / self.weights[i]
            self.distances += self.move.gain
        else:
            self.find_block_step()
        return 0

    cdef int find_block_step(self) except -1 nogil:
        cdef Py_ssize_t i, k
        cdef number gap, product
        cdef double gaps2 = 0, weight = 0
        cdef bint finds_coefficients = self.state.deferred != NULL
        for k in range(self.move.count):
            i = self.move.rows[k]
            if finds_coefficients:
                gap = self.equations.at(i) if self.moves_x else load(self.A.ops, self.r, i)
                store(self.A.ops, self.state.b, i, gap)
            else:
                product = self.A.dot(i, self.mover.x)
                gap = self.equations.wanted(i, product)
                store(self.A.ops, self.state.b, i, gap)
                gap = gap - product
            store(self.A.ops, self.state.r, i, gap)
            gaps2, weight = gaps2 + squared(gap), weight + self.weights[i]
        self.distances += gaps2 / weight
        if not finds_coefficients:
            memcpy(self.state.x, self.mover.x, self.A.n * self.A.ops.itemsize)
        self.state.count = self.move.count
        self.move.has_alphas = self.step.take(self.A, &self.state)
        self.work += self.step.work
        if not finds_coefficients:
            axpy(self.A.ops, -1, self.mover.x, self.state.x, self.A.n)
            self.move.g = self.state.x
            self.work += self.A.n
        elif not self.move.has_alphas:
            for k in range(self.move.count):
                self.move.alphas[k] = load(self.A.ops, self.state.deferred, self.move.rows[k])
            self.move.has_alphas = True
        self.move.gain = 0 if self.move.has_alphas else self.A.ops.norm2(self.move.g, self.A.n)
        for k in range(self.move.count if self.move.has_alphas and self.mover.is_adaptive else 0):
            gap = load(self.A.ops, self.state.r, self.move.rows[k])
            self.move.gain += (self.move.alphas[k].conjugate() * gap).real
        return 0

    cdef int iterate(self) except -1 nogil:
        self.work = self.mover.work
        if self.columns is not None:
            self.columns.iterate()
            self.work += self.columns.work
            if self.keeper is not None:
                self.columns.A.add(
                    self.columns.move.rows[0], self.columns.move.alphas[0], self.linear.value
                )
                self.rank()
        self.move.count = self.choose()
        if self.move.count:
            self.find_step()
            self.mover.take(self.A, &self.move, self.moves_x)
            self.work += self.move.count * (self.row_work if self.moves_x else 30)
            if self.keeper is not None:
                if not self.keeper.follow(self.equations, &self.move, &self.linear):
                    self.recompute()
                self.work += self.keeper.work
        self.steps += 1
        if self.ranking is None:
            self.steps_in_window += 1
            if self.steps_in_window >= self.window:
                self.own_estimate = sqrt(self.distances / self.steps_in_window * self.total_weight)
                self.distances = self.steps_in_window = 0
        elif self.columns is None:
            self.rank()
        return 0

    def advance(self, Py_ssize_t count, Monitor monitor):
        cdef Py_ssize_t before = self.steps
        cdef int reason = RUNNING
        cdef bint may_run_out = self.ranking is not None and self.columns is None
        with self.lock, nogil:
            while self.steps - before < count and reason == RUNNING:
                if may_run_out and not (self.ranking.largest > 0 and self.own_estimate < INFINITY):
                    reason = EXHAUSTED
                    break
                self.iterate()
                if monitor.note(self.move.rows, self.move.count, self.own_estimate, self.shown):
                    reason = TARGET
                elif self.steps_in_window == 0:
                    if not (monitor.target < self.whole_estimate()
                            and self.own_estimate < INFINITY):
                        reason = TARGET
                if monitor.is_late(self.work):
                    break
        return reason
