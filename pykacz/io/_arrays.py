"""Checks and conversions that make what a file stores into a matrix or a vector."""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._errors import Refusal, require_memory

Matrix: TypeAlias = NDArray[Any] | scipy.sparse.csr_array

NUMERIC_KINDS = "biufc"


def describe(shape: tuple[int, ...]) -> str:
    """Return a shape as text for a message, such as "3 x 4"."""
    return " x ".join(map(str, shape)) or "scalar"


def index_type(*sizes: int) -> type[np.signedinteger[Any]]:
    return np.int32 if max(sizes) <= np.iinfo(np.int32).max else np.int64


def floating_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype in which stored values are returned, in native byte order.

    Real and complex types keep their precision. Integers and booleans become float64.
    """
    return dtype.newbyteorder("=") if dtype.kind in "fc" else np.dtype(float)


def as_floating(values: NDArray[Any]) -> NDArray[Any]:
    dtype = floating_type(values.dtype)
    if dtype != values.dtype:
        require_room_for_dense(values.shape, dtype.itemsize)
    return values.astype(dtype, copy=False)


def require_room_for_dense(shape: tuple[int, ...], bytes_per_entry: int) -> None:
    # A size of 0 counts as 1. A 0 x n matrix takes no memory, but its solution has n entries.
    entries = math.prod(max(size, 1) for size in shape)
    require_memory(entries * bytes_per_entry, f"a dense {describe(shape)} array")


def require_room_for_sparse(shape: tuple[int, ...], entries: int, dtype: np.dtype[Any]) -> None:
    """Refuse a sparse matrix that would not fit in memory.

    The estimate counts the entries twice, as they are stored and as CSR. It adds one number for
    each row and each column.
    """
    index_bytes = np.dtype(index_type(*shape, entries)).itemsize
    require_memory(
        entries * (3 * index_bytes + 2 * dtype.itemsize) + 8 * sum(shape),
        f"a sparse {describe(shape)} matrix of {entries} entries",
    )


def check_compressed(
    pointers: NDArray[Any], indices: NDArray[Any], stored: int, major: int, minor: int
) -> None:
    """Refuse CSR or CSC index arrays that do not fit the size of the matrix.

    SciPy's conversions trust these arrays, and write out of bounds if they are wrong. `stored` is
    the number of values. `major` and `minor` are the numbers of rows and columns for CSR, and the
    reverse for CSC.
    """
    is_sound = (
        pointers.dtype.kind in "iu"
        and indices.dtype.kind in "iu"
        and pointers.shape == (major + 1,)
        and indices.ndim == 1
        and pointers[0] == 0
        and np.all(pointers[:-1] <= pointers[1:])
        and pointers[-1] <= min(len(indices), stored)
    )
    used = indices[: pointers[-1]] if is_sound else indices
    if not is_sound or (used.size and (used.min() < 0 or used.max() >= minor)):
        raise Refusal("damaged sparse matrix: its indices do not fit its size")


def from_columns(
    shape: tuple[int, ...], pointers: NDArray[Any], rows: NDArray[Any], values: NDArray[Any]
) -> scipy.sparse.csr_array:
    """Return a CSR matrix from MATLAB's CSC arrays, which may end in unused space."""
    if len(shape) != 2:
        raise Refusal(f"damaged sparse matrix: its size is {describe(shape)}")
    check_compressed(pointers, rows, len(values), shape[1], shape[0])
    entries = int(pointers[-1])
    require_room_for_sparse(shape, entries, floating_type(values.dtype))
    index = index_type(*shape, entries)
    parts = (
        as_floating(values[:entries]),
        rows[:entries].astype(index, copy=False),
        pointers.astype(index, copy=False),
    )
    return canonical(scipy.sparse.csc_array(parts, shape=shape))


def canonical(matrix: Any) -> scipy.sparse.csr_array:
    """Return the matrix as CSR, with sorted indices and with duplicates summed."""
    result = scipy.sparse.csr_array(matrix)
    result.sum_duplicates()
    return result


def from_parts(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    """Return the complex array that has these real and imaginary parts.

    ``real + 1j * imaginary`` would not do: an infinite imaginary part makes the real part NaN.
    """
    if real.shape != imaginary.shape:
        raise Refusal("damaged complex array: its two parts differ in size")
    values = np.empty(real.shape, np.result_type(floating_type(real.dtype), np.complex64))
    values.real, values.imag = real, imaginary
    return values


def as_matrix(stored: Matrix) -> Matrix:
    """Return the array in two dimensions. A vector or a scalar becomes one column."""
    if stored.ndim > 2:
        raise Refusal(f"a {describe(stored.shape)} array is neither a matrix nor a vector")
    return stored if stored.ndim == 2 else stored.reshape(stored.size, 1)


def as_vectors(stored: Matrix, rows: int | None = None) -> NDArray[Any]:
    """Return a dense vector of shape (m,), or several as the columns of an array.

    A single row is taken for one vector. The exception is when `rows`, the number of rows of A, is
    1: the row then holds several right-hand sides of one equation.
    """
    vectors = as_matrix(stored)
    if not isinstance(vectors, np.ndarray):
        require_room_for_dense(vectors.shape, vectors.dtype.itemsize)
        vectors = vectors.toarray()
    m, k = vectors.shape
    return vectors.reshape(m * k) if k == 1 or (m == 1 and rows != 1) else vectors
