"""Checks the structure of a sparse array before SciPy converts it.

SciPy's compiled conversions trust the index arrays, so a malformed one could crash the process.
"""

from typing import Any

import numpy as np
from scipy import sparse

from .._support import Array


def malformed(name: str, kind: str, cause: str) -> ValueError:
    """The error to raise for a sparse array of the format `kind` whose structure is broken."""
    return ValueError(f"{name} has a malformed {kind.upper()} structure: {cause}")


def checked_triplets(name: str, array: Any) -> Any:
    """The sparse array as a checked two-dimensional COO array. A vector becomes one row.

    A CSR, CSC or BSR array must have had its indices checked already.
    """
    try:
        if array.format == "lil":
            lengths = list(map(len, array.rows))
            if len(lengths) != array.shape[0] or lengths != list(map(len, array.data)):
                raise ValueError("rows and data must hold one list for each row, of equal lengths")
        if array.format == "dia" and (
            np.ndim(array.data) != 2 or np.shape(array.offsets) != array.data.shape[:1]
        ):
            raise ValueError("data must have one row for each offset")
        triplets = array if array.format == "coo" else array.tocoo()
        shape = array.shape if array.ndim == 2 else (1, *array.shape)
        return sparse.coo_array((triplets.data, (triplets.row, triplets.col)), shape)
    except ValueError as error:
        raise malformed(name, array.format, str(error)) from None


def densified(name: str, array: Any) -> Array:
    """A sparse vector or matrix as a dense array, after a check of its structure."""
    if array.ndim > 2:
        raise ValueError(f"{name} must have one or two dimensions, but its shape is {array.shape}")
    if array.format in ("csr", "csc", "bsr"):
        try:
            array = array.copy()  # the check may cast and prune in place
            array.check_format(full_check=True)
            if (np.diff(array.indptr) < 0).any():
                raise ValueError("indptr must never decrease")
        except ValueError as error:
            raise malformed(name, array.format, str(error)) from None
    return checked_triplets(name, array).toarray().reshape(array.shape)
