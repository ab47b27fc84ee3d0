"""NumPy's .npy and .npz files, and SciPy's sparse matrices in .npz."""

import functools
import io
import math
import os
import warnings
import zipfile
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._arrays import (
    NUMERIC_KINDS,
    as_floating,
    canonical,
    check_compressed,
    require_room_for_dense,
    require_room_for_sparse,
)
from ._errors import Refusal, excerpt, library_parsing
from ._variables import Variable, Variables

# Data is read in pieces of this size, because a decompressor makes a copy of whatever is asked for.
# Larger pieces take more memory, and smaller ones more calls. The `reading` benchmark shows
# the speed, on .npy and .npz.
_PIECE_BYTES = 2**20
# The size of the record that ends a zip file, plus the longest comment that may follow it.
_ZIP_TAIL_BYTES = 22 + 0xFFFF


class _Header(NamedTuple):
    shape: tuple[int, ...]
    is_fortran: bool
    dtype: np.dtype[Any]


def read_npy(stream: BinaryIO, mmap: bool) -> NDArray[Any]:
    header = _read_header(stream)
    _require_numbers(header)
    is_compressed = not isinstance(stream, io.BufferedReader)
    if not mmap:
        return as_floating(_read_data(stream, header))
    if is_compressed:
        raise Refusal("a compressed file cannot be mapped; decompress it first")
    size = math.prod(header.shape) * header.dtype.itemsize
    if size == 0:
        empty = _read_data(stream, header)
        empty.flags.writeable = False
        return empty
    if stream.tell() + size > os.fstat(stream.fileno()).st_size:
        raise Refusal(f"cut short: its header declares {size} bytes of data")
    order: Any = "F" if header.is_fortran else "C"
    return np.memmap(stream, header.dtype, "r", stream.tell(), header.shape, order)


def npz_variables(stream: BinaryIO) -> Variables:
    with library_parsing(".npz"):
        archive = zipfile.ZipFile(stream)
        _check_member_count(stream, len(archive.namelist()))
        headers = {}
        for member in archive.namelist():
            with archive.open(member) as opened:  # Opening also detects a damaged name.
                if member.endswith(".npy"):
                    headers[member.removesuffix(".npy")] = _read_header(opened)
    if not headers and archive.namelist():
        raise Refusal("a zip archive without .npy files; unpack it, or save a spreadsheet as CSV")
    if {"format", "shape", "data"} <= headers.keys():
        return _sparse_variables(archive, headers)
    numeric = {name for name, header in headers.items() if header.dtype.kind in NUMERIC_KINDS}
    if headers and not numeric:
        _require_numbers(next(iter(headers.values())))
    # numpy.savez pickles a sparse matrix, and pickles are never loaded. A pickled A or b is still
    # listed, so that the file is refused and no other array is chosen by mistake.
    return {
        name: _variable(archive, name, header)
        for name, header in headers.items()
        if name in numeric or (name in ("A", "b") and header.dtype.hasobject)
    }


def _check_member_count(stream: BinaryIO, found: int) -> None:
    """Refuse an archive that declares more or fewer members than zipfile `found`.

    zipfile overlooks members in a damaged directory, and the wrong array would then be chosen.
    """
    stream.seek(max(stream.seek(0, os.SEEK_END) - _ZIP_TAIL_BYTES, 0))
    end_record = stream.read().rpartition(b"PK\x05\x06")[2]
    if int.from_bytes(end_record[6:8], "little") not in (found, 0xFFFF):
        raise Refusal("damaged .npz file: its directory is incomplete")


def _read_header(stream: IO[bytes]) -> _Header:
    with library_parsing(".npy"), warnings.catch_warnings(action="ignore"):
        version = np.lib.format.read_magic(stream)
        if version == (1, 0):
            header = _Header(*np.lib.format.read_array_header_1_0(stream))
        elif version in ((2, 0), (3, 0)):
            header = _Header(*np.lib.format.read_array_header_2_0(stream))
        else:
            raise Refusal(f"version {version[0]}.{version[1]} of the .npy format is unknown")
    if len(header.shape) > 32 or any(type(size) is not int or size < 0 for size in header.shape):
        raise Refusal(f"damaged .npy header: the shape is {excerpt(str(header.shape))}")
    return header


