"""Solves the columns of a small system in batches, each by a QR factorisation of its own rows."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._driver.hints import hint
from .._input.request import Request, rows_of
from .._methods import Method
from .._model.columns import Collector
from .._model.model import Model
from .._model.products import lengths, times
from .._problem.deadline import Deadline
from .._problem.factors import stepwise
from .._problem.factors.costs import rounding_cutoff
from .._problem.factors.row_side import as_dense
from .._problem.problem import Problem
from .._result import Plan, Stage, Status
from .._support import Array

# Beyond this much of mn², a whole solve for each column is as fast, since it has the BLAS.
_MOST_WORK_PER_COLUMN = 4e6
# A batch takes about 20 ms, and each of its arrays stays in the cache.
_WORK_IN_A_BATCH, _ENTRIES_IN_A_BATCH, _ARRAYS_IN_A_BATCH = 2e7, 2**14, 12
# The kernel squares the weighted entries. Columns with sizes outside this range are left to the
# solver, which rescales them.
_LEAST_SIZE, _MOST_SIZE = 1e-60, 1e60
_REASON = "each column has its own weights, and the system is small"


def settle_in_batches(
    model: Model,
    method: Method,
    plain: Problem,
    weights: Array,
    request: Request,
    collector: Collector,
    deadline: Deadline,
) -> None:
    """Stores the columns whose answers pass. `weights` has a row for each column of b."""
    is_free = method._preconditions(model.settings) and request.x0 is None
    is_to_the_end = not (request.stop_on_error or request.stop_on_noise or request.fixed_count)
    if not (is_free and is_to_the_end and request.maxiter != 0 and plain.matrix.is_stored):
        return
    whole, began = model.with_damping_as_rows().pose(), time.perf_counter()
    parts = 2 if whole.dtype.kind == "c" else 1
    m, n = parts * whole.m, parts * whole.n
    if not (0 < m * n * n <= _MOST_WORK_PER_COLUMN and whole.matrix.is_stored):
        return
    width = int(max(1, min(_WORK_IN_A_BATCH // (m * n * n), _ENTRIES_IN_A_BATCH // (m + n))))
    memory = 8 * (5 * m * n + _ARRAYS_IN_A_BATCH * width * (m + n))
    if whole.exponent or whole.plain_exponent or not model.settings.allows(memory):
        return
    for batch in _Batches(whole, request, weights, width, deadline):
        passed = batch.columns[batch.has_passed]
        collector.x[passed] = batch.x[batch.has_passed]
        r = request.b[passed] - _images(plain, collector.x[passed], deadline)
        collector.residual_norm[passed] = lengths((r * (weights[passed] > 0)).T)
        plan = Plan([Stage("qr", _REASON, 1, time.perf_counter() - began)])
        for status, mask in (Status.CONVERGED, batch.fits), (Status.LEAST_SQUARES, ~batch.fits):
            collector.store(
                batch.columns[batch.has_passed & mask], status, plan, batch.message_of_column
            )


def _images(plain: Problem, x: Array, deadline: Deadline) -> Array:
    return times(plain.plain, x.T.astype(plain.plain.dtype), deadline).T


class _Batch(NamedTuple):
    columns: Array
    x: Array
    objective: Array  # recomputed from x
    has_passed: Array
    fits: Array  # the status is CONVERGED
    ranks: Array
    last_pivots: Array
    whole: Problem

    def message_of_column(self, column: int) -> str:
        k, whole = column - self.columns[0], self.whole
        name = "the root of the objective" if whole.is_damped else "the weighted ||b - Ax||"
        found = f"{name} = {self.objective[k]:.3g}"
        if self.fits[k]:
            message = f"Converged: {found}."
        else:
            message = f"Found no exact solution: x is the least-squares one, with {found}."
        return message + hint(whole, int(self.ranks[k]), self.last_pivots[k], is_weighted=True)


class _Batches:
    """A complex system goes to the kernel as the real one of twice its size."""

    def __init__(
        self, whole: Problem, request: Request, weights: Array, width: int, deadline: Deadline
    ) -> None:
        self._whole, self._request, self._weights = whole, request, weights
        self._width, self._deadline = width, deadline
        A = as_dense(whole.matrix)
        self._is_complex = A.dtype.kind == "c"
        A = np.block([[A.real, -A.imag], [A.imag, A.real]]) if self._is_complex else A
        self._A = np.asfortranarray(A, float)

    def __iter__(self) -> Iterator[_Batch]:
        if not _is_moderate(self._A.reshape(1, -1)):
            return
        for first in range(0, self._request.count, self._width):
            self._deadline.check()
            yield self._solved(slice(first, min(first + self._width, self._request.count)))

    def _solved(self, columns: slice) -> _Batch:
        whole, request, A = self._whole, self._request, self._A
        b = whole.right_hand_sides(request.b[columns])
        scales, roots = np.ones(b.shape), np.sqrt(self._weights[columns])
        roots = roots.repeat(whole.rows_per_equation, axis=1)
        scales[:, : roots.shape[1]] = roots
        if self._is_complex:
            b, scales = np.hstack([b.real, b.imag]), np.hstack([scales, scales])
        b = np.ascontiguousarray(b, float)
        x, figures = np.empty((len(b), A.shape[1])), np.empty((len(b), 3))
        whole.backend.solve_weighted_batch(A.T, scales, b, rounding_cutoff(whole), x, figures)
        x = x.astype(np.finfo(whole.dtype).dtype, copy=False)
        # The residual is recomputed from x as it is returned. Shortening x, or rounding it, can
        # spoil the fit. Such a column fails here, and gets a solve of its own.
        r = (b - stepwise.product(A, x.T.astype(float), self._deadline).T) * scales
        objective, size = np.linalg.norm(r, axis=1), np.linalg.norm(b * scales, axis=1)
        tolerance = np.maximum(request.rtol * size, request.atol)
        fits = objective <= tolerance
        share = np.minimum(100 * tolerance / np.where(size > 0, size, 1), 1e-6)
        rounding = 100 * whole.epsilon * size * fits
        has_passed = objective <= (1 + share) * figures[:, 1] + rounding
        has_passed &= _is_moderate(b) & _is_moderate(scales)
        if self._is_complex:
            x = x[:, : whole.n] + 1j * x[:, whole.n :]
        if request.has_bounds:  # bounds that the free solution meets change nothing
            lower, upper = rows_of(request.lower, columns), rows_of(request.upper, columns)
            has_passed &= ((lower <= x) & (x <= upper)).all(axis=1)
        ranks, numbers = figures[:, 0] // (1 + self._is_complex), np.arange(request.count)[columns]
        fits |= whole.is_damped
        return _Batch(numbers, x, objective, has_passed, fits, ranks, figures[:, 2], whole)


def _is_moderate(rows: Array) -> Array:
    sizes = np.abs(rows)
    return ((sizes < _MOST_SIZE) & ((sizes > _LEAST_SIZE) | (sizes == 0))).all(axis=1)
