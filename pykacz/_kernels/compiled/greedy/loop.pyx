"""The one loop of every greedy method: select rows, take a step, bring r up to date."""

cimport cython
from libc.math cimport INFINITY, sqrt

import numpy as np

from .updates cimport ResidualUpdate
from ..matrix.matrix cimport Matrix
from .ranking cimport Ranking
from .selection cimport GreedyRule
from .state cimport State
from .steps cimport Step
from ..simd.vectors cimport EXHAUSTED, NEEDS_ROWS, RUNNING, TARGET, address, intp_address, number
from ..control.monitor cimport Monitor

# Room beyond m in the buffer of rows, which `TreeRanking.at_least` uses as scratch.
cdef Py_ssize_t ROW_BUFFER_SLACK = 17


@cython.final
cdef class Greedy:
    cdef Matrix A
    cdef GreedyRule rule
    cdef Ranking ranking
    cdef Step step
    cdef ResidualUpdate residual_update
    cdef State state
    cdef object arrays, rows, group
    cdef double largest, mean, outside2
    cdef bint r_is_stale, is_distributed
    cdef readonly double estimate
    cdef public Py_ssize_t steps, rows_used
    cdef public bint keeps_all_of_r

    def __init__(self, Matrix A, x, b, r, weights, double damp, double outside, GreedyRule rule,
                 Step step, ResidualUpdate residual_update, deferred, gram, group):
        self.A, self.rule = A, rule
        self.step, self.residual_update, self.group = step, residual_update, group
        self.outside2 = outside * outside
        self.is_distributed = group.size > 1
        self.rows, alphas = np.empty(A.m + ROW_BUFFER_SLACK, np.intp), np.empty(A.m, complex)
        self.arrays = x, b, r, weights, alphas, deferred, gram
        self.state = State(
            A.vector(x, A.n), A.vector(b, A.m), A.vector(r, A.m),
            <double*>address(weights, 8, A.m), damp * damp,
            intp_address(self.rows, A.m),
            <number*>address(alphas, 16, A.m), 0, A.vector(deferred, A.m),
            A.vector(gram, A.m * A.m), 0
        )
        self.ranking = residual_update.new_ranking(
            A, &self.state, r, weights, rule.total_weight, rule.rule, rule.rng
        )

    def refresh(self, bint recompute):
        with nogil:
            if recompute:
                self.residual_update.recompute(self.A, &self.state, self.ranking)
            else:
                self.ranking.rescan(0, NULL)
            self.summarise()

    def current_rows(self):
        return self.rows[:self.state.count]

    cdef int summarise(self) except -1 nogil:
        """Take the largest key, the mean key and ‖r‖ from the ranking, over all processes."""
        cdef double norm2 = self.ranking.norm2 + self.outside2
        self.largest, self.mean = self.ranking.largest, self.ranking.mean
        if self.is_distributed:  # a single process would take the GIL for nothing
            with gil:
                self.largest, self.mean, norm2 = self.group.summarise(
                    self.largest, self.mean, norm2
                )
        self.estimate = sqrt(norm2)
        return 0

    cdef int iterate(self, Monitor monitor) except -1 nogil:
        """Take one iteration, and return the `Exit`.

        If the update of r lacks rows of the Gram matrix, this returns NEEDS_ROWS after x has moved.
        The next call then finishes the same iteration.
        """
        if not self.r_is_stale:
            self.state.count = self.rule.select(
                self.ranking, self.largest, self.mean, self.state.rows
            )
            self.rows_used += self.state.count
            self.r_is_stale = self.step.take(self.A, &self.state)
            if not self.r_is_stale:
                self.residual_update.recompute(self.A, &self.state, self.ranking)
        self.state.exact_below2 = monitor.target ** 2 - self.outside2
        if self.keeps_all_of_r:
            self.state.exact_below2 = INFINITY
        if self.r_is_stale:
            if not self.residual_update.update(self.A, &self.state, self.ranking):
                return NEEDS_ROWS
        self.r_is_stale = False
        self.steps += 1
        self.summarise()
        if monitor.note(self.state.rows, self.state.count, self.estimate, self.state.x):
            return TARGET
        return RUNNING if monitor.target < self.estimate < INFINITY else TARGET

    def advance(self, Py_ssize_t count, Monitor monitor):
        cdef Py_ssize_t before = self.steps
        cdef int reason = RUNNING
        with self.rule.lock, nogil:
            while self.steps - before < count and reason == RUNNING:
                if not (self.largest > 0 and self.estimate < INFINITY):
                    reason = EXHAUSTED
                    break
                reason = self.iterate(monitor)
                if monitor.is_late(self.residual_update.work + self.step.work):
                    break
        return reason
