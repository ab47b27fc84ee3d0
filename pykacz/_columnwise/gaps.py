"""Handles missing entries of b, which are allowed wherever the weight is 0."""

from typing import Any

import numpy as np
from scipy import sparse

from .._input.arrays import as_numbers
from .._input.sparse_formats import densified
from .._support import Array


def fill_gaps(b: Any, weights: Array) -> Array:
    """Return b with 0 wherever the weight is 0. Raise ValueError if another entry is not finite."""
    b = as_numbers("b", densified("b", b) if sparse.issparse(b) else b)
    if b.shape != weights.shape:
        raise ValueError(
            f"row_weights must have shape ({len(weights)},), one number for each row of A, or the "
            f"shape of b, which is {b.shape}, but its shape is {weights.shape}"
        )
    counts = weights > 0
    if (is_missing := counts & ~np.isfinite(b)).any():
        place = np.unravel_index(np.argmax(is_missing), b.shape)
        where = ", ".join(map(str, place))
        raise ValueError(
            f"b must be finite wherever row_weights is not 0, but b[{where}] is {b[place]} and "
            f"row_weights[{where}] is {weights[place]}"
        )
    return np.where(counts, b, b.dtype.type(0))
