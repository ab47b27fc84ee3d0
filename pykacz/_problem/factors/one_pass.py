"""The QR factorisation of [A b], which gives x from a single pass over A."""

import functools
import math
from typing import Any

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..chunked_matrix import ChunkedMatrix
from ..deadline import Deadline
from ..problem import Problem
from ..system import System
from . import stepwise
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds
from .orthogonal import reveal_rank
from .reduction import NO_LIMIT, Reduction
from .triangular import Triangular, WithReflectors
from .variants import with_damp

# The n × n arrays that are alive at once while the rank is found, and the bytes for slabs of rows.
_SQUARES, _SLAB_BYTES = 10, 2**20


class WithSolution(WithReflectors):
    """It knows the solution for the b that it was made with. For any other b it is only an R."""

    needs_gradient = True
    b: Array
    reduction: Reduction

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self.solve(gradient)

    def excess_in(self, r: Array) -> Any:
        return math.inf

    def known_solution(self, system: System, x: Array) -> Array | None:
        if not np.array_equal(system.b.reshape(len(system.b), -1), self.b):
            return None
        (R, c, _), columns = self.reduction, x.reshape(len(x), -1).astype(self.reduction.R.dtype)
        r = c - stepwise.product(R, columns, NO_LIMIT)
        if damp := system.problem.damp:
            r = np.concatenate([r, -damp * columns])
        return (columns + self._backward(self._in_range(r))).reshape(x.shape).astype(x.dtype)


def one_pass_cost(problem: Problem) -> Cost:
    """It includes the pass. QR runs at half the speed of a product."""
    m, n = problem.total_rows, problem.n
    seconds = (m + 2 * n) * n * (COPY + 4 * flop_seconds(problem) * n)
    memory = _SQUARES * factor_dtype(problem).itemsize * n * n + _SLAB_BYTES
    return Cost(OVERHEAD + problem.pass_seconds + seconds, memory + problem.matrix.listing.memory)


def one_pass(problem: Problem, deadline: Deadline, b: Array | None = None) -> Triangular | None:
    b = np.zeros((problem.m, 0), problem.dtype) if b is None else b.reshape(len(b), -1)
    reduction = _reduced(problem, b, deadline)
    if not reduction.is_finite:
        return None
    R = reduction.R.astype(factor_dtype(problem), copy=False)
    rows = np.concatenate([R, problem.damp * np.eye(problem.n)]) if problem.damp else R
    problem.note_column_norms(column_norms(rows))
    Q = stepwise.qr(np.array(rows, order="F"), deadline)
    factor = reveal_rank(with_damp(problem, 0.0), Q.R, False, deadline, Q, WithSolution)
    if isinstance(factor, WithSolution):
        factor.b, factor.reduction = b, reduction
    return factor


def _reduced(problem: Problem, b: Array, deadline: Deadline) -> Reduction:
    """A store's rows are reduced where they live, and those of a penalty in this process."""
    own, others = problem.chunked_parts()
    reduction, top = Reduction.empty(problem.n, b.shape[1]), 0
    if isinstance(own, ChunkedMatrix):
        # A clock means nothing in another process, so tasks that leave this one get no deadline.
        step = functools.partial(_add_block, NO_LIMIT if own.store.is_remote else deadline)
        reduction, top = own.fold(step, Reduction.merged, [b[: own.m]], deadline)[0], own.m
    for block in others.blocks(max(problem.n, 2**17 // problem.n)) if others else ():
        part = b[top : (top := top + block.shape[0])]
        reduction = reduction.with_rows(block, part, None, deadline)
    return reduction


def _add_block(
    deadline: Deadline, earlier: Reduction | None, block: Any, b: Array
) -> tuple[Reduction, None]:
    earlier = earlier or Reduction.empty(block.shape[1], b.shape[1])
    return earlier.with_rows(block, b, None, deadline), None
