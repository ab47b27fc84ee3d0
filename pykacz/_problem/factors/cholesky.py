"""The Cholesky factor of the dense Gram matrix AᴴA + damp²I, on unit columns.

This is the usual direct route. But a Gram matrix has the square of A's condition number, so it
cannot tell a very weak direction from a null one. The factor is made as follows.

1. Factor without pivoting. If the least singular value is well above rounding, that is all.
2. Otherwise factor with pivoting. That splits the columns into independent ones and others, and
   gives a null vector for each of the others.
3. Multiply A itself by a mixture of those vectors, to check that they really are null.

The result is a `Triangular`, which solves by two substitutions and bounds the excess. A is refused
if it has a direction that is neither resolved nor null; a QR factorisation is needed then. A is
also refused if its squares overflow, or if `_faintly_damped` fails.
"""

import math

import numpy as np

from ..._support import Array
from ..._support.scaling import column_norms
from ..deadline import Deadline
from ..problem import Problem
from . import stepwise
from .base import inverse_or_zero
from .costs import COPY_SECONDS, OVERHEAD_SECONDS, Cost, factor_dtype, flop_seconds, rounding_cutoff
from .gram import gram_cost, gram_matrix
from .inverse_iteration import start_vector
from .triangular import Triangular, null_vectors_of

# These constants trade safety against speed. A stricter value sends more matrices to a slower
# factor, and a looser one risks wrong answers and false proofs. test_verdicts.py and
# test_structured.py in tests/driver/stopping cover them. Singular values are on unit columns.

# A Gram matrix has rounding errors of 1e-16 to 1e-14, which blur the singular values of A below
# this value. Larger is stricter.
_LEAST_RESOLVED_SINGULAR_VALUE = 5e-7
# A resolved singular value must also be this many times the cutoff. The factor magnifies the
# rounding errors of a gradient, and in single precision those errors would decide the proof for a
# weaker direction. Larger is stricter.
_LEAST_RESOLVED_IN_CUTOFFS = 40
# With damping, a null space shows as singular values that are small but resolved. If one is below
# this value, rounding errors would collect in x along it, so the null space is looked for. Larger
# is stricter.
_LEAST_SAFE_DAMPED_SINGULAR_VALUE = 3e-5
# The factor of `_faintly_damped` may overrate the damping by this multiple. Beyond that it is too
# poor a preconditioner. Smaller is stricter.
_MOST_SLACK = 100
# A coefficient of a null vector is taken for rounding noise if it is below _GRAM_ROUNDING/σ², where
# σ is the least singular value of the independent columns, and also below _MOST_NOISE. Larger
# values would drop true coefficients, and smaller ones would keep noise.
_GRAM_ROUNDING = 1e-14
_MOST_NOISE = 1e-11


def cholesky_cost(problem: Problem) -> Cost:
    """Return the cost of forming the Gram matrix and of factoring it."""
    n, gram = problem.n, gram_cost(problem)
    seconds = OVERHEAD_SECONDS + flop_seconds(problem) * n**3 / 2 + 3 * COPY_SECONDS * n * n
    return Cost(gram.seconds + seconds, gram.memory + 4 * factor_dtype(problem).itemsize * n * n)


def cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    """Return the factor, or None if A is refused."""
    gram, damp, group = gram_matrix(problem, deadline), problem.damp, problem.group
    if not gram.trace().real < math.inf:
        return None
    unpivoted = group.from_leader(lambda: _unpivoted_cholesky(gram, damp**2, deadline))
    (least,) = group.share(None, unpivoted.least_singular_value if unpivoted else 0.0)
    cutoff = rounding_cutoff(problem)
    resolved = max(_LEAST_RESOLVED_SINGULAR_VALUE, _LEAST_RESOLVED_IN_CUTOFFS * cutoff)
    if unpivoted and least > max(_LEAST_SAFE_DAMPED_SINGULAR_VALUE if damp else 0, resolved):
        return unpivoted
    if least <= resolved:
        unpivoted = None
    pivoted = group.from_leader(lambda: _pivoted_cholesky(gram, resolved, deadline))
    if not (pivoted and _are_null_vectors(problem, *pivoted, np.sqrt(gram.diagonal().real))):
        return unpivoted
    independent, null_vectors = pivoted

    def with_null_space() -> Triangular | None:
        factor: Triangular | None = unpivoted or independent
        if damp and not unpivoted:
            factor = _faintly_damped(gram, damp, independent, null_vectors, deadline)
        if factor:
            factor.set_null_space(null_vectors, cutoff, deadline)
        return factor

    return group.from_leader(with_null_space)


