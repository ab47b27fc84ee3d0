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
from .inverse_iteration import start_vector
from .triangular import Triangular, dependencies, orthonormal

# A Gram matrix of unit columns has rounding errors of 1e-16 to 1e-14, which blur singular values
# of A below this.
_LEAST_RESOLVED = 5e-7
# With damping, a null space shows as singular values that are small but resolved. Below this,
# rounding errors would collect in it, so it is looked for.
_LEAST_SAFE_IF_DAMPED = 3e-5
_ENTRIES_IN_A_BLOCK, _MOST_FLOPS_IN_A_CALL, _MOST_SPARSE_PRODUCTS = 2**18, 2e10, 10**8
# SciPy's Cholesky routines hold the GIL, so they get only matrices that take under a second.
_LARGEST_BLOCKING = 3500


def cholesky_cost(problem: Problem) -> Cost:
    n, size = problem.n, factor_dtype(problem).itemsize
    seconds = min(_gram_seconds(problem)) / problem.group.size
    seconds += OVERHEAD + flop_seconds(problem) * n**3 / 2 + 6 * COPY * n * n
    if n > _LARGEST_BLOCKING:  # NumPy's routine works on copies, which outgrow the cache
        seconds += flop_seconds(problem) * n**3 / 2 + 20 * COPY * n * n
    return Cost(seconds, size * n * (4 * n + 2 * min(_block_height(n), problem.total_rows)))


def _gram_seconds(problem: Problem) -> tuple[float, float]:
    """By the BLAS on dense blocks, and by a sparse product."""
    m, n, entries = problem.total_rows, problem.n, problem.total_entries
    is_copied = problem.matrix.is_sparse or problem.epsilon > 1e-10
    dense = m * n * (flop_seconds(problem) * (n + 30) + COPY * is_copied)
    return dense, OVERHEAD + SPARSE_PRODUCT * entries * (3 + entries / max(m, 1))


def _block_height(n: int) -> int:
    return int(min(max(_ENTRIES_IN_A_BLOCK // n, 256), max(_MOST_FLOPS_IN_A_CALL // n**2, 16)))


def gram_matrix(problem: Problem, deadline: Deadline) -> Array:
    """The upper triangle of AᴴA, from one pass over A and one sum over the processes."""
    n, dtype, matrix = problem.n, factor_dtype(problem), problem.matrix
    # The pages of `np.zeros` would fault twice: when a sum reads them, and when it writes.
    gram, height = np.full((n, n), 0, dtype, order="F"), _block_height(n)
    dense_seconds, sparse_seconds = _gram_seconds(problem)
    stays_sparse = matrix.is_sparse and sparse_seconds < dense_seconds
    if stays_sparse:
        # Each block's product is added as a dense matrix, so the blocks have to be few.
        length = 1 + matrix.entries // max(matrix.m, 1)
        entries = min(max(_ENTRIES_IN_A_BLOCK // 4, n * n // 8), _MOST_SPARSE_PRODUCTS // length)
        height = max(height, entries // length)
    update = linalg.get_blas_funcs("herk" if dtype.kind == "c" else "syrk", (gram,))
    for block in matrix.blocks(height):
        deadline.check()
        block = block.astype(dtype, copy=False)
        # Both give the transpose, for which a block needs no copy.
        if stays_sparse and not isinstance(block, np.ndarray):
            _add_sparse(gram, block.T @ block.conj(copy=False))
        else:
            update(1.0, densified(block).T, 1.0, gram, lower=True, overwrite_c=True)
    problem.group.add(gram.T)
    return gram.T


def _add_sparse(gram: Array, product: Any) -> None:
    if product.nnz > gram.size / 8:
        gram += product.toarray(order="F")
    else:
        product = product.tocoo(copy=False)
        gram[product.row, product.col] += product.data


def densified(block: Any) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def cholesky(problem: Problem, deadline: Deadline) -> Triangular | None:
    """None if some direction is too weak for a Gram matrix, and yet not in the null space."""
    gram, damp, group = gram_matrix(problem, deadline), problem.damp, problem.group
    if not np.isfinite(gram.diagonal()).all():
        return None
    plain = group.from_leader(lambda: _shifted_cholesky(problem, gram, damp**2, deadline))
    (least,) = group.share(None, plain.least_singular_value if plain else 0.0)
    resolved = max(_LEAST_RESOLVED, 4 * rounding_cutoff(problem))
    if plain and least > (_LEAST_SAFE_IF_DAMPED if damp else resolved):
        return plain
    if least <= resolved:
        plain = None
    if problem.n <= _LARGEST_BLOCKING:
        deadline.check()
        pivoted = group.from_leader(lambda: _pivoted_cholesky(gram, resolved))
        if pivoted and _are_null_vectors(problem, *pivoted, np.sqrt(gram.diagonal().real)):
            return group.from_leader(lambda: _with_null_space(problem, gram, *pivoted, deadline))
    return plain


def _shifted_cholesky(
    problem: Problem, gram: Array, shift: float, deadline: Deadline, kept: Array | None = None
) -> Triangular | None:
    """The factor of gram + shift·I on the columns `kept`, by default the nonzero ones."""
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real + shift))
    kept = np.flatnonzero(scales) if kept is None else kept
    whole = len(kept) == len(gram)
    scaled = _unit_diagonal(gram if whole else gram[np.ix_(kept, kept)], scales[kept])
    R = upper_factor(scaled, flop_seconds(problem) * len(kept) ** 3, deadline)
    if R is None:
        return None
    return Triangular("cholesky", R, scales, kept)


def _unit_diagonal(gram: Array, scales: Array) -> Array:
    scaled = np.multiply(gram, scales, order="F")
    scaled *= scales[:, None]
    np.fill_diagonal(scaled, scales > 0)
    return scaled


def upper_factor(upper: Array, seconds: float, deadline: Deadline) -> Array | None:
    if len(upper) <= _LARGEST_BLOCKING:
        potrf = linalg.get_lapack_funcs("potrf", (upper,))
        R, failed = potrf(upper, clean=False, overwrite_a=True) if upper.size else (upper, 0)
        return None if failed else R
    try:
        return deadline.wait_for(lambda: np.linalg.cholesky(upper.T).T, seconds)
    except np.linalg.LinAlgError:
        return None


def _pivoted_cholesky(gram: Array, resolved: float) -> tuple[Triangular, Array] | None:
    """A factor of the columns that the Gram matrix resolves, and how the others depend on them."""
    scales = inverse_or_zero(np.sqrt(gram.diagonal().real))
    pstrf = linalg.get_lapack_funcs("pstrf", (gram,))
    R, order, rank, _ = pstrf(_unit_diagonal(gram, scales), tol=resolved**2, overwrite_a=True)
    order -= 1
    factor = Triangular("cholesky", R[:rank, :rank], scales, order[:rank])
    if not 0 < rank < len(gram) or factor.least_singular_value < resolved:
        return None
    noise = min(1e-14 / factor.least_singular_value**2, 1e-11)
    return factor, dependencies(R, order, rank, scales, noise)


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


def _with_null_space(
    problem: Problem, gram: Array, plain: Triangular, vectors: Array, deadline: Deadline
) -> Triangular | None:
    factor: Triangular | None = plain
    if problem.damp:
        factor = _shifted_cholesky(problem, gram, problem.damp**2, deadline, np.sort(plain.kept))
    return factor and factor.with_null_space(orthonormal(vectors), bool(problem.damp))
