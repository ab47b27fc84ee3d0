"""SciPy's BLAS and LAPACK routines, for whole arrays and for blocks of them.

The wrappers in `scipy.linalg.lapack` are the quickest to call, but they copy a block of a larger
array, and most of them hold the GIL. So blocks go through ctypes to the same routines, whose
addresses SciPy exports for Cython. That needs no compiler, so both backends can do it.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

from ...._support import Array

# LAPACK's prefix for each of NumPy's type characters.
_PREFIXES = {"f": "s", "d": "d", "F": "c", "D": "z"}
# Callers name the complex routine. These are the real routines whose names differ from it.
_REAL_NAMES = {"herk": "syrk", "unmbr": "ormbr"}

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _full_name(name: str, dtype: np.dtype) -> str:
    return _PREFIXES[dtype.char] + (name if dtype.kind == "c" else _REAL_NAMES.get(name, name))


@functools.cache
def wrapped(name: str, dtype: np.dtype) -> Any:
    """Return SciPy's wrapper of a routine, such as `dpotrf` for "potrf" and float64."""
    name = _full_name(name, dtype)
    return getattr(lapack, name, None) or getattr(blas, name)


@functools.cache
def _exported(name: str) -> Any:
    """Return a ctypes function for a routine such as "dpotrf". All its arguments are pointers."""
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    pointers = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *pointers)(_capsule_address(capsule, signature))


@functools.cache
def _integer() -> Any:
    """Return the ctypes integer type of SciPy's LAPACK, which may have 32 or 64 bits.

    To find out, ilaver writes LAPACK's version over 64-bit integers that have all bits set. If four
    bytes stay untouched, the integers have 32 bits.
    """
    version = [ctypes.c_int64(-1) for _ in range(3)]
    _exported("ilaver")(*map(ctypes.byref, version))
    return ctypes.c_int32 if b"\xff" * 4 in bytes(version[0]) else ctypes.c_int64


def integers(count: int) -> Array:
    """Return an array of `count` zeros of LAPACK's integer type."""
    return np.zeros(count, _integer())


def is_block(matrix: Array) -> bool:
    """Return whether the matrix is laid out like a block of a Fortran-ordered array.

    Each column of a block is contiguous, and the columns are evenly spaced. LAPACK can work on a
    block in place.
    """
    (m, n), (down, across), size = matrix.shape, matrix.strides, matrix.itemsize
    has_whole_columns = n <= 1 or (across >= m * size and across % size == 0)
    return (m <= 1 or down == size) and has_whole_columns and matrix.flags.aligned


def call(name: str, dtype: np.dtype, *arguments: str | int | float | Array) -> None:
    """Call a routine in place and without the GIL, with the arguments that its manual lists.

    A matrix stands for two arguments: its address and its leading dimension. A float is passed as a
    number of `dtype`. That also suits a complex routine that wants a real number, such as herk,
    because a complex number begins with its real part.
    """
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            pointers.append(argument.encode())
        elif isinstance(argument, float):
            pointers.append(dtype.type(argument).tobytes())
        elif isinstance(argument, np.ndarray):
            pointers.append(argument.ctypes.data)
            if argument.ndim == 2:
                pointers.append(_by_reference(_leading_dimension(argument, dtype)))
        else:
            pointers.append(_by_reference(argument))
    _exported(_full_name(name, dtype))(*pointers)


def _leading_dimension(matrix: Array, dtype: np.dtype) -> int:
    if matrix.dtype != dtype or (matrix.size and not is_block(matrix)):
        raise ValueError(f"LAPACK needs a block of a Fortran-ordered array of {dtype}")
    m, n = matrix.shape
    return max(matrix.strides[1] // matrix.itemsize if n > 1 else 1, m, 1)


def _by_reference(value: int) -> Any:
    integer = _integer()(value)
    if integer.value != value:
        raise OverflowError(f"a size of {value} is too large for SciPy's LAPACK")
    return ctypes.byref(integer)
