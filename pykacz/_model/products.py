"""Products of a problem's matrix with vectors and with blocks of them, and its dense triangle."""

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

# From this many vectors on, one product with blocks of rows beats a pass for each vector.
_LEAST_WIDTH = 6
# A block of rows has about this many entries.
_ENTRIES_IN_A_BLOCK = 2**18


def wide_dtype(matrix: LinearMap) -> np.dtype:
    return np.promote_types(matrix.dtype, float)


def _row_blocks(matrix: LinearMap, deadline: Deadline) -> Iterator[tuple[slice, Any]]:
    start, height = 0, 64 + _ENTRIES_IN_A_BLOCK * matrix.m // max(matrix.entries, 1)
    for block in matrix.blocks(height):
        deadline.check()
        yield slice(start, start := start + block.shape[0]), block


def times(matrix: LinearMap, X: Array, deadline: Deadline) -> Array:
    """AX, for a two-dimensional X."""
    product = np.zeros((matrix.m, X.shape[1]), wide_dtype(matrix), order="F")
    if matrix.is_stored and X.shape[1] >= _LEAST_WIDTH:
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
    if matrix.is_stored and not matrix.is_sparse and Y.shape[1] >= _LEAST_WIDTH:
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
    """The caller's own b − Ax, without weights, in double precision."""
    plain = problem.plain
    image = np.empty(plain.m, plain.dtype)
    plain.kernel.residual(np.ascontiguousarray(x, plain.dtype), None, image)
    return b - shifted(image.astype(wide_dtype(plain), copy=False), problem.plain_exponent)


def lengths(block: Array) -> Array:
    """The 2-norm of a vector, or of each column, also where the squares are out of range."""
    sizes = np.abs(block).astype(float, copy=False)
    largest = sizes.max(axis=0, initial=0)
    sizes /= np.where(largest > 0, largest, 1)
    return largest * np.sqrt(np.einsum("i...,i...->...", sizes, sizes))


def _triangle_height(matrix: LinearMap) -> int:
    return min(max(4 * matrix.n, _ENTRIES_IN_A_BLOCK // max(matrix.n, 1)), max(matrix.m, 1))


def triangle_bytes(matrix: LinearMap) -> float:
    rows = 3 * _triangle_height(matrix) + 3 * min(matrix.m, matrix.n)
    return wide_dtype(matrix).itemsize * rows * (matrix.n + 1) + matrix.listing.memory


def triangle(matrix: LinearMap, deadline: Deadline, b: Array | None = None) -> Array:
    """The R of a QR factorisation of A, or of A with b as a last column, from blocks of rows."""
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
