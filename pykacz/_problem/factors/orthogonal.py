"""The R of a QR factorisation of A, or of a random sketch of A.

RᴴR is the Gram matrix, but R is found without squaring the condition number. So this factor
resolves every direction above the cutoff, and serves where the Cholesky factor is refused. It takes
one of three forms:

- If A fits into one block of rows and has no damping, Q is kept too. Steps then come from the
  residual; see `WithReflectors`.
- A taller A is reduced a block at a time, and only R is kept.
- Where that would cost more, or where several processes hold the rows, a sketch SA is factored. S
  is a sparse matrix of random signs with about 6n rows, and ‖SAx‖ is close to ‖Ax‖ for every x.
  This factor is not exact: it preconditions conjugate gradients.

`reveal_rank` then finds the rank and the null space. Every form bounds the excess. A is refused
only if a column norm is not finite.
"""

import math

import numpy as np
from scipy import sparse

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .base import inverse_or_zero
from .costs import COPY_SECONDS, OVERHEAD_SECONDS, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .row_side import densified
from .triangular import Triangular, WithReflectors, least_singular_value_of, null_vectors_of

# No benchmark is aimed at this factor. tests/engines/least_squares/test_preconditioning.py covers
# the sketch, and tests/driver/stopping/test_verdicts.py covers the search for the rank.

# The sketch has 6n + 50 rows, and each row of A is added to 8 of them. It then changes no ‖Ax‖ by
# more than about 40%, and conjugate gradients gain a digit in under three iterations. Larger values
# make the sketch more expensive, and smaller ones need more iterations.
_SKETCH_ROWS_PER_UNKNOWN = 6
_SKETCH_EXTRA_ROWS = 50
_SKETCH_ENTRIES_PER_ROW = 8
# The proof allows ‖SAx‖ to be this many times ‖Ax‖. A larger value would make true proofs fail, and
# a smaller one would risk false proofs.
_SKETCH_SLACK = 2.0

# The model of the time. Larger figures for the sketch favour a full QR, and the reverse.
_SKETCH_PASSES = 40  # that conjugate gradients take with the sketch's factor
_SECONDS_PER_SKETCHED_ENTRY = 5e-10  # for adding an entry of a dense A to one row of the sketch
_SPARSE_SKETCH_SLOWDOWN = 10  # an entry of a sparse A takes this many times as long
_COPIES_PER_RANDOM_SIGN = 10  # drawing an entry of S takes as long as copying this many numbers
_QR_SLOWDOWN = 2  # QR runs at half the speed of a matrix product

# A is read in blocks of at least this many entries. Larger blocks take more memory. Smaller ones
# need more calls, and let fewer matrices keep their Q.
_LEAST_ENTRIES_IN_A_BLOCK = 2**18
# Blocks of a sparse A are taller for the sketch, by 1/density. The density counts as at least this,
# which limits the height of a block and so the memory of its random signs.
_LEAST_DENSITY = 1e-2

# Pivoting is skipped if the least singular value is this many times above cutoff·√n, where √n
# bounds the largest one. A larger value pivots needlessly, and a smaller one may miss a null space.
_FULL_RANK_MARGIN = 4
# If the first dropped pivot is at most this fraction of the last kept one, leaving out the dropped
# columns changes no fit. A larger value risks the fit, and a smaller one more often pays for
# `_along_strong_directions`.
_PIVOT_RATIO_OF_A_CLEAR_GAP = 1e-4


def _sketch_height(problem: Problem) -> int:
    return _SKETCH_ROWS_PER_UNKNOWN * problem.n + _SKETCH_EXTRA_ROWS


