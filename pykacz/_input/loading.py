"""Decides whether a chunked A, such as an HDF5 dataset, is loaded or is left in its store."""

import contextlib
import math
import numbers
import time
from typing import Any

import numpy as np

from .._kernels.stored import Stored
from .._support.machine import available_memory, format_bytes
from .arrays import without_labels
from .dask_store import DaskStore
from .matrix import check_matrix, check_matrix_or_operator
from .operators import Operator
from .settings import Settings
from .stores import Store

# A store is loaded if it takes at most this fraction of max_memory, since it is then read only
# once. A larger fraction would leave no room for a converted copy and a factor. A smaller one would
# read more stores again for each pass. tests/data/test_stores.py covers the choice.
_MOST_MEMORY_FRACTION_TO_LOAD = 1 / 3
# A tall, narrow Dask array is not loaded even if it fits, because Dask can reduce each chunk to an
# n × n triangle where the chunk lives. With more columns, or fewer rows for each column, the
# triangles cost more and save less. With stricter limits, more arrays are gathered into this
# process. `python -m benchmarks.chunks` times the reduction, but not this choice.
_MOST_COLUMNS_TO_LEAVE_IN_DASK = 500
_LEAST_ROWS_PER_COLUMN = 16


class _LoadingTimedOut(Exception):
    """max_time has passed while the store was being loaded."""


def as_store(A: Any, settings: Settings) -> Store | None:
    """A as a `Store`, or None if A is not kept in chunks or has no entries.

    A store is recognised by its attributes, so that h5py, Zarr and Dask need not be imported.
    """
    A = without_labels(A)
    if not (hasattr(type(A), "chunks") or "chunks" in getattr(A, "__dict__", ())):
        return None
    if type(A).__module__.startswith("h5py") and not A:
        raise ValueError("A is a dataset of an HDF5 file that has been closed")
    if not all(hasattr(A, name) for name in ("shape", "dtype", "__getitem__")):
        return None
    if len(A.shape or ()) != 2:
        raise ValueError(f"A must be two-dimensional, but its shape is {A.shape}")
    if np.dtype(A.dtype).kind not in "biufc":
        if np.dtype(A.dtype).kind == "O":
            return None
        raise TypeError(f"A must hold real or complex numbers, not {A.dtype}")
    if 0 in A.shape:
        return None
    store = (DaskStore if hasattr(A, "__dask_graph__") else Store)(A, settings)
    return store if store.entries else None


def check_system_matrix(
    A: Any, settings: Settings, method: Any, began: float = 0.0, max_time: Any = None
) -> Stored | Operator | Store:
    """The checked A, in the form that `method` needs.

    A chunked A is loaded if the method needs rows in any order, or if A fits easily in memory. In
    the second case its size is subtracted from `settings.max_memory`. If such an optional load
    outlasts `max_time`, counted from the moment `began`, the store is returned instead.
    """
    if type(A) is np.ndarray or not (store := as_store(A, settings)):
        return check_matrix_or_operator(A, settings)
    if not method._reads_in_order():
        require_room_to_load(store, f"method {method._name!r} needs all of it in memory")
        return check_matrix(store.load(lambda fraction: None), settings)
    (m, n), is_dask = store.shape, isinstance(store, DaskStore)
    is_narrow = (
        store.count > 1 and n <= _MOST_COLUMNS_TO_LEAVE_IN_DASK and m > _LEAST_ROWS_PER_COLUMN * n
    )
    if is_dask and is_narrow and method._preconditions(settings):
        return store
    if store.nbytes > _MOST_MEMORY_FRACTION_TO_LOAD * min(settings.max_memory, available_memory()):
        return store
    end = began + float(max_time) if isinstance(max_time, numbers.Real) else math.inf

    def on_progress(fraction: float) -> None:
        if time.perf_counter() >= end:
            raise _LoadingTimedOut

    with contextlib.suppress(_LoadingTimedOut):
        stored = check_matrix(store.load(on_progress), settings)
        settings.max_memory -= store.nbytes
        return stored
    return store


def require_room_to_load(store: Store, cause: str) -> None:
    """Raise a ValueError if the store does not fit in memory. `cause` says why it has to."""
    # Dask's chunks and their concatenation exist side by side for a moment.
    dense_size = store.entries * store.dtype.itemsize
    needed = (store.nbytes if store.is_sparse else dense_size) * (1 + isinstance(store, DaskStore))
    if needed > (available := available_memory()):
        raise ValueError(
            f"A is stored in chunks, and {cause}. That takes {format_bytes(needed)}, and "
            f"{format_bytes(available)} is available: use 'auto', 'cgls', 'sirt', or 'cyclic' in "
            "storage order, which read A a block at a time"
        )
