"""Cholesky factors in single precision, of the Gram matrix of a dense A or of a sample of its rows.

They take half the time of a factor in double precision, and resolve condition numbers up to a few
hundred. Neither is exact, but both bound the excess.

- `single_cholesky` factors AᴴA + damp²I. As a preconditioner it gains several digits with each
  step.
- `sampled_gram` factors SᴴS, where S is a sample of about 2n rows. It shows cheaply how
  well-conditioned A is. Its bound holds because AᴴA is at least SᴴS.

A matrix is refused if its squares leave the range of single precision, or if its weakest direction
is lost in rounding. So a rank-deficient matrix is refused, unless damping makes up for it.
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
from .costs import (
    COPY_SECONDS,
    IMPOSSIBLE,
    OVERHEAD_SECONDS,
    Cost,
    factor_dtype,
    flop_seconds,
    single_dtype,
)
from .gram import gram_cost, gram_matrix
from .row_side import densified
from .stepwise.products import add_gram
from .triangular import Triangular, weakest_direction_of

_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

# These four constants trade safety. A looser value risks false proofs, and a stricter one leaves
# more matrices to double precision. tests/engines/least_squares/test_preconditioning.py runs the
# checks on a sample, but no test aims at their limits.
# Squares of single-precision entries lose digits when the squared column norms come near 1e-38.
_LEAST_SQUARED_COLUMN_NORM = 1e-25
# The least eigenvalue must be above this many ε times the Frobenius norm of the Gram matrix.
_ROUNDING_MARGIN = 2
# Along its weakest direction, the factor must agree with the matrix to within this fraction.
_MOST_MISMATCH = 0.3
# The bound for √excess is the estimate times this number, which covers such a mismatch.
_SINGLE_SLACK = 2.0

# The sample has 2n + 64 rows. On unit columns, its least singular value is then about 0.3 of A's. A
# larger sample costs more, and a smaller one makes A look worse conditioned than it is.
_SAMPLED_ROWS_PER_UNKNOWN = 2
_EXTRA_SAMPLED_ROWS = 64
# A sample is extra work, so it is taken only if A has at least this many times as many rows. With a
# larger value, fewer matrices are spared a factor in double precision. The `real` benchmark shows
# all three constants, on the 20000×500 matrices.
_LEAST_ROWS_PER_SAMPLED_ROW = 5


def _factor_cost(problem: Problem) -> Cost:
    """Return the cost of factoring a Gram matrix that has been formed already."""
    n = problem.n
    seconds = OVERHEAD_SECONDS + flop_seconds(problem) * n**3 / 4 + 3 * COPY_SECONDS * n * n
    return Cost(seconds, 2 * factor_dtype(problem).itemsize * n * n)


def single_cholesky_cost(problem: Problem) -> Cost:
    gram, factor = gram_cost(problem, single=True), _factor_cost(problem)
    return Cost(gram.seconds + factor.seconds, gram.memory + factor.memory)


def single_cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    """Return the factor of AᴴA + damp²I, or None if A is refused."""

    def norm_of_image(vector: Array) -> float:
        vector, image = vector.astype(problem.dtype), np.empty(problem.m, problem.dtype)
        problem.group.share(vector)
        problem.matrix.kernel.residual(vector, None, image)
        return math.hypot(problem.norm(image, over_rows=True), problem.damp * problem.norm(vector))

    gram = gram_matrix(problem, deadline, single=True)
    found = problem.group.from_leader(lambda: _factor(problem, gram, problem.damp, deadline))
    return _if_faithful(found, norm_of_image)


def _sample_height(problem: Problem) -> int:
    return _SAMPLED_ROWS_PER_UNKNOWN * problem.n + _EXTRA_SAMPLED_ROWS


def sampled_gram_cost(problem: Problem) -> Cost:
    """Return the cost, or IMPOSSIBLE unless A is dense, very tall, and cheap to take rows from."""
    n, height, matrix = problem.n, _sample_height(problem), problem.matrix
    has_rows_at_hand = matrix.is_stored and not matrix.has_expensive_passes
    if (
        matrix.is_sparse
        or not has_rows_at_hand
        or problem.total_rows < _LEAST_ROWS_PER_SAMPLED_ROW * height
    ):
        return IMPOSSIBLE
    factor = _factor_cost(problem)
    seconds = height * n * (flop_seconds(problem) * n / 2 + 2 * COPY_SECONDS) + factor.seconds
    return Cost(seconds, factor.memory + 3 * problem.dtype.itemsize * height * n)


def sampled_gram(problem: Problem, deadline: Deadline) -> Triangular | None:
    """Return the factor of a sample of the leader's rows, or None if the sample is refused.

    The factor includes no damping.
    """

    def from_own_rows() -> Triangular | None:
        rows = densified(problem.matrix.some_rows(_sample_height(problem)))
        rows = rows.astype(single_dtype(problem), copy=False)
        gram = np.zeros((problem.n, problem.n), rows.dtype, order="F")
        # The BLAS sees C-ordered rows as their transpose, and conjugating makes that Sᴴ.
        add_gram(gram, 1.0, np.asfortranarray(rows.conj().T), deadline, "N")

        def norm_of_image(vector: Array) -> float:
            image = stepwise.product(rows, vector.astype(rows.dtype), deadline)
            return float(column_norms(image[:, None])[0])

        return _if_faithful(_factor(problem, gram, 0.0, deadline), norm_of_image)

    return problem.group.from_leader(from_own_rows)


def _factor(
    problem: Problem, gram: Array, damp: float, deadline: Deadline
) -> tuple[Triangular, Array] | None:
    """Return the factor of gram + damp²I and its weakest direction, or None if it is refused.

    The direction is in the caller's units, and is scaled so that the factor maps it to norm 1.
    """
    weights = gram.diagonal().real.astype(float) + damp**2
    if not (weights.min() > _LEAST_SQUARED_COLUMN_NORM and weights.max() < math.inf):
        return None
    scales = (weights**-0.5).astype(np.float32)
    scaled = unit_diagonal(gram, scales)
    rounding = (
        _ROUNDING_MARGIN * _SINGLE_EPSILON * math.sqrt(2 * np.square(column_norms(scaled)).sum())
    )
    if (R := stepwise.cholesky(scaled, deadline)) is None:
        return None
    R = R.astype(factor_dtype(problem), order="F")
    least, weakest = weakest_direction_of(R)
    if not least**2 > rounding:
        return None
    factor = Triangular("cholesky", R, scales.astype(float), slack=_SINGLE_SLACK)
    factor.least_singular_value = least
    return factor, weakest * scales


def _if_faithful(
    found: tuple[Triangular, Array] | None, norm_of_image: Callable[[Array], float]
) -> Triangular | None:
    """Return the factor of `found` if the matrix agrees with it on its weakest direction.

    Rounding can make a null direction look merely weak, and only the matrix itself can tell.
    `norm_of_image` multiplies a vector by the matrix and returns the norm, which should be near 1.
    """
    return found[0] if found and abs(norm_of_image(found[1]) - 1) < _MOST_MISMATCH else None