def _block_height(problem: Problem) -> int:
    return max(_sketch_height(problem), _LEAST_ENTRIES_IN_A_BLOCK // problem.n)


def _qr_seconds(problem: Problem, rows: int) -> float:
    n = problem.n
    return rows * n * (4 * COPY_SECONDS + _QR_SLOWDOWN * flop_seconds(problem) * 2 * min(rows, n))


def _sketch_seconds(problem: Problem) -> float:
    """Return the estimated seconds for making the sketch, factoring it, and iterating with it."""
    drawing = _SKETCH_ENTRIES_PER_ROW * problem.total_rows * _COPIES_PER_RANDOM_SIGN * COPY_SECONDS
    sketching = _SECONDS_PER_SKETCHED_ENTRY * _SKETCH_ENTRIES_PER_ROW * problem.total_entries
    if problem.total_entries < problem.total_rows * problem.n:
        sketching *= _SPARSE_SKETCH_SLOWDOWN
    solving = _qr_seconds(problem, _sketch_height(problem)) + _SKETCH_PASSES * problem.pass_seconds
    return 3 * OVERHEAD_SECONDS + (drawing + sketching) / problem.group.size + solving


def _should_sketch(problem: Problem) -> bool:
    """Return whether to factor a sketch in place of A.

    If several processes hold the rows, a sketch is always taken, because it is a sum over the rows.
    """
    is_cheaper = _sketch_seconds(problem) < _qr_seconds(problem, problem.total_rows)
    return is_cheaper or not problem.holds_all_rows


def orthogonal_cost(problem: Problem, may_sketch: bool = True) -> Cost:
    n, rows = problem.n, problem.total_rows
    sketches = may_sketch and _should_sketch(problem)
    seconds = _sketch_seconds(problem) if sketches else _qr_seconds(problem, rows)
    most_rows = max(rows, problem.group.size * _SKETCH_ROWS_PER_UNKNOWN * n)
    height = min(_block_height(problem), most_rows)
    memory = factor_dtype(problem).itemsize * n * (3 * height + 5 * n)
    return Cost(OVERHEAD_SECONDS + seconds + _qr_seconds(problem, n), memory)


def orthogonal(problem: Problem, deadline: Deadline, may_sketch: bool = True) -> Triangular | None:
    """Return the factor, or None if A is refused."""
    if may_sketch and _should_sketch(problem):
        sketch = _sketch(problem, deadline)
        return problem.group.from_leader(
            lambda: reveal_rank(problem, _stacked_qr(problem, [sketch], deadline).R, True, deadline)
        )
    R, height = np.zeros((0, problem.n)), _block_height(problem)
    for block in problem.matrix.blocks(height):
        if problem.m > height:  # Q would be as large as A, so only R is kept
            R = _stacked_qr(problem, [R, densified(block)], deadline).R
        else:
            R = np.concatenate([R, densified(block)])
    if problem.m > height:
        return reveal_rank(problem, R, False, deadline)
    reflectors = _stacked_qr(problem, [R], deadline)
    return reveal_rank(problem, reflectors.R, False, deadline, reflectors)


def _sketch(problem: Problem, deadline: Deadline) -> Array:
    """Return SA, summed over the processes. Each block of A meets its own columns of S."""
    height, matrix = _sketch_height(problem), problem.matrix
    sketch = np.zeros((height, problem.n), factor_dtype(problem))
    rng = np.random.default_rng(problem.group.rank)  # fixed, so that a solve can be repeated
    density = max(matrix.entries / max(matrix.m * problem.n, 1), _LEAST_DENSITY)
    for block in matrix.blocks(int(_block_height(problem) / density)):
        deadline.check()
        count = _SKETCH_ENTRIES_PER_ROW * block.shape[0]
        signs = (rng.integers(2, size=count) - 0.5) * 2 / _SKETCH_ENTRIES_PER_ROW**0.5
        places = rng.integers(height, size=count), np.arange(0, count + 1, _SKETCH_ENTRIES_PER_ROW)
        mixer = sparse.csc_array((signs, *places), (height, block.shape[0]))
        sketch += densified(mixer.tocsr() @ block)
    problem.group.add(sketch)
    return sketch


def _stacked_qr(problem: Problem, blocks: list[Array], deadline: Deadline) -> stepwise.Reflectors:
    """Return the QR factorisation of the blocks, stacked on top of each other."""
    stacked = np.empty((sum(map(len, blocks)), problem.n), factor_dtype(problem), order="F")
    np.concatenate(blocks, out=stacked)
    deadline.check()
    return stepwise.qr(stacked, deadline)


def _along_strong_directions(
    R: Array, rank: int, deadline: Deadline
) -> tuple[Array, stepwise.Reflectors]:
    """Return an orthonormal basis V for the first `rank` rows of R, and the QR factors of RV.

    R is a pivoted factor, and the strong directions are its first `rank` right singular vectors.
    Let q be the ratio of the first dropped singular value to the last kept one. Keeping the first
    `rank` columns misses the strong directions by about q. The basis V misses them by only q².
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
    """Return the `Triangular` for the R of an unpivoted QR factorisation, with its null space.

    The damping is stacked below R, and R is scaled to unit columns. If R is then far from singular,
    it is the factor. Otherwise R is factored again with pivoting, and the pivots at or below the
    cutoff give the null space.

    If `Q` is given and the problem has no damping, the factor keeps Q and is of the class
    `kind_with_Q`. Returns None if a column norm is not finite.
    """
    name, slack = ("sketch", _SKETCH_SLACK) if is_sketch else ("qr", 1.0)
    n, cutoff = problem.n, rounding_cutoff(problem)
    if problem.damp:
        R, Q = _stacked_qr(problem, [R, problem.damp * np.eye(n)], deadline).R, None
    norms = column_norms(R)
    if not norms.sum() < math.inf:
        return None
    scales = inverse_or_zero(norms)
    R, reflectors = np.multiply(R, scales, order="F"), [Q] if Q else []
    kind = kind_with_Q if Q else Triangular
    if len(R) == n and least_singular_value_of(R) > _FULL_RANK_MARGIN * cutoff * n**0.5:
        factor = kind(name, R, scales, None, slack)
    else:
        reflectors.append(pivoted := stepwise.qr(R, deadline, pivoting=True))
        R, order = pivoted.R, pivoted.order
        # The norm of the first row is a lower bound for the largest singular value.
        least = cutoff * float(column_norms(R[:1].T)[0])
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > least))
        if 0 < rank < len(R) and abs(R[rank, rank]) > _PIVOT_RATIO_OF_A_CLEAR_GAP * abs(
            R[rank - 1, rank - 1]
        ):
            rotation, turned = _along_strong_directions(R, rank, deadline)
            factor = kind(name, turned.R, scales, order, slack)
            factor.rotation = rotation
            reflectors.append(turned)
        else:
            factor = kind(name, R[:rank, :rank], scales, order[:rank], slack)
        null_vectors = null_vectors_of(R, order, rank, scales, cutoff / n, deadline)
        factor.set_null_space(null_vectors, cutoff, deadline)
    if isinstance(factor, WithReflectors):
        factor.reflectors = reflectors
    return factor
