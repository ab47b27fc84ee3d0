"""Linear algebra for the features: products with blocks of vectors, norms, and the R of A = QR."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._problem.deadline import Deadline
from .._problem.factors import stepwise
from .._problem.factors.row_side import densified
from .._problem.linear_map import LinearMap
from .._problem.problem import Problem
from .._support import Array
from .._support.scaling import shifted

# From this many vectors on, a product multiplies blocks of A's rows with all the vectors at once.
# For fewer vectors, a pass of the kernel for each vector is quicker. The `judging` benchmark runs
# this code and the next two constants, in its damping path.
_LEAST_VECTORS_FOR_BLOCKS = 6
# A block of rows has about this many entries. Larger blocks take more memory and delay the check of
# the deadline, and smaller ones spend more time in Python.
_ENTRIES_PER_ROW_BLOCK = 2**18
# Each block has this many rows on top, so that long rows do not make it too thin.
_EXTRA_ROWS_PER_BLOCK = 64
# `triangle` adds at least this many times n rows at once. Each step factors the n rows of R again,
# so fewer rows repeat more work, and more rows take more memory. No benchmark isolates this.
_LEAST_NEW_ROWS_PER_COLUMN = 4


def wide_dtype(matrix: LinearMap) -> np.dtype:
    """float64 for a real matrix, and complex128 for a complex one."""
    return np.promote_types(matrix.dtype, float)


def _row_blocks(matrix: LinearMap, deadline: Deadline) -> Iterator[tuple[slice, Any]]:
    """Yield each block of rows with its slice, and check the deadline in between."""
    start = 0
    height = _EXTRA_ROWS_PER_BLOCK + _ENTRIES_PER_ROW_BLOCK * matrix.m // max(matrix.entries, 1)
    for block in matrix.blocks(height):
        deadline.check()
        yield slice(start, start := start + block.shape[0]), block


def times(matrix: LinearMap, X: Array, deadline: Deadline) -> Array:
    """AX, for a two-dimensional X."""
    product = np.zeros((matrix.m, X.shape[1]), wide_dtype(matrix), order="F")
    if matrix.is_stored and X.shape[1] >= _LEAST_VECTORS_FOR_BLOCKS:
        X = np.ascontiguousarray(X)
        for rows, block in _row_blocks(matrix, deadline):
            is_dense = isinstance(block, np.ndarray)
            product[rows] = stepwise.product(block, X, deadline) if is_dense else block @ X
        return product
    image = np.empty(matrix.m, matrix.dtype)
    for k, x in enumerate(X.T):
        deadline.check()
        matrix.kernel.residual(np.ascontiguousarray(x, matrix.dtype), None, image)
        product[:, k] = image
    return product


def adjoint_times(matrix: LinearMap, Y: Array, deadline: Deadline) -> Array:
    """AᴴY, for a two-dimensional Y."""
    product = np.zeros((matrix.n, Y.shape[1]), wide_dtype(matrix), order="F")
    if matrix.is_stored and not matrix.is_sparse and Y.shape[1] >= _LEAST_VECTORS_FOR_BLOCKS:
        for rows, block in _row_blocks(matrix, deadline):
            if isinstance(block, np.ndarray):
                product += stepwise.product(block, Y[rows], deadline, adjoint=True)
            else:
                product += block.conj().T @ Y[rows]
        return product
    image = np.empty(matrix.n, matrix.dtype)
    for k, y in enumerate(Y.T):
        deadline.check()
        matrix.kernel.adjoint(np.ascontiguousarray(y, matrix.dtype), image)
        product[:, k] = image
    return product


def residual(problem: Problem, x: Array, b: Array) -> Array:
    """The caller's b − Ax, without row weights. The subtraction is in double precision."""
    plain = problem.plain
    image = np.empty(plain.m, plain.dtype)
    plain.kernel.residual(np.ascontiguousarray(x, plain.dtype), None, image)
    return b - shifted(image.astype(wide_dtype(plain), copy=False), problem.plain_exponent)


def safe_norms(block: Array) -> Array:
    """The 2-norm of a vector, or of each column, even if the squares overflow or underflow."""
    sizes = np.abs(block).astype(float, copy=False)
    largest = sizes.max(axis=0, initial=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.einsum("i...,i...->...", sizes, sizes))


def _triangle_height(matrix: LinearMap) -> int:
    """The number of rows of A that `triangle` adds in one step."""
    height = max(_LEAST_NEW_ROWS_PER_COLUMN * matrix.n, _ENTRIES_PER_ROW_BLOCK // max(matrix.n, 1))
    return min(height, max(matrix.m, 1))


def triangle_bytes(matrix: LinearMap) -> float:
    """An estimate of the peak memory that `triangle` needs."""
    rows = 3 * _triangle_height(matrix) + 3 * min(matrix.m, matrix.n)
    return wide_dtype(matrix).itemsize * rows * (matrix.n + 1) + matrix.listing.memory


def triangle(matrix: LinearMap, deadline: Deadline, b: Array | None = None) -> Array:
    """The R of a QR factorisation of A, or of [A b] if b is given.

    Each block of rows is stacked below the R so far, and the stack is factored again. So no dense
    copy of all of A is needed.
    """
    n, start = matrix.n, 0
    R = np.zeros((0, n + (b is not None)), wide_dtype(matrix))
    matrix.list_entries(deadline)
    for block in matrix.blocks(_triangle_height(matrix)):
        stacked = np.empty((len(R) + block.shape[0], R.shape[1]), R.dtype, order="F")
        stacked[: len(R)], stacked[len(R) :, :n] = R, densified(block)
        if b is not None:
            stacked[len(R) :, n] = b[start : (start := start + block.shape[0])]
        R = stepwise.qr(stacked, deadline).R
    return R
