"""The R of a QR factorisation of A, or of a sketch of A. Neither squares the condition number."""

import math

import numpy as np
from scipy import sparse

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .base import inverse_or_zero
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .row_side import densified
from .triangular import Triangular, WithReflectors, dependencies, reciprocal_condition

# A sparse sign sketch with this many rows for each unknown, and entries in each column, changes no
# length by more than about 40%. Conjugate gradients then gain a digit in under three iterations.
_SKETCH_ROWS_PER_UNKNOWN, _SKETCH_ENTRIES, _SKETCH_SLACK, _SKETCH_PASSES = 6, 8, 2.0, 40
_SECONDS_PER_SKETCHED_ENTRY = 5e-10
# QR runs at half the speed of a product. A block has at least this many entries.
_QR_SLOWDOWN, _LEAST_BLOCK = 2, 2**18
# If the first pivot that is dropped is below this share of the one before, it changes no fit.
_WIDE_GAP = 1e-4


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
            lambda: reveal_rank(problem, _reduced(problem, [sketch], deadline).R, True, deadline)
        )
    R, height = np.zeros((0, problem.n)), max(_height(problem), _LEAST_BLOCK // problem.n)
    for block in problem.matrix.blocks(height):
        if problem.m > height:  # Q would be as large as A, so only R is kept
            R = _reduced(problem, [R, densified(block)], deadline).R
        else:
            R = np.concatenate([R, densified(block)])
    if problem.m > height:
        return reveal_rank(problem, R, False, deadline)
    reflectors = _reduced(problem, [R], deadline)
    return reveal_rank(problem, reflectors.R, False, deadline, reflectors)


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


def _reduced(problem: Problem, blocks: list[Array], deadline: Deadline) -> stepwise.Reflectors:
    """The QR factorisation of the blocks, stacked."""
    stacked = np.empty((sum(map(len, blocks)), problem.n), factor_dtype(problem), order="F")
    np.concatenate(blocks, out=stacked)
    deadline.check()
    return stepwise.qr(stacked, deadline)


def _along_strong_directions(
    R: Array, rank: int, deadline: Deadline
) -> tuple[Array, stepwise.Reflectors]:
    """An orthonormal basis for the first `rank` rows of R, and the QR factors of R times it.

    The first `rank` columns miss the directions that count by about the ratio of the singular
    values on either side of the cut. This basis misses them only by the square of that ratio.
    """
    rows = stepwise.qr(np.array(R[:rank].conj().T, order="F"), deadline)
    rotation = rows.apply(np.eye(rank, dtype=R.dtype), deadline)
    return rotation, stepwise.qr(stepwise.product(R, rotation, deadline), deadline)


def reveal_rank(
    problem: Problem,
    R: Array,
    is_sketch: bool,
    deadline: Deadline,
    Q: stepwise.Reflectors | None = None,
    kind_with_Q: type[WithReflectors] = WithReflectors,
) -> Triangular | None:
    name, slack = ("sketch", _SKETCH_SLACK) if is_sketch else ("qr", 1.0)
    n, cutoff = problem.n, rounding_cutoff(problem)
    if problem.damp:
        R, Q = _reduced(problem, [R, problem.damp * np.eye(n)], deadline).R, None
    norms = column_norms(R)
    if not norms.sum() < math.inf:
        return None
    scales = inverse_or_zero(norms)
    R, reflectors = np.multiply(R, scales, order="F"), [Q] if Q else []
    kind = kind_with_Q if Q else Triangular
    if len(R) == n and reciprocal_condition(R) > 4 * cutoff * n**0.5:
        factor = kind(name, R, scales, None, slack)
    else:
        reflectors.append(pivoted := stepwise.qr(R, deadline, pivoting=True))
        R, order = pivoted.R, pivoted.order
        # The norm of the first row is a lower bound for the largest singular value.
        least = cutoff * float(column_norms(R[:1].T)[0])
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > least))
        if 0 < rank < len(R) and abs(R[rank, rank]) > _WIDE_GAP * abs(R[rank - 1, rank - 1]):
            rotation, turned = _along_strong_directions(R, rank, deadline)
            factor = kind(name, turned.R, scales, order, slack)
            factor.rotation = rotation
            reflectors.append(turned)
        else:
            factor = kind(name, R[:rank, :rank], scales, order[:rank], slack)
        null_vectors = dependencies(R, order, rank, scales, cutoff / n, deadline)
        factor.set_null_space(null_vectors, cutoff, deadline)
    if isinstance(factor, WithReflectors):
        factor.reflectors = reflectors
    return factor
