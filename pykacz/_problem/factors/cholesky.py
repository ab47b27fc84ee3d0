"""The Cholesky factor of a dense Gram matrix, where its squared condition number allows one."""

import math

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .base import inverse_or_zero
from .costs import COPY, OVERHEAD, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .gram import gram_cost, gram_matrix
from .inverse_iteration import start_vector
from .triangular import Triangular, dependencies

# A Gram matrix of unit columns has rounding errors of 1e-16 to 1e-14, which blur singular values
# of A below this.
_LEAST_RESOLVED = 5e-7
# The factor works from gradients, whose rounding errors it magnifies. In single precision those
# would decide the proof of any direction less than this many times above the cut-off.
_CLEAR_OF_CUTOFF = 40
# With damping, a null space shows as singular values that are small but resolved. Below this,
# rounding errors would collect in it, so it is looked for.
_LEAST_SAFE_IF_DAMPED = 3e-5
# A factor that overrates the damping by more than this is too poor a preconditioner.
_MOST_SLACK = 100


def cholesky_cost(problem: Problem) -> Cost:
    n, gram = problem.n, gram_cost(problem)
    seconds = OVERHEAD + flop_seconds(problem) * n**3 / 2 + 3 * COPY * n * n
    return Cost(gram.seconds + seconds, gram.memory + 4 * factor_dtype(problem).itemsize * n * n)


def cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    """None if some direction is too weak for a Gram matrix, and yet not in the null space."""
    gram, damp, group = gram_matrix(problem, deadline), problem.damp, problem.group
    if not gram.trace().real < math.inf:
        return None
    plain = group.from_leader(lambda: _shifted_cholesky(gram, damp**2, deadline))
    (least,) = group.share(None, plain.least_singular_value if plain else 0.0)
    cutoff = rounding_cutoff(problem)
    resolved = max(_LEAST_RESOLVED, _CLEAR_OF_CUTOFF * cutoff)
    if plain and least > max(_LEAST_SAFE_IF_DAMPED if damp else 0, resolved):
        return plain
    if least <= resolved:
        plain = None
    pivoted = group.from_leader(lambda: _pivoted_cholesky(gram, resolved, deadline))
    if not (pivoted and _are_null_vectors(problem, *pivoted, np.sqrt(gram.diagonal().real))):
        return plain
    independent, null_vectors = pivoted

    def with_null_space() -> Triangular | None:
        factor: Triangular | None = plain or independent
        if damp and not plain:
            factor = _faintly_damped(gram, damp, independent, null_vectors, deadline)
        if factor:
            factor.set_null_space(null_vectors, cutoff, deadline)
        return factor

    return group.from_leader(with_null_space)


def _faintly_damped(
    gram: Array, damp: float, independent: Triangular, null_vectors: Array, deadline: Deadline
) -> Triangular | None:
    """Where the damping is too faint to resolve, a factor of the independent columns alone.

    It damps their coefficients, which are larger than those of least norm. The null vectors say by
    how much at most: they show what each other column is as a mixture of the independent ones.
    """
    kept = np.sort(np.arange(len(gram))[independent.kept])
    own_entries = np.abs(np.delete(null_vectors, kept, axis=0)).max(axis=0)
    mixtures = column_norms(null_vectors[kept]) / own_entries
    slack = math.sqrt(2 + np.square(mixtures).sum())
    return _shifted_cholesky(gram, damp**2, deadline, kept, slack) if slack <= _MOST_SLACK else None


def _shifted_cholesky(
    gram: Array, shift: float, deadline: Deadline, kept: Array | None = None, slack: float = 1.0
) -> Triangular | None:
    """The factor of gram + shift·I on the columns `kept`, by default the nonzero ones."""
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real + shift))
    if kept is None and np.count_nonzero(scales) < len(scales):
        kept = np.flatnonzero(scales)
    R = stepwise.cholesky(_unit_diagonal_of(gram, scales, kept), deadline)
    return None if R is None else Triangular("cholesky", R, scales, kept, slack)


def _unit_diagonal_of(gram: Array, scales: Array, kept: Array | None) -> Array:
    if kept is None:
        return unit_diagonal(gram, scales)
    # Taking whole columns and then rows is several times as quick as one index for both.
    return unit_diagonal(gram.T.take(kept, axis=0).take(kept, axis=1).T, scales[kept])


def unit_diagonal(gram: Array, scales: Array) -> Array:
    """A new matrix, whose diagonal is 1 except for zero columns."""
    scaled = np.multiply(gram, scales, order="F")
    scaled *= scales[:, None]
    scaled.reshape(-1, order="F")[:: len(scales) + 1] = scales > 0
    return scaled


def _pivoted_cholesky(
    gram: Array, resolved: float, deadline: Deadline
) -> tuple[Triangular, Array] | None:
    """A factor of the columns that the Gram matrix resolves, and how the others depend on them."""
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real))
    nonzero = np.flatnonzero(scales)
    scaled = _unit_diagonal_of(gram, scales, nonzero if len(nonzero) < len(gram) else None)
    R, order, rank = stepwise.pivoted_cholesky(scaled, resolved**2, deadline)
    order = nonzero[order]
    factor = Triangular("cholesky", R[:rank, :rank], scales, order[:rank])
    if not 0 < rank < len(nonzero) or factor.least_singular_value < resolved:
        return None
    noise = min(1e-14 / factor.least_singular_value**2, 1e-11)
    return factor, dependencies(R, order, rank, scales, noise, deadline)


def _are_null_vectors(problem: Problem, factor: Triangular, vectors: Array, norms: Array) -> bool:
    """Only A itself can tell a null vector from a weak one: its Gram matrix has lost that."""
    mixture = np.einsum("ij,j->i", vectors, start_vector(vectors.shape[1]))
    # Each of them has to pass, so their number must not excuse one.
    allowed = rounding_cutoff(problem) * problem.norm(mixture * norms) / vectors.shape[1] ** 0.5
    product, gradient = np.empty(problem.m, problem.dtype), np.empty(problem.n, problem.dtype)
    for _ in range(2):  # the second time without the errors of the Gram matrix
        problem.group.share(mixture)
        problem.matrix.kernel.normal(mixture.astype(problem.dtype), None, product, gradient)
        if problem.norm(product, over_rows=True) <= allowed:
            return True
        problem.group.add(gradient)
        mixture -= factor.solve(gradient)
    return False