def _faintly_damped(
    gram: Array, damp: float, independent: Triangular, null_vectors: Array, deadline: Deadline
) -> Triangular | None:
    """Return a damped factor of the independent columns, for a damping too faint to resolve.

    This factor damps the coefficients of an x that uses only the independent columns. Such an x is
    longer than the minimum-norm x with the same fit, so the factor overrates the damping and is not
    exact. Each null vector gives a dependent column as a mixture of independent ones, and the sizes
    of those mixtures bound the overrating. The bound becomes the factor's `slack`.

    Returns None if the slack is above `_MOST_SLACK`, or if the factorisation fails.
    """
    kept = np.sort(np.arange(len(gram))[independent.kept])
    own_entries = np.abs(np.delete(null_vectors, kept, axis=0)).max(axis=0)
    mixtures = column_norms(null_vectors[kept]) / own_entries
    slack = math.sqrt(2 + np.square(mixtures).sum())
    return (
        _unpivoted_cholesky(gram, damp**2, deadline, kept, slack) if slack <= _MOST_SLACK else None
    )


def _unpivoted_cholesky(
    gram: Array, shift: float, deadline: Deadline, kept: Array | None = None, slack: float = 1.0
) -> Triangular | None:
    """Return the factor of gram + shift·I, or None if that is not positive definite.

    Only the columns `kept` take part. By default they are all those with a nonzero diagonal entry.
    """
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real + shift))
    if kept is None and np.count_nonzero(scales) < len(scales):
        kept = np.flatnonzero(scales)
    R = stepwise.cholesky(_unit_diagonal_of(gram, scales, kept), deadline)
    return None if R is None else Triangular("cholesky", R, scales, kept, slack)


def _unit_diagonal_of(gram: Array, scales: Array, kept: Array | None) -> Array:
    """As `unit_diagonal`, for the rows and columns `kept`, or for all if `kept` is None."""
    if kept is None:
        return unit_diagonal(gram, scales)
    # Taking whole columns and then rows is several times as quick as indexing both at once.
    return unit_diagonal(gram.T.take(kept, axis=0).take(kept, axis=1).T, scales[kept])


def unit_diagonal(gram: Array, scales: Array) -> Array:
    """Return diag(scales)·gram·diag(scales) as a new matrix, with its diagonal set to 1.

    Setting the diagonal adds any shift that the scales allow for. Where a scale is 0, the diagonal
    entry is 0.
    """
    scaled = np.multiply(gram, scales, order="F")
    scaled *= scales[:, None]
    scaled.reshape(-1, order="F")[:: len(scales) + 1] = scales > 0
    return scaled


def _pivoted_cholesky(
    gram: Array, resolved: float, deadline: Deadline
) -> tuple[Triangular, Array] | None:
    """Return a factor of the independent columns, and a candidate null vector for each other one.

    `resolved` is the least singular value that the factor may have. Returns None if the factor has
    a smaller one, or if pivoting finds no dependent column.
    """
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real))
    nonzero = np.flatnonzero(scales)
    scaled = _unit_diagonal_of(gram, scales, nonzero if len(nonzero) < len(gram) else None)
    R, order, rank = stepwise.pivoted_cholesky(scaled, resolved**2, deadline)
    order = nonzero[order]
    factor = Triangular("cholesky", R[:rank, :rank], scales, order[:rank])
    if not 0 < rank < len(nonzero) or factor.least_singular_value < resolved:
        return None
    noise = min(_GRAM_ROUNDING / factor.least_singular_value**2, _MOST_NOISE)
    return factor, null_vectors_of(R, order, rank, scales, noise, deadline)


def _are_null_vectors(problem: Problem, factor: Triangular, vectors: Array, norms: Array) -> bool:
    """Return whether A maps the columns of `vectors` to zero but for rounding.

    The Gram matrix cannot tell a null vector from a weak direction, so A itself is multiplied by
    one mixture of the vectors. `norms` are the column norms of A.
    """
    mixture = np.einsum("ij,j->i", vectors, start_vector(vectors.shape[1]))
    # The norm of a mixture of k vectors grows as √k. Dividing by √k holds each vector to the
    # cutoff.
    allowed = rounding_cutoff(problem) * problem.norm(mixture * norms) / vectors.shape[1] ** 0.5
    product, gradient = np.empty(problem.m, problem.dtype), np.empty(problem.n, problem.dtype)
    # If the mixture fails, one step removes the Gram matrix's errors from it, and it is tried
    # again.
    for _ in range(2):
        problem.group.share(mixture)
        problem.matrix.kernel.normal(mixture.astype(problem.dtype), None, product, gradient)
        if problem.norm(product, over_rows=True) <= allowed:
            return True
        problem.group.add(gradient)
        mixture -= factor.solve(gradient)
    return False
