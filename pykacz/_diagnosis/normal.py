"""Solves with the Gram matrix G = AᴴA of a large matrix on unit columns.

They are by conjugate gradients, preconditioned by an exact factor if one is affordable.
"""

import math

import numpy as np

from .._model.products import adjoint_times, safe_norms, times, wide_dtype
from .._problem.deadline import Deadline
from .._problem.factors import recipes
from .._problem.factors.base import Factor
from .._problem.factors.row_side import RowSide
from .._problem.problem import Problem
from .._support import Array
from .unit_columns import UnitColumnMatrix

# tests/judging/test_diagnosis.py covers the solves. No benchmark runs a diagnosis.

# A factor is made only if it takes at most this many estimated seconds. A larger limit would wait
# longer for one. A smaller one would leave more problems to plain conjugate gradients, which can
# only estimate the rank, and may fail.
_MOST_FACTOR_SECONDS = 60.0
# Conjugate gradients raise an error after this many steps, or after this many estimated seconds for
# each vector. Lower limits would give up on more problems, and higher ones would fail later.
_MOST_STEPS = 10_000
_MOST_SECONDS_FOR_A_VECTOR = 20.0
# The vectors that a solve holds for each right-hand side, as counted against `max_memory`.
_VECTORS_PER_RIGHT_HAND_SIDE = 8
# A block has at most this many right-hand sides times m + n. Wider blocks would take fewer passes
# over A, and more memory.
_MOST_BLOCK_ENTRIES = 2**21


class NormalEquations:
    """Products and solves with the columns of a problem that the mask `kept` selects.

    The columns are scaled to norm 1. Every solution is the minimum-norm one in that scale, since
    all steps lie in the row space. `width` is the most vectors to pass to `solve` at once.
    """

    def __init__(self, problem: Problem, kept: Array, cutoff: float, deadline: Deadline) -> None:
        self.matrix, self.deadline = UnitColumnMatrix(problem, kept), deadline
        self.n, self.dtype, self.epsilon = self.matrix.n, wide_dtype(self.matrix), problem.epsilon
        unit = Problem(self.matrix, problem.settings)
        unit.epsilon = max(problem.epsilon, cutoff / 8)  # so that its factors take this cut-off
        self.factor = _exact_factor(unit, deadline) if self.n else None
        apply_seconds = self.factor.apply_seconds if self.factor else 0.0
        self._step_seconds = 2 * self.matrix.pass_seconds + apply_seconds + 2e-5
        self.solve_seconds = (
            2 * self._step_seconds
        )  # estimated for one vector; each solve updates it
        length = unit.m + unit.n
        self.width = max(1, _MOST_BLOCK_ENTRIES // length)
        while self.width > 1 and not unit.settings.allows(
            2 * _VECTORS_PER_RIGHT_HAND_SIDE * self.dtype.itemsize * length * self.width
        ):
            self.width //= 2

    def times(self, X: Array) -> Array:
        return times(self.matrix, X, self.deadline)

    def adjoint_times(self, Y: Array) -> Array:
        return adjoint_times(self.matrix, Y, self.deadline)

    def _preconditioned(self, block: Array) -> Array:
        """The factor's approximation to G⁺·block, or the block itself if there is no factor."""
        factor = self.factor
        if isinstance(factor, RowSide):  # (AᴴA)⁺ is Aᴴ(AAᴴ)⁺(AAᴴ)⁺A
            solve = factor.of_adjoint.solve
            return self.adjoint_times(solve(solve(self.times(block))))
        return factor.solve(block) if factor else block

    def solve(self, block: Array, tolerance: float) -> Array:
        """G⁺·block by conjugate gradients, for columns that lie in the range of G."""
        tolerance, step_seconds = max(tolerance, 10 * self.epsilon), self._step_seconds
        rest, x = block.astype(self.dtype), np.zeros(block.shape, self.dtype)
        direction = self._preconditioned(rest).copy()
        size = _inner(rest, direction)
        goal, going = tolerance**2 * size, np.flatnonzero(size > 0)
        rest, direction, size = rest[:, going], direction[:, going], size[going]
        for step in range(min(_MOST_STEPS, 50 + int(_MOST_SECONDS_FOR_A_VECTOR / step_seconds))):
            if not len(going):
                self.solve_seconds = step * step_seconds
                return x
            image = self.times(direction)
            length = size / safe_norms(image) ** 2
            x[:, going] += length * direction
            rest -= length * self.adjoint_times(image)
            turned = self._preconditioned(rest)
            previous, size = size, _inner(rest, turned)
            direction = turned + size / previous * direction
            if not (stays := ~(size <= goal[going])).all():
                going, size = going[stays], size[stays]
                rest, direction = rest[:, stays], direction[:, stays]
        raise ValueError(
            "diagnose needs a factor of this A, which is too ill-conditioned for iteration alone, "
            "but no factor fits in max_memory and in about a minute. Raise max_memory, use fewer "
            "columns, or solve without diagnose"
        )


def _inner(first: Array, second: Array) -> Array:
    """The real inner product of each pair of columns."""
    return np.einsum("ij,ij->j", first.conj(), second).real


def _exact_factor(problem: Problem, deadline: Deadline) -> Factor | None:
    """A factor that reveals the rank and keeps to the row space, or None if none is affordable.

    The Cholesky factors are tried first, the cheapest one first, and then a QR factorisation.
    """
    is_wide = problem.m < problem.n
    grams = [recipes.CHOLESKY_OF_ROWS if is_wide else recipes.CHOLESKY]
    if problem.matrix.is_sparse:
        grams.append(recipes.SPARSE_CHOLESKY_OF_ROWS if is_wide else recipes.SPARSE_CHOLESKY)

    def seconds(recipe: recipes.Recipe) -> float:
        if not recipe.seconds(problem) < _MOST_FACTOR_SECONDS:
            return math.inf
        return recipes.seconds_within_memory(recipe.final_cost(problem, deadline), problem, 0.0)

    last = recipes.ORTHOGONAL_OF_ROWS if is_wide else recipes.ORTHOGONAL
    for recipe in [*sorted(grams, key=seconds), last]:
        if seconds(recipe) < _MOST_FACTOR_SECONDS:
            factor = recipe.factor(problem, deadline)
            if factor and factor.rank is not None and factor.keeps_row_space:
                return factor
            problem.work.pop(recipe, None)  # `max_memory` allows for one factor at a time
    return None
