"""From anything array-like to an array of numbers, and the type that it is solved in."""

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
    """What the caller's `function` returned, which has to have the shape and the kind of x."""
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
    """The array inside one of xarray's, which may be sparse or Dask's. Anything else as it is."""
    return value.data if hasattr(type(value), "dims") and hasattr(type(value), "data") else value


def is_pydata_sparse(value: Any) -> bool:
    return hasattr(value, "fill_value") and hasattr(value, "todense")


def _from_objects(name: str, array: Array) -> Array:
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
    """The nearest of float32, float64, complex64 and complex128."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def usable_in_place(array: Array, dtype: np.dtype) -> bool:
    return array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned


def converted(array: Array, dtype: np.dtype) -> Array:
    if usable_in_place(array, dtype):
        return array
    with np.errstate(over="ignore"):  # the check for infinities reports it
        return np.array(array, dtype, order="C")


def require_finite(name: str, array: Array) -> None:
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < finite.size:
        place = tuple(map(int, np.unravel_index(np.argmin(finite), array.shape)))
        raise not_finite(name, place, array[place])


def not_finite(name: str, place: tuple[int, ...], value: Any) -> ValueError:
    where = ", ".join(map(str, place))
    advice = _FOR_MISSING_VALUES if name in ("A", "b") and value != value else ""
    return ValueError(
        f"{name} must be finite, with no NaN or infinity, but {name}[{where}] is {value}{advice}"
    )
