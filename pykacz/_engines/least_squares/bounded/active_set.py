"""Newton steps by Lawson and Hanson's active-set method.

The kernel minimises ‖c − Rd‖ within bounds, and frees or holds one unknown at a time. The two
models here give it R from a Cholesky factorisation or from a QR factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...._problem.deadline import Deadline
from ...._problem.factors import stepwise
from ...._problem.factors.costs import COPY_SECONDS, FLOP_SECONDS, OVERHEAD_SECONDS, rounding_cutoff
from ...._problem.factors.triangular import least_singular_value_of
from ...._problem.problem import Problem
from ...._support import Array
from .gram import DenseGram
from .model import Indefinite, Linearisation, QuadraticModel

# The cost of freeing or holding an unknown, for each entry of R. A larger value prefers block
# pivoting, and a smaller value this method. The `nonnegative` benchmark runs both.
_SECONDS_PER_ENTRY = 5e-10
# The next two set how often the time limit and Ctrl-C are checked: in the kernel, and while A is
# copied. Larger values react later, and smaller values spend more on Python. No benchmark is aimed
# at them.
_SECONDS_BETWEEN_DEADLINE_CHECKS = 0.01
_ENTRIES_IN_A_BLOCK = 2**18
# tests/engines/least_squares/bounded/test_bounded.py runs the next two.
# The kernel starts by freeing unknowns in order, with no regard to their gradients. It skips one
# whose column is within this distance of the span of the free ones. The gradient can free that one
# later. A smaller value risks a nearly dependent start, and a larger value leaves more work.
_LEAST_FIRST_PIVOT = 1e-4
# Later, a column counts as dependent within the rounding cutoff divided by this. With a smaller
# margin, what is left out would show in the gradient. A larger margin frees dependent columns.
_PIVOT_MARGIN_BELOW_CUTOFF = 30


def change_seconds(problem: Problem, height: int) -> float:
    """The cost of freeing or holding one unknown, if R has `height` rows."""
    return _SECONDS_PER_ENTRY * height * problem.n + 2 * problem.backend.STEP_OVERHEAD


def qr_seconds(problem: Problem) -> float:
    """The cost of the factorisation that `QRModel` makes."""
    m, n, side = problem.m, problem.n, min(problem.m, problem.n)
    return (
        OVERHEAD_SECONDS
        + m * n * (4 * COPY_SECONDS + 12 * FLOP_SECONDS * side)
        + 20 * FLOP_SECONDS * side * side * n
    )


def _run_kernel(
    problem: Problem,
    deadline: Deadline,
    R: Array,
    rows: tuple[Array, Array, Array, Array],
    least_pivots: tuple[float, float],
) -> Array:
    """Returns the steps, with a row for each right-hand side.

    `rows` holds the targets c, the lower and upper bounds, and the noise of the gradients.
    """
    kernel = problem.backend.ActiveSet(R, *rows, least_pivots)
    changes = 1 + int(_SECONDS_BETWEEN_DEADLINE_CHECKS / change_seconds(problem, len(R)))
    while not kernel.advance(changes):
        deadline.check()
    return kernel.steps


class CholeskyModel(QuadraticModel):
    """The active-set method on the Cholesky factor of the dense Gram matrix."""

    name = "active-set"

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline, self._shift = problem, deadline, -1.0
        self._gram = problem.work.once(DenseGram, lambda: DenseGram(problem, deadline), deadline)
        self.norms = self._gram.norms
        self.step_seconds = problem.n * change_seconds(problem, problem.n) / 2

    def factor(self, shift: float) -> Array:
        """The upper triangular R with RᵀR = H + shift·I. The last one is kept."""
        if shift != self._shift:
            R = self._gram.factor(self._gram.order, shift, self._deadline)
            self._R, self._shift = np.ascontiguousarray(np.triu(R)), shift
        return self._R

    def least_singular_value(self, shift: float) -> float:
        try:
            return least_singular_value_of(np.asfortranarray(self.factor(shift)))
        except Indefinite:
            return 0.0

    def step(self, point: Linearisation, shift: float) -> Array:
        rows = point.gradient[None], point.lower[None], point.upper[None], np.array([point.noise])
        return self.steps(*rows, shift)[0]

    def steps(
        self, gradients: Array, lower: Array, upper: Array, noise: Array, shift: float
    ) -> Array:
        """Does `step` for many right-hand sides. Each array has a row for each of them."""
        R = self.factor(shift)
        targets = linalg.blas.dtrsm(1.0, R.T, gradients.T, lower=True).T
        return _run_kernel(self._problem, self._deadline, R, (targets, lower, upper, noise), (0, 0))


class _QRFactors(NamedTuple):
    """A pivoted QR factorisation: the unit columns in `order` are the product of `bases` and R."""

    bases: list[stepwise.Reflectors]
    R: Array  # without the rows that are at the rounding level
    order: Array
    norms: Array


class QRModel(QuadraticModel):
    """The active-set method on a QR factorisation of A.

    It keeps Q, and so does not square the condition number. It also suits a wide A.
    """

    name, squares_condition = "active-set-qr", False

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline = problem, deadline
        self._factors = problem.work.once(QRModel, lambda: _qr_factors(problem, deadline), deadline)
        height, self.norms = len(self._factors.R), self._factors.norms
        self.step_seconds = height * change_seconds(problem, height)

    def step(self, point: Linearisation, shift: float) -> Array:
        problem, target, (bases, R, order, norms) = self._problem, point.residual, self._factors
        for Q in bases:
            target = Q.apply_adjoint(target, self._deadline)
        target = target[: len(R)]
        if problem.damp or shift:  # these become a diagonal block below R
            damping = (problem.damp / norms[order]) ** 2
            diagonal = np.sqrt(np.maximum(damping + shift, 1e-300))
            R = np.concatenate([R, np.diag(diagonal)])
            target = np.concatenate([target, -damping * point.x[order] / diagonal])
        bounds = point.lower[order][None], point.upper[order][None]
        rows = target[None], *bounds, np.array([point.noise])
        least_pivots = _LEAST_FIRST_PIVOT, _least_pivot(problem)
        step = np.empty(problem.n)
        step[order] = _run_kernel(problem, self._deadline, R, rows, least_pivots)[0]
        return step


def _least_pivot(problem: Problem) -> float:
    """The distance from the span of other unit columns within which a column is dependent."""
    return max(rounding_cutoff(problem) / _PIVOT_MARGIN_BELOW_CUTOFF, 3 * problem.epsilon)


def _qr_factors(problem: Problem, deadline: Deadline) -> _QRFactors:
    A, top = np.empty((problem.m, problem.n), order="F"), 0
    problem.matrix.list_entries(deadline)
    for block in problem.matrix.blocks(1 + _ENTRIES_IN_A_BLOCK // problem.n):
        deadline.check()
        A[top : top + block.shape[0]] = block if isinstance(block, np.ndarray) else block.toarray()
        top += block.shape[0]
    norms = np.sqrt(np.einsum("ij,ij->j", A, A) + problem.damp**2)
    norms[norms == 0] = 1
    A /= norms
    bases = []
    if problem.m > 2 * problem.n:  # pivoting is slow, so a tall matrix is made square without it
        bases.append(stepwise.qr(A, deadline))
        A = bases[0].R
    bases.append(stepwise.qr(A, deadline, pivoting=True))
    R, order = bases[-1].R, bases[-1].order
    del bases[-1].R  # only the C-ordered copy below is kept
    least = _least_pivot(problem) * max(linalg.norm(R[0], check_finite=False), 1)
    rank = max(np.count_nonzero(np.abs(R.diagonal()) > least), 1)
    return _QRFactors(bases, np.ascontiguousarray(R[:rank]), order, norms)
