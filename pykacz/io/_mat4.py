"""MATLAB files of version 4. SciPy reads this version in pure Python, so its reader is used."""

import functools
import warnings
from typing import BinaryIO

import numpy as np
import scipy.io

from ._arrays import (
    Matrix,
    as_floating,
    canonical,
    require_room_for_dense,
    require_room_for_sparse,
)
from ._errors import library_parsing
from ._variables import Variable, Variables


def mat4_variables(stream: BinaryIO) -> Variables:
    with library_parsing("MATLAB v4"), warnings.catch_warnings(action="error"):
        listed = [
            (name, tuple(map(int, shape)), kind) for name, shape, kind in scipy.io.whosmat(stream)
        ]
    return {
        name: Variable(shape, functools.partial(_load, stream, name, shape, kind == "sparse"))
        for name, shape, kind in listed
        if kind != "char"
    }


def _load(stream: BinaryIO, name: str, shape: tuple[int, ...], is_sparse: bool) -> Matrix:
    if not is_sparse:
        require_room_for_dense(shape, 16)
    stream.seek(0)
    with library_parsing("MATLAB v4"), warnings.catch_warnings(action="error"):
        # SciPy warns about the sparse type that it returns, but the result is converted below.
        warnings.simplefilter("ignore", DeprecationWarning)
        stored = scipy.io.loadmat(stream, variable_names=[name])[name]
    if isinstance(stored, np.ndarray):
        return as_floating(stored)
    require_room_for_sparse(stored.shape, stored.nnz, stored.dtype)
    return canonical(stored.astype(np.result_type(stored.dtype, float)))
