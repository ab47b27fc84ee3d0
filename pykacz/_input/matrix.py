"""Checks the shape and the sparse structure of A, and converts A to a form that kernels take.

The values are not checked here. `_problem/magnitudes.py` finds NaN and infinity later, from the row
norms, which most methods need anyway.
"""

import mmap
import types
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.stored import Stored
from .._support import Array
from .._support.machine import format_bytes
from .arrays import as_numbers, converted, usable_in_place, working_dtype
from .containers import as_scipy_if_sparse
from .operators import Operator, is_operator
from .settings import Settings
from .sparse_formats import checked_triplets, malformed


def check_matrix_or_operator(A: Any, settings: Settings, name: str = "A") -> Stored | Operator:
    if is_operator(A):
        return Operator(name, A)
    if isinstance(A, types.FunctionType | types.MethodType):
        raise TypeError(
            f"{name} is a function: wrap it and its adjoint in "
            "scipy.sparse.linalg.LinearOperator(shape, matvec, rmatvec)"
        )
    return check_matrix(A, settings, name)


def check_matrix(A: Any, settings: Settings, name: str = "A") -> Stored:
    """A as a C-ordered dense matrix or a CSR matrix without duplicates, copied only if need be."""
    if type(A) is not np.ndarray and not sparse.issparse(A):
        A = as_scipy_if_sparse(name, A)
    array = A if sparse.issparse(A) else as_numbers(name, A)
    if array.ndim != 2:
        raise ValueError(f"{name} must be two-dimensional, but its shape is {array.shape}")
    if isinstance(array, np.ndarray):
        stored = Stored(array, None, None, array.shape)
    elif array.format == "csr":
        stored = _check_compressed(name, array, "CSR", array.shape, settings)
    else:
        stored = _from_other_format(name, array, settings)
    return with_dtype(stored, working_dtype(stored.data.dtype), settings)


def with_dtype(stored: Stored, dtype: np.dtype, settings: Settings) -> Stored:
    """The matrix with entries of this type and in C order, copied only if need be."""
    data = stored.data
    if usable_in_place(data, dtype):
        return stored
    change = f"to {dtype}" if data.dtype != dtype else "to C order"
    refuse_large_copy(data, data.size * dtype.itemsize, change, settings)
    return stored._replace(data=converted(data, dtype))


def is_mapped(array: Array) -> bool:
    """Whether the array is a view of a memory-mapped file."""
    base: Any = array
    while base is not None and not isinstance(base, mmap.mmap):
        base = base.obj if isinstance(base, memoryview) else getattr(base, "base", None)
    return base is not None


def refuse_large_copy(source: Array, size: int, change: str, settings: Settings) -> None:
    """Raise a ValueError if `source` is memory-mapped and a copy of `size` bytes is over budget.

    A matrix is usually mapped because it may not fit in memory. `change` says in the message what
    the copy is for, as in "to CSR".
    """
    if is_mapped(source) and size > settings.max_memory:
        raise ValueError(
            f"A is memory-mapped, and converting it {change} needs {format_bytes(size)}, more than "
            f"max_memory ({format_bytes(settings.max_memory)}). Store it in C order, or as CSR "
            "without duplicates and with one index type, in native byte order, with entries of "
            "moderate size and a floating-point dtype. Give b and x0 that dtype too, as in "
            "b.astype(A.dtype)."
        )


def _check_compressed(
    name: str, A: Any, kind: str, shape: tuple[int, int], settings: Settings
) -> Stored:
    """A's data, indices and indptr as a checked CSR matrix of `shape`, with duplicates summed.

    For a CSC matrix, pass the transposed shape. `kind` names the format in messages.
    """
    data = as_numbers(name, A.data)
    indices, indptr, repeats = _check_indices(name, A, kind, shape, data.shape, settings)
    stored = Stored(data[: len(indices)], indices, indptr, shape)
    if not repeats:
        return stored
    refuse_large_copy(data, data.nbytes + indices.nbytes, "to sum its duplicates", settings)
    own = sparse.csr_array((_summable(stored.data), indices, indptr), shape, copy=True)
    own.sum_duplicates()
    return Stored.from_csr(own)


def _check_indices(
    name: str,
    A: Any,
    kind: str,
    shape: tuple[int, int],
    data_shape: tuple[int, ...],
    settings: Settings,
) -> tuple[Array, Array, bool]:
    """The checked indices and indptr, in one integer type, and whether any row repeats an index."""
    indices, indptr = np.asarray(A.indices), np.asarray(A.indptr)
    if len(data_shape) != 1 or indices.ndim != 1 or indptr.ndim != 1:
        raise malformed(name, kind, "data, indices and indptr must be one-dimensional")
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        raise malformed(name, kind, "indices and indptr must be integers")
    if len(indptr) != shape[0] + 1:
        raise malformed(name, kind, f"indptr has {len(indptr)} entries, not {shape[0] + 1}")
    if indptr[0] != 0 or np.count_nonzero(indptr[1:] < indptr[:-1]):
        raise malformed(name, kind, "indptr must start at 0 and never decrease")
    entries = int(indptr[-1])
    if entries > min(len(indices), data_shape[0]):
        raise malformed(name, kind, f"indptr ends at {entries}, past the end of indices or data")
    narrow = indices.dtype == np.int32 and entries < 2**31
    index_type = np.dtype(np.int32 if narrow else np.int64)
    if not usable_in_place(indices, index_type):
        refuse_large_copy(indices, entries * index_type.itemsize, "to another index type", settings)
    indices, indptr = converted(indices[:entries], index_type), converted(indptr, index_type)
    in_range, repeats = settings.backend.survey_indices(indices, indptr, shape[1])
    if not in_range:
        raise malformed(
            name, kind, f"an index is out of range: indices must lie in [0, {shape[1]})"
        )
    return indices, indptr, repeats


def _summable(data: Array) -> Array:
    """The data in a type in which duplicates can be summed.

    Integers become floats, so that they cannot wrap around. Booleans stay, and so combine as they
    do in SciPy's own conversions.
    """
    return data if data.dtype == bool else converted(data, working_dtype(data.dtype))


def _from_other_format(name: str, A: Any, settings: Settings) -> Stored:
    """Convert a sparse matrix to CSR. Its indices are checked first, since SciPy trusts them."""
    m, n = A.shape
    if isinstance(getattr(A, "data", None), np.ndarray):
        refuse_large_copy(A.data, 2 * A.data.nbytes, "to CSR", settings)
    if A.format == "csc":
        data, indices, indptr, _ = _check_compressed(name, A, "CSC", (n, m), settings)
        checked = sparse.csc_array((_summable(data), indices, indptr), (m, n))
        return Stored.from_csr(checked.tocsr())
    if A.format == "bsr":
        height, width = A.blocksize
        _check_indices(name, A, "BSR", (m // height, n // width), A.data.shape[:1], settings)
    triplets = checked_triplets(name, A)  # a new object, over the caller's arrays
    triplets.data = _summable(as_numbers(name, triplets.data))
    return Stored.from_csr(triplets.tocsr())
