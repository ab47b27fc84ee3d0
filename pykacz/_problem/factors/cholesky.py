"""The Cholesky factor of a dense Gram matrix, where its squared condition number allows one."""

from typing import Any

import numpy as np
from scipy import linalg

from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from .base import inverse_or_zero
from .costs import (
    COPY,
    OVERHEAD,
    SPARSE_PRODUCT,
    Cost,
    factor_dtype,
    flop_seconds,
    rounding_cutoff,
)
from .triangular import Triangular, dependencies, orthonormal, reciprocal_condition, start_vector

# A Gram matrix of unit columns has rounding errors of 1e-16 to 1e-14, which blur singular values
# of A below this.
_LEAST_RESOLVED = 5e-7
# With damping, a null space shows as singular values that are small but resolved. Below this,
# rounding errors would collect in it, so it is looked for.
_LEAST_SAFE_IF_DAMPED = 3e-5
_ENTRIES_IN_A_BLOCK, _MOST_FLOPS_IN_A_CALL = 2**18, 2e10
# SciPy's Cholesky routines hold the GIL, so they get only matrices that take under a second.
_LARGEST_BLOCKING = 3500


def cholesky_cost(problem: Problem) -> Cost:
    n, size = problem.n, factor_dtype(problem).itemsize
    seconds = min(_gram_seconds(problem)) / problem.group.size
    seconds += OVERHEAD + flop_seconds(problem) * n**3 / 2 + 6 * COPY * n * n
    return Cost(seconds, size * n * (4 * n + 2 * min(_block_height(n), problem.total_rows)))


def _gram_seconds(problem: Problem) -> tuple[float, float]:
    """By the BLAS on dense blocks, and by a sparse product."""
    m, n, entries = problem.total_rows, problem.n, problem.total_entries
    is_copied = entries < m * n or problem.epsilon > 1e-10
    dense = m * n * (flop_seconds(problem) * (n + 30) + COPY * is_copied)
    return dense, OVERHEAD + SPARSE_PRODUCT * entries * (3 + entries / max(m, 1))


def _block_height(n: int) -> int:
    return int(min(max(_ENTRIES_IN_A_BLOCK // n, 256), max(_MOST_FLOPS_IN_A_CALL // n**2, 16)))


def gram_matrix(problem: Problem, deadline: Deadline) -> Array:
    """The upper triangle of AᴴA, from one pass over A and one sum over the processes."""
    n, dtype, matrix = problem.n, factor_dtype(problem), problem.matrix
    gram, height = np.zeros((n, n), dtype, order="F"), _block_height(n)
    dense_seconds, sparse_seconds = _gram_seconds(problem)
    stays_sparse = matrix.is_sparse and sparse_seconds < dense_seconds
    if stays_sparse:
        height = max(height, _ENTRIES_IN_A_BLOCK * matrix.m // max(matrix.entries, 1) // 4)
    update = linalg.get_blas_funcs("herk" if dtype.kind == "c" else "syrk", (gram,))
    for block in matrix.blocks(height):
        deadline.check()
        block = block.astype(dtype, copy=False)
        # Both give the complex conjugate, for which the transpose of a block needs no copy.
        if stays_sparse and not isinstance(block, np.ndarray):
            gram += (block.T @ block.conj()).toarray(order="F")
        else:
            update(1.0, densified(block).T, 1.0, gram, overwrite_c=True)
    problem.group.add(gram.T)
    return np.conjugate(gram, out=gram) if dtype.kind == "c" else gram


def densified(block: Any) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    """None if some direction is too weak for a Gram matrix, and yet not in the null space."""
    gram, damp, group = gram_matrix(problem, deadline), problem.damp, problem.group
    if not np.isfinite(gram.diagonal()).all():
        return None
    plain = group.from_leader(lambda: shifted_cholesky(problem, gram, damp**2, deadline))
    least = plain[1] if plain else 0.0
    resolved = max(_LEAST_RESOLVED, 4 * rounding_cutoff(problem))
    if plain and least > (_LEAST_SAFE_IF_DAMPED if damp else resolved):
        return plain[0]
    if least <= resolved:
        plain = None
    if problem.n <= _LARGEST_BLOCKING:
        deadline.check()
        pivoted = group.from_leader(lambda: _pivoted_cholesky(problem, gram, resolved, deadline))
        if pivoted and _is_null_vector(problem, *pivoted[1:]):
            return pivoted[0]
    return plain[0] if plain else None


def shifted_cholesky(
    problem: Problem, gram: Array, shift: float, deadline: Deadline, kept: Array | None = None
) -> tuple[Triangular, float] | None:
    """The factor of gram + shift·I, and its least singular value on unit columns."""
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real + shift))
    kept = np.flatnonzero(scales) if kept is None else kept
    whole = len(kept) == len(gram)
    scaled = _unit_diagonal(gram if whole else gram[np.ix_(kept, kept)], scales[kept])
    R = _factor(scaled, flop_seconds(problem) * len(kept) ** 3, deadline)
    if R is None:
        return None
    return Triangular("cholesky", R, scales, kept), reciprocal_condition(R)


def _unit_diagonal(gram: Array, scales: Array) -> Array:
    scaled = np.multiply(gram, scales, order="F")
    scaled *= scales[:, None]
    np.fill_diagonal(scaled, scales > 0)
    return scaled


def _factor(upper: Array, seconds: float, deadline: Deadline) -> Array | None:
    if len(upper) <= _LARGEST_BLOCKING:
        potrf = linalg.get_lapack_funcs("potrf", (upper,))
        R, failed = potrf(upper, clean=False, overwrite_a=True) if upper.size else (upper, 0)
        return None if failed else R
    try:
        return deadline.wait_for(lambda: np.linalg.cholesky(upper.T).T, seconds)
    except np.linalg.LinAlgError:
        return None


def _pivoted_cholesky(
    problem: Problem, gram: Array, resolved: float, deadline: Deadline
) -> tuple[Triangular, Array, float] | None:
    """A factor, a mixture of its null vectors, and the length of that on unit columns."""
    norms = np.sqrt(gram.diagonal().real)
    scales, pstrf = inverse_or_zero(norms), linalg.get_lapack_funcs("pstrf", (gram,))
    R, order, rank, _ = pstrf(_unit_diagonal(gram, scales), tol=resolved**2, overwrite_a=True)
    order -= 1
    least = reciprocal_condition(np.asfortranarray(R[:rank, :rank]))
    if not 0 < rank < len(gram) or least < resolved:
        return None
    vectors = dependencies(R, order, rank, scales, min(1e-14 / least**2, 1e-11))
    mixture = np.einsum("ij,j->i", vectors, start_vector(vectors.shape[1]))
    # Each null vector has to pass, so their number must not excuse one of them.
    length = float(linalg.norm(mixture * norms)) / vectors.shape[1] ** 0.5
    factor = Triangular("cholesky", R[:rank, :rank], scales, order[:rank])
    if problem.damp:
        damped = shifted_cholesky(problem, gram, problem.damp**2, deadline, np.sort(order[:rank]))
        if not damped:
            return None
        factor = damped[0]
    return factor.with_null_space(orthonormal(vectors), bool(problem.damp)), mixture, length


def _is_null_vector(problem: Problem, vector: Array, length: float) -> bool:
    """Only A itself can tell a null vector from a weak one: its Gram matrix has lost that."""
    product = np.empty(problem.m, problem.dtype)
    problem.matrix.kernel.residual(vector.astype(problem.dtype), None, product)
    return problem.norm(product, over_rows=True) <= rounding_cutoff(problem) * length
