"""The R of a QR factorisation of A, or of a sketch of A. Neither squares the condition number."""

import numpy as np
from scipy import linalg, sparse

from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from .base import inverse_or_zero
from .cholesky import densified
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .triangular import Triangular, dependencies, orthonormal, reciprocal_condition

# A sparse sign sketch with this many rows for each unknown, and entries in each column, changes no
# length by more than about 40%. Conjugate gradients then gain a digit in under three iterations.
_SKETCH_ROWS_PER_UNKNOWN, _SKETCH_ENTRIES, _SKETCH_SLACK, _SKETCH_PASSES = 6, 8, 2.0, 40
_SECONDS_PER_SKETCHED_ENTRY = 5e-10
# QR runs at half the speed of a product. A block has at least this many entries.
_QR_SLOWDOWN, _LEAST_BLOCK = 2, 2**18
# geqrt is the faster routine, but SciPy holds the GIL for it.
_LONGEST_WITH_THE_GIL = 0.25


def _height(problem: Problem) -> int:
    return _SKETCH_ROWS_PER_UNKNOWN * problem.n + 50


def _qr_seconds(problem: Problem, rows: int) -> float:
    n = problem.n
    return rows * n * (4 * COPY + _QR_SLOWDOWN * flop_seconds(problem) * 2 * min(rows, n))


def _sketch_seconds(problem: Problem) -> float:
    drawing = _SKETCH_ENTRIES * problem.total_rows * 10 * COPY
    sketching = _SECONDS_PER_SKETCHED_ENTRY * _SKETCH_ENTRIES * problem.total_entries
    if problem.total_entries < problem.total_rows * problem.n:
        sketching *= 10
    solving = _qr_seconds(problem, _height(problem)) + _SKETCH_PASSES * problem.pass_seconds
    return 3 * OVERHEAD + (drawing + sketching) / problem.group.size + solving


def _sketches(problem: Problem) -> bool:
    """A sketch is a sum over the rows, so it also serves where several processes hold them."""
    is_cheaper = _sketch_seconds(problem) < _qr_seconds(problem, problem.total_rows)
    return is_cheaper or not problem.holds_all_rows


def orthogonal_cost(problem: Problem, may_sketch: bool = True) -> Cost:
    n, rows = problem.n, problem.total_rows
    sketches = may_sketch and _sketches(problem)
    seconds = _sketch_seconds(problem) if sketches else _qr_seconds(problem, rows)
    height = min(max(_height(problem), _LEAST_BLOCK // n), max(rows, problem.group.size * 6 * n))
    memory = factor_dtype(problem).itemsize * n * (3 * height + 5 * n)
    return Cost(OVERHEAD + seconds + _qr_seconds(problem, n), memory)


def orthogonal(problem: Problem, deadline: Deadline, may_sketch: bool = True) -> Triangular | None:
    if may_sketch and _sketches(problem):
        sketch = _sketch(problem, deadline)
        return problem.group.from_leader(
            lambda: _reveal_rank(problem, _reduced(problem, [sketch], deadline), True, deadline)
        )
    R = np.zeros((0, problem.n), factor_dtype(problem))
    for block in problem.matrix.blocks(max(_height(problem), _LEAST_BLOCK // problem.n)):
        R = _reduced(problem, [R, densified(block)], deadline)
    return _reveal_rank(problem, R, False, deadline)


def _sketch(problem: Problem, deadline: Deadline) -> Array:
    height, matrix = _height(problem), problem.matrix
    sketch = np.zeros((height, problem.n), factor_dtype(problem))
    rng = np.random.default_rng(problem.group.rank)  # fixed, so that a solve can be repeated
    filling = max(matrix.entries / max(matrix.m * problem.n, 1), 1e-2)
    for block in matrix.blocks(int(max(height, _LEAST_BLOCK // problem.n) / filling)):
        deadline.check()
        count = _SKETCH_ENTRIES * block.shape[0]
        signs = (rng.integers(2, size=count) - 0.5) * 2 / _SKETCH_ENTRIES**0.5
        places = rng.integers(height, size=count), np.arange(0, count + 1, _SKETCH_ENTRIES)
        mixer = sparse.csc_array((signs, *places), (height, block.shape[0]))
        sketch += densified(mixer.tocsr() @ block)
    problem.group.add(sketch)
    return sketch


def _reduced(problem: Problem, blocks: list[Array], deadline: Deadline) -> Array:
    """The R of the blocks, stacked."""
    stacked = np.empty((sum(map(len, blocks)), problem.n), factor_dtype(problem), order="F")
    np.concatenate(blocks, out=stacked)
    seconds = _qr_seconds(problem, len(stacked))
    if seconds < _LONGEST_WITH_THE_GIL and stacked.size:
        deadline.check()
        geqrt = linalg.get_lapack_funcs("geqrt", (stacked,))
        return np.triu(geqrt(min(32, *stacked.shape), stacked, overwrite_a=True)[0][: problem.n])
    return deadline.wait_for(
        lambda: linalg.qr(stacked, overwrite_a=True, mode="raw", check_finite=False)[1], seconds
    )


def _reveal_rank(
    problem: Problem, R: Array, is_sketch: bool, deadline: Deadline
) -> Triangular | None:
    name, slack = ("sketch", _SKETCH_SLACK) if is_sketch else ("qr", 1.0)
    n, cutoff = problem.n, rounding_cutoff(problem)
    if problem.damp:
        R = _reduced(problem, [R, problem.damp * np.eye(n)], deadline)
    if not np.isfinite(R).all():
        return None
    scales = inverse_or_zero(linalg.norm(R, axis=0, check_finite=False))
    R = np.multiply(R, scales, order="F")
    if len(R) == n and reciprocal_condition(R) > 4 * cutoff * n**0.5:
        return Triangular(name, R, scales, np.arange(n), slack)
    R, order = deadline.wait_for(
        lambda: linalg.qr(R, overwrite_a=True, mode="r", pivoting=True, check_finite=False),
        4 * _qr_seconds(problem, n),
    )
    # The norm of the first row is a lower bound for the largest singular value.
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > cutoff * linalg.norm(R[:1])))
    factor = Triangular(name, R[:rank, :rank], scales, order[:rank], slack)
    return factor.with_null_space(orthonormal(dependencies(R, order, rank, scales, cutoff / n)))
