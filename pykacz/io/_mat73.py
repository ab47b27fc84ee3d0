"""MATLAB files of version 7.3, which are HDF5."""

import contextlib
import functools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._arrays import (
    NUMERIC_KINDS,
    Matrix,
    as_floating,
    from_columns,
    from_parts,
    require_room_for_dense,
)
from ._errors import Refusal, library_parsing
from ._variables import MAX_DEPTH, Variable, Variables

_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int(8|16|32|64)")
_KIND = "MATLAB v7.3"


@contextlib.contextmanager
def mat73_variables(stream: BinaryIO) -> Iterator[Variables]:
    """List the file's numeric arrays, which can be loaded until the context ends."""
    try:
        import h5py
    except ImportError as error:
        raise ImportError(
            'a MATLAB v7.3 file needs h5py: run pip install ".[hdf5]" in a clone of pykacz, '
            "or save the file with -v7",
            name="h5py",
        ) from error
    with library_parsing(_KIND):
        file = h5py.File(stream, "r")
    with file:
        with library_parsing(_KIND):
            variables = dict(_variables_in(file))
        yield variables


def _variables_in(group: Any, prefix: str = "", depth: int = 1) -> Iterator[tuple[str, Variable]]:
    import h5py

    for key in group:
        # Names that start with # are MATLAB's bookkeeping. Links are skipped because they may lead
        # to other files, and MATLAB writes none.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node, name = group[key], prefix + key
        if isinstance(node, h5py.Dataset):
            if _is_numeric(node):
                shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
                yield name, Variable(shape, functools.partial(_load_dense, node))
        elif "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
            yield name, Variable(shape, functools.partial(_load_sparse, node, shape))
        elif depth < MAX_DEPTH:
            yield from _variables_in(node, f"{name}.", depth + 1)


def _is_numeric(dataset: Any) -> bool:
    kind = dataset.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    has_numbers = dataset.dtype.kind in NUMERIC_KINDS or dataset.dtype.names == ("real", "imag")
    return has_numbers and bool(_NUMERIC_CLASS.fullmatch(kind))


def _read(dataset: Any) -> NDArray[Any]:
    if dataset.external or dataset.is_virtual:
        raise Refusal("a variable keeps its data in another file")
    is_complex = dataset.dtype.names is not None
    require_room_for_dense(dataset.shape[::-1], dataset.dtype.itemsize * (2 if is_complex else 1))
    values = np.asarray(dataset[()])
    return from_parts(values["real"], values["imag"]) if is_complex else values


def _load_dense(dataset: Any) -> NDArray[Any]:
    with library_parsing(_KIND):
        values = _read(dataset)
        if dataset.attrs.get("MATLAB_empty"):  # An empty array stores its shape as its data.
            shape = tuple(values.ravel().tolist())
            return np.empty(0).reshape(shape)
        return as_floating(values).T


def _load_sparse(group: Any, shape: tuple[int, int]) -> Matrix:
    with library_parsing(_KIND):
        # A matrix of zeros stores neither row indices (ir) nor values.
        rows = _read(group["ir"]).ravel() if "ir" in group else np.empty(0, int)
        values = _read(group["data"]).ravel() if "data" in group else np.empty(0)
        return from_columns(shape, _read(group["jc"]).ravel(), rows, values)
