"""Cholesky factors in single precision, of a dense A or of a sample of its rows.

They take half the time of one in double precision, and resolve condition numbers up to a few
hundred. That of A is then a preconditioner that gains several digits with each step. That of a
sample S shows cheaply how well-conditioned A is, and it proves answers too, as AᴴA is at least SᴴS.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .cholesky import unit_diagonal
from .costs import COPY, IMPOSSIBLE, OVERHEAD, Cost, factor_dtype, flop_seconds
from .gram import gram_cost, gram_matrix
from .row_side import densified
from .stepwise.products import add_gram
from .triangular import Triangular, weakest_of

_EPSILON = float(np.finfo(np.float32).eps)
# Squares of single-precision entries lose digits when the squared column norms come near 1e-38.
_LEAST_WEIGHT = 1e-25
# Along its weakest direction, the factor must agree with the matrix to within this share.
_MISMATCH, _SLACK = 0.3, 2.0
# With twice as many rows as columns, a sample's least singular value is about 0.3 of A's, on unit
# columns. It is taken only if A has this many times as many rows, since it is extra work.
_ROWS_PER_UNKNOWN, _EXTRA_ROWS, _ROWS_PER_SAMPLED = 2, 64, 5


def _single(problem: Problem) -> np.dtype:
    return np.dtype(np.complex64 if problem.dtype.kind == "c" else np.float32)


def _factor_cost(problem: Problem) -> Cost:
    n = problem.n
    seconds = OVERHEAD + flop_seconds(problem) * n**3 / 4 + 3 * COPY * n * n
    return Cost(seconds, 2 * factor_dtype(problem).itemsize * n * n)


def single_cholesky_cost(problem: Problem) -> Cost:
    gram, factor = gram_cost(problem, single=True), _factor_cost(problem)
    return Cost(gram.seconds + factor.seconds, gram.memory + factor.memory)


def single_cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    def stretch(vector: Array) -> float:
        vector, image = vector.astype(problem.dtype), np.empty(problem.m, problem.dtype)
        problem.group.share(vector)
        problem.matrix.kernel.residual(vector, None, image)
        return math.hypot(problem.norm(image, over_rows=True), problem.damp * problem.norm(vector))

    gram = gram_matrix(problem, deadline, single=True)
    found = problem.group.from_leader(lambda: _factor(problem, gram, problem.damp, deadline))
    return _if_faithful(found, stretch)


def _sample_height(problem: Problem) -> int:
    return _ROWS_PER_UNKNOWN * problem.n + _EXTRA_ROWS


def sampled_gram_cost(problem: Problem) -> Cost:
    n, height, matrix = problem.n, _sample_height(problem), problem.matrix
    has_rows_at_hand = matrix.is_stored and not matrix.has_dear_passes
    if matrix.is_sparse or not has_rows_at_hand or problem.total_rows < _ROWS_PER_SAMPLED * height:
        return IMPOSSIBLE
    factor = _factor_cost(problem)
    seconds = height * n * (flop_seconds(problem) * n / 2 + 2 * COPY) + factor.seconds
    return Cost(seconds, factor.memory + 3 * problem.dtype.itemsize * height * n)


def sampled_gram(problem: Problem, deadline: Deadline) -> Triangular | None:
    def from_own_rows() -> Triangular | None:
        rows = densified(problem.matrix.some_rows(_sample_height(problem)))
        rows = rows.astype(_single(problem), copy=False)
        gram = np.zeros((problem.n, problem.n), rows.dtype, order="F")
        # The BLAS sees C-ordered rows as their transpose, and conjugating makes that Sᴴ.
        add_gram(gram, 1.0, np.asfortranarray(rows.conj().T), deadline, "N")

        def stretch(vector: Array) -> float:
            image = stepwise.product(rows, vector.astype(rows.dtype), deadline)
            return float(column_norms(image[:, None])[0])

        return _if_faithful(_factor(problem, gram, 0.0, deadline), stretch)

    return problem.group.from_leader(from_own_rows)


def _factor(
    problem: Problem, gram: Array, damp: float, deadline: Deadline
) -> tuple[Triangular, Array] | None:
    """The factor, and the vector in the caller's units that it stretches least, to length 1."""
    weights = gram.diagonal().real.astype(float) + damp**2
    if not (weights.min() > _LEAST_WEIGHT and weights.max() < math.inf):
        return None
    scales = (weights**-0.5).astype(np.float32)
    scaled = unit_diagonal(gram, scales)
    rounding = 2 * _EPSILON * math.sqrt(2 * np.square(column_norms(scaled)).sum())
    if (R := stepwise.cholesky(scaled, deadline)) is None:
        return None
    R = R.astype(factor_dtype(problem), order="F")
    least, weakest = weakest_of(R)
    if not least**2 > rounding:
        return None
    factor = Triangular("cholesky", R, scales.astype(float), slack=_SLACK)
    factor.least_singular_value = least
    return factor, weakest * scales


def _if_faithful(
    found: tuple[Triangular, Array] | None, stretch: Callable[[Array], float]
) -> Triangular | None:
    """Rounding can make a null direction look merely weak. Only the matrix itself can tell."""
    return found[0] if found and abs(stretch(found[1]) - 1) < _MISMATCH else None
