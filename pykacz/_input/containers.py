"""The sparse containers of pydata/sparse and pandas, recognised without importing either."""

from typing import Any

import numpy as np
from scipy import sparse

from .arrays import as_numbers, is_pydata_sparse, without_labels


def as_scipy_if_sparse(name: str, value: Any) -> Any:
    """Convert a sparse array of pydata, or a frame with sparse columns, to a SciPy matrix.

    Any other value is returned as it is, apart from losing the labels of xarray.
    """
    if is_pydata_sparse(value := without_labels(value)):
        if value.ndim != 2:
            raise ValueError(f"{name} must be two-dimensional, but its shape is {value.shape}")
        _require_zero_fill(name, value.fill_value, "give it that fill value")
        return (value if hasattr(value, "to_scipy_sparse") else value.to_coo()).to_scipy_sparse()
    is_frame = hasattr(value, "columns") and hasattr(value, "iloc")
    if is_frame and any(hasattr(dtype, "fill_value") for dtype in value.dtypes):
        return _from_frame(name, value)
    return value


def _from_frame(name: str, frame: Any) -> Any:
    """A pandas frame as a CSC array.

    It goes column by column, because sparse dummy variables usually stand beside dense columns.
    """
    rows, values = [], []
    for _, column in frame.items():
        array = column.array
        if hasattr(array, "sp_index") and array.sp_index.npoints < len(array):
            remedy = (
                f"if missing values mean 0, pass {name}.fillna(0). If not, give it that fill value"
            )
            _require_zero_fill(name, array.fill_value, remedy)
            rows.append(array.sp_index.to_int_index().indices)
            values.append(as_numbers(name, array.sp_values))
        else:
            dense = as_numbers(name, column)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    index_type = np.int32 if max(starts[-1], *frame.shape) < 2**31 else np.int64
    indices = np.concatenate(rows, dtype=index_type)
    return sparse.csc_array(
        (np.concatenate(values), indices, starts.astype(index_type)), frame.shape
    )


def _require_zero_fill(name: str, fill: Any, remedy: str) -> None:
    if not (np.isscalar(fill) or isinstance(fill, np.ndarray)) or fill != 0:
        raise ValueError(
            f"{name} is sparse with the fill value {fill}, but the entries that are not stored "
            f"must be 0: {remedy}, or make it dense"
        )
