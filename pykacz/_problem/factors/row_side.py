"""Factors of AAᴴ, which for a wide A is smaller than AᴴA.

`adjoint_problem` poses a problem whose matrix is Aᴴ, and an ordinary factor is made of that
problem. `RowSide` then turns the factor into one that solves with A. It refuses what the ordinary
factor refuses, and gives no bound for the excess.

The module also has the helpers that turn a `LinearMap` into one array.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..._support import Array
from ..._support.cached import cached_property
from ..linear_map import LinearMap
from ..problem import Problem
from ..stored_matrix import StoredMatrix
from ..system import System
from .base import Factor


def densified(block: Any) -> Array:
    """Return a NumPy array as it is, and a SciPy sparse array as a dense copy."""
    return block if isinstance(block, np.ndarray) else block.toarray()


def whole(matrix: LinearMap) -> Any:
    """Return all of a matrix as one dense or sparse array, without a copy where possible."""
    blocks = list(matrix.blocks(max(matrix.m, 1)))
    if len(blocks) == 1:
        return blocks[0]
    if matrix.is_sparse or any(map(sparse.issparse, blocks)):
        return sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.vstack(blocks)


def as_dense(matrix: LinearMap) -> Array:
    """Return all of a matrix as a dense array, which may be the caller's own.

    Stored sparse rows are scattered directly. For a small matrix, making a SciPy array first would
    take longer than the factorisation.
    """
    if not isinstance(matrix, StoredMatrix):
        return densified(whole(matrix))
    data, indices, indptr, shape = matrix.stored
    if indptr is None:
        return data
    dense = np.zeros(shape, data.dtype)
    dense[np.arange(matrix.m).repeat(indptr[1:] - indptr[:-1]), indices] = data
    return dense


class _Adjoint(LinearMap):
    """The matrix Aᴴ, with only the methods that a factorisation needs."""

    def __init__(self, matrix: LinearMap) -> None:
        self._matrix, self.m, self.n, self.dtype = matrix, matrix.n, matrix.m, matrix.dtype
        self.entries, self.is_sparse = matrix.entries, matrix.is_sparse
        self.pass_seconds, self.sample = matrix.pass_seconds, []

    @cached_property
    def _transposed(self) -> Any:
        transposed = whole(self._matrix).T
        return transposed if isinstance(transposed, np.ndarray) else transposed.tocsr()

    def blocks(self, height: int) -> Iterator[Any]:
        for start in range(0, self.m, height):
            block = self._transposed[start : start + height]
            yield block.conj() if self.dtype.kind == "c" else block

    def normal(self, x: Array, b: Array | None, r: Array, total: Array) -> float:
        assert b is None
        self._matrix.kernel.adjoint(x, r)
        self._matrix.kernel.residual(r, None, total)
        return float(np.einsum("i,i", r, r.conj()).real)


def adjoint_bytes(problem: Problem) -> float:
    """Return the bytes that listing the rows of Aᴴ takes.

    The transpose of a dense A in memory is a view, unless A has weights or a penalty. Any other
    transpose is a copy, which may itself be made from a copy of A.
    """
    is_view = problem.matrix is problem.plain and not problem.matrix.is_sparse
    is_view &= not problem.matrix.has_expensive_passes
    return 0 if is_view else 2 * (problem.dtype.itemsize + 8) * problem.total_entries


def adjoint_problem(problem: Problem) -> Problem:
    """Return the problem with Aᴴ in place of A, and the same damping."""
    adjoint = Problem(_Adjoint(problem.matrix), problem.settings, problem.group, problem.exponent)
    adjoint.damp = problem.damp
    return adjoint


class RowSide(Factor):
    """A factor for A, made from `of_adjoint`, which is a factor of AAᴴ + damp²I.

    It rests on (AᴴA + damp²I)⁻¹Aᴴ = Aᴴ(AAᴴ + damp²I)⁻¹. Without damping the step is Aᴴ(AAᴴ)⁺r. With
    damping the solution is found from b, and the step is that solution less x. Either way a step
    takes one pass over A and needs no gradient.
    """

    needs_gradient = False

    def __init__(self, of_adjoint: Factor, problem: Problem) -> None:
        self.of_adjoint, self.name = of_adjoint, of_adjoint.name
        self.apply_seconds = of_adjoint.apply_seconds + problem.pass_seconds
        self.is_exact, self.condition = of_adjoint.is_exact, of_adjoint.condition
        self.step_error, self.rank = of_adjoint.step_error, of_adjoint.rank

    @property
    def least_singular_value(self) -> float:  # type: ignore[override]
        return self.of_adjoint.least_singular_value

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        factor, is_damped = self.of_adjoint, bool(system.problem.damp)
        solved = factor.solve(factor.without_null_part(system.b if is_damped else r))
        step = system.adjoint(solved.astype(r.dtype))
        return step - x if is_damped else step
