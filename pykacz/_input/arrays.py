"""Converts anything array-like to an array of numbers, and chooses the dtype to solve in."""

import functools
import numbers
from typing import Any

import numpy as np

from .._support import Array

_FOR_MISSING_VALUES = ". Drop or fill in missing values, as dropna and fillna do in a data frame"


def as_numbers(name: str, value: Any) -> Array:
    """`value` as an ndarray of booleans, integers, floats or complex numbers, copied if need be."""
    if type(value) is not np.ndarray:
        if isinstance(value, np.ma.MaskedArray):
            raise TypeError(
                f"{name} is a masked array, and its mask would be ignored: drop the masked rows, "
                f"or pass {name}.filled(value)"
            )
        if hasattr(value, "matvec"):
            raise TypeError(
                f"{name} is a LinearOperator, but its entries are needed here: pass a dense array "
                "or a sparse matrix"
            )
        if is_pydata_sparse(value := without_labels(value)):
            value = value.todense()
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind == "O":
        return _from_objects(name, value)
    if value.dtype.kind not in "biufc":
        found = "strings" if value.dtype.kind in "SUT" else str(value.dtype)
        raise TypeError(f"{name} must hold real or complex numbers, not {found}")
    return value


def returned_like_x(function: str, parameters: str, meaning: str, returned: Any, x: Array) -> Array:
    """Check what the caller's function returned, and return it as an array.

    It must have the shape of x, and be real if x is. `function`, `parameters` and `meaning` serve
    only the error messages: the function's name, its parameters, and what it should return.
    """
    if returned is None:
        raise TypeError(f"{function} must return {meaning}, but it returned None")
    array = as_numbers(f"{function}({parameters})", returned)
    if array.shape != x.shape:
        raise ValueError(
            f"{function} must return the shape {x.shape} of x, but it gave {array.shape}"
        )
    if array.dtype.kind == "c" and x.dtype.kind != "c":
        raise TypeError(f"{function} returned complex numbers, but x is real")
    return array


def without_labels(value: Any) -> Any:
    """The array inside an xarray object, which may be sparse or Dask's. Other values unchanged."""
    return value.data if hasattr(type(value), "dims") and hasattr(type(value), "data") else value


def is_pydata_sparse(value: Any) -> bool:
    """Whether this is an array of the package `sparse`, which is not imported to find out."""
    return hasattr(value, "fill_value") and hasattr(value, "todense")


def _from_objects(name: str, array: Array) -> Array:
    """An array of Python objects as float64 or complex128, if they are all numbers."""
    kinds = set(map(type, array.flat))
    for kind in kinds:
        if not issubclass(kind, numbers.Number | np.bool_):
            advice = _FOR_MISSING_VALUES if kind.__name__ == "NAType" else ""
            raise TypeError(
                f"{name} must hold real or complex numbers, not {kind.__name__}{advice}"
            )
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    try:
        return array.astype(complex if is_complex else float)
    except OverflowError:
        raise ValueError(f"{name} has a number too large for float64") from None


@functools.cache
def working_dtype(dtype: np.dtype) -> np.dtype:
    """The type to compute in for data of this type: float32, float64, complex64 or complex128.

    Integers and booleans become float64.
    """
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def usable_in_place(array: Array, dtype: np.dtype) -> bool:
    """Whether the kernels can read the array as `dtype` without a copy."""
    return array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned


def converted(array: Array, dtype: np.dtype) -> Array:
    """The array as `dtype` and in C order. It is copied only if necessary."""
    if usable_in_place(array, dtype):
        return array
    with np.errstate(over="ignore"):  # a later check for infinities reports an overflow
        return np.array(array, dtype, order="C")


def require_finite(name: str, array: Array) -> None:
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < finite.size:
        place = tuple(map(int, np.unravel_index(np.argmin(finite), array.shape)))
        raise not_finite(name, place, array[place])


def not_finite(name: str, place: tuple[int, ...], value: Any) -> ValueError:
    """The error to raise for a NaN or an infinity at `place` in an argument."""
    where = ", ".join(map(str, place))
    advice = _FOR_MISSING_VALUES if name in ("A", "b") and value != value else ""
    return ValueError(
        f"{name} must be finite, with no NaN or infinity, but {name}[{where}] is {value}{advice}"
    )
