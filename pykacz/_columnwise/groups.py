"""Solves a small system for many right-hand sides, each by a QR factorisation with its own weights.

One kernel call handles a whole group of right-hand sides, which saves the fixed cost of a solve for
each. Every answer is then checked against a residual that is recomputed from x.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._driver.hints import hint
from .._input.request import Request, rows_of
from .._methods import Method
from .._model.columns import Collector
from .._model.model import Model
from .._model.products import safe_norms, times
from .._problem.deadline import Deadline
from .._problem.factors import stepwise
from .._problem.factors.costs import rounding_cutoff
from .._problem.factors.row_side import as_dense
from .._problem.problem import Problem
from .._result import Plan, Stage, Status
from .._support import Array

# The largest m·n² for which groups are used. Beyond it, an ordinary solve for each right-hand side
# is as fast, because it uses the BLAS. With a smaller value, more systems pay the fixed cost of
# those solves. The masked columns of the `judging` benchmark run this code, but far below the
# limit.
_MOST_WORK_PER_RIGHT_HAND_SIDE = 4e6
# A group has at most this much m·n² in all, which takes about 20 ms, and at most this many entries
# of b and x, which stay in the cache. Larger groups see max_time and Ctrl-C later, and leave the
# cache. Smaller ones spend more time in Python. The `judging` benchmark shows it.
_WORK_IN_A_GROUP = 2e7
_ENTRIES_IN_A_GROUP = 2**14
# How many arrays of that many entries a group holds at once, for the test against max_memory.
_ARRAYS_IN_A_GROUP = 12
# The kernel squares the weighted entries, which must not overflow or underflow. Data with a nonzero
# entry outside this range are left to the ordinary solver, which rescales them.
_LEAST_MAGNITUDE = 1e-60
_MOST_MAGNITUDE = 1e60
_REASON = "each column has its own weights, and the system is small"


def solve_in_groups(
    model: Model,
    method: Method,
    plain: Problem,
    weights: Array,
    request: Request,
    collector: Collector,
    deadline: Deadline,
) -> None:
    """If the system and the request suit, solve by QR and store the answers that pass the check.

    `weights` has a row for each right-hand side.
    """
    may_factor = method._preconditions(model.settings) and request.x0 is None
    wants_solution = not (request.stop_on_error or request.stop_on_noise or request.fixed_count)
    if not (may_factor and wants_solution and request.maxiter != 0 and plain.matrix.is_stored):
        return
    whole, began = model.with_damping_as_rows().pose(), time.perf_counter()
    parts = 2 if whole.dtype.kind == "c" else 1
    m, n = parts * whole.m, parts * whole.n
    if not (0 < m * n * n <= _MOST_WORK_PER_RIGHT_HAND_SIDE and whole.matrix.is_stored):
        return
    width = int(max(1, min(_WORK_IN_A_GROUP // (m * n * n), _ENTRIES_IN_A_GROUP // (m + n))))
    memory = 8 * (5 * m * n + _ARRAYS_IN_A_GROUP * width * (m + n))
    if whole.exponent or whole.plain_exponent or not model.settings.allows(memory):
        return
    for group in _Groups(whole, request, weights, width, deadline):
        passed = group.columns[group.has_passed]
        collector.x[passed] = group.x[group.has_passed]
        r = request.b[passed] - _products_with_A(plain, collector.x[passed], deadline)
        collector.residual_norm[passed] = safe_norms((r * (weights[passed] > 0)).T)
        plan = Plan([Stage("qr", _REASON, 1, time.perf_counter() - began)])
        for status, mask in (Status.CONVERGED, group.fits), (Status.LEAST_SQUARES, ~group.fits):
            collector.store(
                group.columns[group.has_passed & mask], status, plan, group.message_of_column
            )


def _products_with_A(plain: Problem, x: Array, deadline: Deadline) -> Array:
    return times(plain.plain, x.T.astype(plain.plain.dtype), deadline).T


class _SolvedGroup(NamedTuple):
    """The answers for one group. Each array has an entry or a row for each right-hand side."""

    columns: Array  # the numbers of the right-hand sides
    x: Array
    objective: Array  # recomputed from x
    has_passed: Array
    fits: Array  # the status is CONVERGED, and not LEAST_SQUARES
    ranks: Array
    last_pivots: Array  # of the QR on unit columns; they stand in for the least singular values
    whole: Problem  # A with the damping as further rows

    def message_of_column(self, column: int) -> str:
        k, whole = column - self.columns[0], self.whole
        name = "the root of the objective" if whole.is_damped else "the weighted ||b - Ax||"
        found = f"{name} = {self.objective[k]:.3g}"
        if self.fits[k]:
            message = f"Converged: {found}."
        else:
            message = f"Found no exact solution: x is the least-squares one, with {found}."
        return message + hint(whole, int(self.ranks[k]), self.last_pivots[k], is_weighted=True)


class _Groups:
    """Iterates over the solved groups, each of up to `width` right-hand sides.

    A complex system goes to the kernel as the equivalent real system of twice the size.
    """

    def __init__(
        self, whole: Problem, request: Request, weights: Array, width: int, deadline: Deadline
    ) -> None:
        self._whole, self._request, self._weights = whole, request, weights
        self._width, self._deadline = width, deadline
        A = as_dense(whole.matrix)
        self._is_complex = A.dtype.kind == "c"
        A = np.block([[A.real, -A.imag], [A.imag, A.real]]) if self._is_complex else A
        self._A = np.asfortranarray(A, float)

    def __iter__(self) -> Iterator[_SolvedGroup]:
        if not _is_moderate(self._A.reshape(1, -1)):
            return
        for first in range(0, self._request.count, self._width):
            self._deadline.check()
            yield self._solved(slice(first, min(first + self._width, self._request.count)))

    def _solved(self, columns: slice) -> _SolvedGroup:
        whole, request, A = self._whole, self._request, self._A
        b = whole.right_hand_sides(request.b[columns])
        scales, roots = np.ones(b.shape), np.sqrt(self._weights[columns])
        roots = roots.repeat(whole.rows_per_equation, axis=1)
        scales[:, : roots.shape[1]] = roots
        if self._is_complex:
            b, scales = np.hstack([b.real, b.imag]), np.hstack([scales, scales])
        b = np.ascontiguousarray(b, float)
        # The kernel fills each row of `figures` with the rank, the least ‖r‖ and the last pivot.
        x, figures = np.empty((len(b), A.shape[1])), np.empty((len(b), 3))
        whole.backend.solve_weighted_batch(A.T, scales, b, rounding_cutoff(whole), x, figures)
        x = x.astype(np.finfo(whole.dtype).dtype, copy=False)
        # Recompute the residual from x as it is returned, and compare it with the kernel's least
        # ‖r‖. Moving to the minimum-norm solution, or rounding x, can spoil the fit. Such a
        # right-hand side fails here, and gets a solve of its own.
        r = (b - stepwise.product(A, x.T.astype(float), self._deadline).T) * scales
        objective, size = np.linalg.norm(r, axis=1), np.linalg.norm(b * scales, axis=1)
        tolerance = np.maximum(request.rtol * size, request.atol)
        fits = objective <= tolerance
        allowed_fraction = np.minimum(100 * tolerance / np.where(size > 0, size, 1), 1e-6)
        rounding = 100 * whole.epsilon * size * fits
        has_passed = objective <= (1 + allowed_fraction) * figures[:, 1] + rounding
        has_passed &= _is_moderate(b) & _is_moderate(scales)
        if self._is_complex:
            x = x[:, : whole.n] + 1j * x[:, whole.n :]
        if request.has_bounds:  # an unbounded solution within the bounds is the bounded one too
            lower, upper = rows_of(request.lower, columns), rows_of(request.upper, columns)
            has_passed &= ((lower <= x) & (x <= upper)).all(axis=1)
        ranks, numbers = figures[:, 0] // (1 + self._is_complex), np.arange(request.count)[columns]
        fits |= whole.is_damped
        return _SolvedGroup(numbers, x, objective, has_passed, fits, ranks, figures[:, 2], whole)


def _is_moderate(rows: Array) -> Array:
    """Return, for each row, whether all its nonzero entries are safe to square."""
    sizes = np.abs(rows)
    return ((sizes < _MOST_MAGNITUDE) & ((sizes > _LEAST_MAGNITUDE) | (sizes == 0))).all(axis=1)
