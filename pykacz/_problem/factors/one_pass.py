"""The QR factorisation of [A b], which gives x from a single pass over A.

This factor is for an A that is expensive to read, such as one in a chunked store. The pass reduces
Ax ≈ b to an equivalent n×n problem Rx ≈ c; see `reduction`. Then R, with any damping stacked below
it, is factored like a small A, which finds the rank; see `orthogonal.reveal_rank`.

The factor bounds the excess from a gradient, as any `Triangular` does. A is refused only if the
reduction, or a column norm, is not finite.
"""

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
from .base import NO_DEADLINE
from .costs import COPY_SECONDS, OVERHEAD_SECONDS, Cost, factor_dtype, flop_seconds
from .orthogonal import reveal_rank
from .reduction import Reduction
from .triangular import Triangular, WithReflectors
from .variants import with_damp

# The model of the memory. Larger figures rule out a factor that would fit into `max_memory`, and
# smaller ones let a solve exceed it. tests/data/test_stores.py runs this factor.
_SQUARE_ARRAYS_AT_ONCE = 10  # n×n arrays that are alive while the rank is found
_SLAB_BYTES = 2**20  # for the rows that `Reduction.with_rows` works on
# Rows that are not in a store, such as a penalty's, are listed in blocks of about this many
# entries. Larger blocks take more memory, and smaller ones copy R more often. No benchmark shows
# it.
_ENTRIES_IN_A_LISTED_BLOCK = 2**17


class WithSolution(WithReflectors):
    """A factor that can solve for the b it was made with, and needs no further pass to do so.

    Its reflectors belong to the reduced problem and not to A, so they cannot be applied to a
    residual of A. For any other b it therefore works from the gradient, like a plain `Triangular`.
    """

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
        r = c - stepwise.product(R, columns, NO_DEADLINE)
        if damp := system.problem.damp:
            r = np.concatenate([r, -damp * columns])
        return (
            (columns + self._backward(self._coordinates_in_range(r)))
            .reshape(x.shape)
            .astype(x.dtype)
        )


def one_pass_cost(problem: Problem) -> Cost:
    """Return the cost, the pass over A included. QR runs at half the speed of a matrix product."""
    m, n = problem.total_rows, problem.n
    seconds = (m + 2 * n) * n * (COPY_SECONDS + 4 * flop_seconds(problem) * n)
    memory = _SQUARE_ARRAYS_AT_ONCE * factor_dtype(problem).itemsize * n * n + _SLAB_BYTES
    return Cost(
        OVERHEAD_SECONDS + problem.pass_seconds + seconds, memory + problem.matrix.listing.memory
    )


def one_pass(problem: Problem, deadline: Deadline, b: Array | None = None) -> Triangular | None:
    """Return the factor, or None if A is refused. `b` may have several columns, or be absent."""
    b = np.zeros((problem.m, 0), problem.dtype) if b is None else b.reshape(len(b), -1)
    reduction = _reduce_all_rows(problem, b, deadline)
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


def _reduce_all_rows(problem: Problem, b: Array, deadline: Deadline) -> Reduction:
    """Return the reduction of all rows of [A b].

    A store's rows are reduced where they live, which may be in other processes. The rows of a
    penalty are reduced in this process.
    """
    own, others = problem.chunked_parts()
    reduction, top = Reduction.empty(problem.n, b.shape[1]), 0
    if isinstance(own, ChunkedMatrix):
        # A clock means nothing in another process, so tasks that leave this one get no deadline.
        step = functools.partial(_add_block, NO_DEADLINE if own.store.is_remote else deadline)
        reduction, top = own.fold(step, Reduction.merged, [b[: own.m]], deadline)[0], own.m
    height = max(problem.n, _ENTRIES_IN_A_LISTED_BLOCK // problem.n)
    for block in others.blocks(height) if others else ():
        part = b[top : (top := top + block.shape[0])]
        reduction = reduction.with_rows(block, part, None, deadline)
    return reduction


def _add_block(
    deadline: Deadline, earlier: Reduction | None, block: Any, b: Array
) -> tuple[Reduction, None]:
    """Return `earlier` with one more block of rows, in the form that `ChunkedMatrix.fold` takes."""
    earlier = earlier or Reduction.empty(block.shape[1], b.shape[1])
    return earlier.with_rows(block, b, None, deadline), None