def _require_numbers(header: _Header) -> None:
    if header.dtype.hasobject:
        raise Refusal(
            "holds pickled objects, which are never loaded; "
            "save a numeric array, or a sparse one with scipy.sparse.save_npz"
        )
    if header.dtype.kind not in NUMERIC_KINDS:
        raise Refusal(f"holds values of type {excerpt(str(header.dtype))}, not plain numbers")


def _read_data(stream: Any, header: _Header) -> NDArray[Any]:
    require_room_for_dense(header.shape, header.dtype.itemsize)
    values = np.empty(math.prod(header.shape), header.dtype)
    raw = values.view(np.uint8)
    for start in range(0, len(raw), _PIECE_BYTES):
        piece = raw[start : start + _PIECE_BYTES]
        if stream.readinto(piece) != len(piece):
            raise Refusal(f"cut short: its header declares {len(raw)} bytes of data")
    stream.read(1)  # A decompressor compares its checksum on reaching the end.
    return values.reshape(header.shape, order="F" if header.is_fortran else "C")


def _read_member(archive: zipfile.ZipFile, name: str, is_text: bool = False) -> NDArray[Any]:
    with library_parsing(".npz"), archive.open(f"{name}.npy") as stream:
        header = _read_header(stream)
        if not (is_text and header.dtype.kind in "SU"):
            _require_numbers(header)
        return _read_data(stream, header)


def _variable(archive: zipfile.ZipFile, name: str, header: _Header) -> Variable:
    return Variable(header.shape, lambda: as_floating(_read_member(archive, name)))


def _sparse_variables(archive: zipfile.ZipFile, headers: dict[str, _Header]) -> Variables:
    """Return the A of a file from `scipy.sparse.save_npz`, and any b stored with it."""
    sides = _read_member(archive, "shape")
    if sides.dtype.kind not in "iu" or sides.shape not in ((1,), (2,)) or sides.min() < 0:
        raise Refusal("damaged sparse matrix: its shape is not one or two sizes")
    shape = tuple(sides.tolist())
    variables = {"A": Variable(shape, functools.partial(_read_sparse, archive, shape))}
    if "b" in headers:
        variables["b"] = _variable(archive, "b", headers["b"])
    return variables


def _read_sparse(archive: zipfile.ZipFile, shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    """Read a sparse matrix. SciPy's `load_npz` would check neither sizes nor indices."""
    member = functools.partial(_read_member, archive)
    values = as_floating(member("data"))
    require_room_for_sparse(shape, values.size, values.dtype)
    m, n = shape if len(shape) == 2 else (1, *shape)
    with library_parsing("sparse .npz"):
        layout = member("format", is_text=True).astype(str).item()
        parts: tuple[Any, ...]
        if layout in ("csr", "csc", "bsr"):
            height, width = values.shape[1:] if layout == "bsr" else (1, 1)
            major, minor = (n, m) if layout == "csc" else (m // height, n // width)
            if m % height or n % width:
                raise Refusal("damaged sparse matrix: its blocks do not fit its size")
            parts = (values, member("indices"), member("indptr"))
            check_compressed(parts[2], parts[1], len(values), major, minor)
        elif layout == "coo":
            has_coords = "coords.npy" in archive.namelist()
            indices = tuple(member("coords")) if has_coords else (member("row"), member("col"))
            parts = (values, indices if len(indices) == 2 else (0 * indices[0], *indices))
        elif layout == "dia":
            offsets = member("offsets")
            inside = (-m < offsets) & (offsets < n)
            parts = (values[inside], offsets[inside])
        else:
            raise Refusal(f"the sparse format {excerpt(layout)} is unknown")
        matrix = canonical(getattr(scipy.sparse, f"{layout}_array")(parts, shape=(m, n)))
    return matrix if len(shape) == 2 else canonical(matrix.T)
