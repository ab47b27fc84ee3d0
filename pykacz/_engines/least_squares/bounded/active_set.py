"""Newton steps by the active-set kernel, which frees or holds one unknown at a time."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...._problem.deadline import Deadline
from ...._problem.factors import stepwise
from ...._problem.factors.costs import COPY, FLOP, OVERHEAD, rounding_cutoff
from ...._problem.factors.triangular import reciprocal_condition
from ...._problem.problem import Problem
from ...._support import Array
from .gram import DenseGram
from .model import Indefinite, Model, Point

_SECONDS_PER_ENTRY, _SLICE_SECONDS, _ENTRIES_IN_A_BLOCK = 5e-10, 0.01, 2**18
# The start takes its columns in turn, so it leaves those that are nearly dependent to the gradient.
_LEAST_FIRST_PIVOT = 1e-4


def change_seconds(problem: Problem, height: int) -> float:
    """To free or hold one unknown, with a matrix of that height."""
    return _SECONDS_PER_ENTRY * height * problem.n + 2 * problem.backend.STEP_OVERHEAD


def qr_seconds(problem: Problem) -> float:
    m, n, side = problem.m, problem.n, min(problem.m, problem.n)
    return OVERHEAD + m * n * (4 * COPY + 12 * FLOP * side) + 20 * FLOP * side * side * n


def _steps(
    problem: Problem,
    deadline: Deadline,
    R: Array,
    rows: tuple[Array, Array, Array, Array],
    least_pivots: tuple[float, float],
) -> Array:
    kernel = problem.backend.ActiveSet(R, *rows, least_pivots)
    while not kernel.advance(1 + int(_SLICE_SECONDS / change_seconds(problem, len(R)))):
        deadline.check()
    return kernel.steps


class CholeskyModel(Model):
    name = "active-set"

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline, self._shift = problem, deadline, -1.0
        self._gram = problem.work.once(DenseGram, lambda: DenseGram(problem, deadline), deadline)
        self.norms = self._gram.norms
        self.step_seconds = problem.n * change_seconds(problem, problem.n) / 2

    def factor(self, shift: float) -> Array:
        if shift != self._shift:
            R = self._gram.factor(self._gram.order, shift, self._deadline)
            self._R, self._shift = np.ascontiguousarray(np.triu(R)), shift
        return self._R

    def least_singular_value(self, shift: float) -> float:
        try:
            return reciprocal_condition(np.asfortranarray(self.factor(shift)))
        except Indefinite:
            return 0.0

    def step(self, point: Point, shift: float) -> Array:
        rows = point.gradient[None], point.lower[None], point.upper[None], np.array([point.noise])
        return self.steps(*rows, shift)[0]

    def steps(
        self, gradients: Array, lower: Array, upper: Array, noise: Array, shift: float
    ) -> Array:
        """`step` for many right-hand sides, with a row for each."""
        R = self.factor(shift)
        targets = linalg.blas.dtrsm(1.0, R.T, gradients.T, lower=True).T
        return _steps(self._problem, self._deadline, R, (targets, lower, upper, noise), (0, 0))


class _Orthogonal(NamedTuple):
    """The unit columns in `order` are the product of `bases` and R, but for rounding."""

    bases: list[stepwise.Reflectors]
    R: Array  # with a row for each direction that rounding does not hide
    order: Array
    norms: Array


class QRModel(Model):
    """It keeps Q, and so has A's own condition number. It also suits a wide A."""

    name, squares_condition = "active-set-qr", False

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline = problem, deadline
        self._factors = problem.work.once(QRModel, lambda: _orthogonal(problem, deadline), deadline)
        height, self.norms = len(self._factors.R), self._factors.norms
        self.step_seconds = height * change_seconds(problem, height)

    def step(self, point: Point, shift: float) -> Array:
        problem, target, (bases, R, order, norms) = self._problem, point.residual, self._factors
        for Q in bases:
            target = Q.apply_adjoint(target, self._deadline)
        target = target[: len(R)]
        if problem.damp or shift:
            damping = (problem.damp / norms[order]) ** 2
            diagonal = np.sqrt(np.maximum(damping + shift, 1e-300))
            R = np.concatenate([R, np.diag(diagonal)])
            target = np.concatenate([target, -damping * point.x[order] / diagonal])
        bounds = point.lower[order][None], point.upper[order][None]
        rows = target[None], *bounds, np.array([point.noise])
        least_pivots = _LEAST_FIRST_PIVOT, _least_pivot(problem)
        step = np.empty(problem.n)
        step[order] = _steps(problem, self._deadline, R, rows, least_pivots)[0]
        return step


def _least_pivot(problem: Problem) -> float:
    """Well below the cutoff, so that what is left out hardly shows in the gradient."""
    return max(rounding_cutoff(problem) / 30, 3 * problem.epsilon)


def _orthogonal(problem: Problem, deadline: Deadline) -> _Orthogonal:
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
    return _Orthogonal(bases, np.ascontiguousarray(R[:rank]), order, norms)
