"""Writing files. Numbers are read back exactly, and a failed write changes nothing."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from ._arrays import NUMERIC_KINDS, floating_type
from ._errors import FilePath, Refusal, file_name, naming

# How many numbers are formatted as text in one call. More take more memory, and fewer take more
# calls. No benchmark writes files.
_NUMBERS_AT_ONCE = 2**16


def write_vector(path: FilePath, x: ArrayLike) -> None:
    """Write a vector, or several as columns, at full precision.

    The file appears whole or not at all: if writing fails, what was at `path` stays.

    Parameters
    ----------
    path : str or path-like
        The file. Its extension, ``.mtx``, ``.npy`` or ``.csv``, chooses the format.
    x : array_like
        Real or complex, of shape ``(n,)`` or ``(n, k)``.

    Raises
    ------
    ValueError
        If the extension is unknown, or `x` is not such an array.
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> write_vector("x.csv", [1 / 3, 2.0])
    >>> pykacz.io.read_vector("x.csv").tolist()
    [0.3333333333333333, 2.0]
    """
    name = file_name(path)
    with naming(name):
        write = _writer(name)
        values = _checked(x)
        with _replacing(_target(name)) as stream:
            write(stream, values)


def check_output_path(path: FilePath) -> None:
    """Raise now what `write_vector` would raise about this path, and leave nothing behind."""
    name = file_name(path)
    with naming(name):
        _writer(name)
    check_writable(name)


def check_writable(name: str) -> None:
    """Raise now if the file `name` could not be written."""
    # A file is really created, since permissions, mounts and quotas can each prevent that.
    with naming(name), _temporary_beside(_target(name)):
        pass


def write_bytes(name: str, content: bytes) -> None:
    """Write `content` to the file `name`, whole or not at all."""
    with naming(name), _replacing(_target(name)) as stream:
        stream.write(content)


def _writer(name: str) -> Callable[[BinaryIO, NDArray[Any]], None]:
    writers = {".mtx": _write_matrix_market, ".npy": _write_npy, ".csv": _write_csv}
    extension = os.path.splitext(name)[1].lower()
    if extension not in writers:
        raise Refusal("the name must end in .mtx, .npy or .csv")
    return writers[extension]


def _checked(x: Any) -> NDArray[Any]:
    if np.ma.is_masked(x):
        raise Refusal("x has masked entries; fill them first")
    try:
        values = x.toarray() if scipy.sparse.issparse(x) else np.asarray(x)
    except ValueError as error:
        raise Refusal("x must be an array of numbers, with rows of one length") from error
    if values.dtype.kind not in NUMERIC_KINDS:
        raise Refusal(f"x must hold real or complex numbers, not {values.dtype}")
    if values.ndim not in (1, 2):
        raise Refusal(f"x must have shape (n,) or (n, k), not {values.shape}")
    return values.astype(floating_type(values.dtype), copy=False)


def _target(name: str) -> str:
    """Return the path to replace, after following symbolic links, and check that it can be."""
    target = os.path.realpath(name)
    if not os.path.exists(os.path.dirname(target)):
        raise OSError(errno.ENOENT, "No such folder for the file")
    if os.path.isdir(target):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    # Unlike os.path.exists, os.stat raises an error for a name that is too long.
    with contextlib.suppress(FileNotFoundError):
        os.stat(target)
        if not os.path.isfile(target):
            raise Refusal("exists and is not a regular file")
        if not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    return target


@contextlib.contextmanager
def _temporary_beside(target: str) -> Iterator[BinaryIO]:
    # The module tempfile is not used, because only their owner may read its files.
    temporary = os.path.join(os.path.dirname(target), f".pykacz-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as stream:
            yield stream
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(temporary)


@contextlib.contextmanager
def _replacing(target: str) -> Iterator[BinaryIO]:
    """Yield a temporary file, which replaces `target` if all writing succeeds."""
    with _temporary_beside(target) as stream:
        with contextlib.suppress(OSError):
            shutil.copymode(target, stream.name)
        yield stream
        stream.flush()
        os.fsync(stream.fileno())
        stream.close()
        os.replace(stream.name, target)


def _write_npy(stream: BinaryIO, values: NDArray[Any]) -> None:
    # numpy.save is not used, because its error for a full disk does not name the cause.
    values = np.ascontiguousarray(values)
    np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(values))
    stream.write(values.reshape(-1).view(np.uint8).data)


def _write_matrix_market(stream: BinaryIO, values: NDArray[Any]) -> None:
    columns = _double_columns(values)
    is_complex = columns.dtype.kind == "c"
    banner = f"%%MatrixMarket matrix array {'complex' if is_complex else 'real'} general"
    stream.write(f"{banner}\n{columns.shape[0]} {columns.shape[1]}\n".encode())
    _write_rows(stream, columns.T.reshape(-1, 1), "{!r} {!r}" if is_complex else "{!r}")


def _write_csv(stream: BinaryIO, values: NDArray[Any]) -> None:
    if values.size == 0:
        raise Refusal("CSV cannot hold an empty x; use .mtx or .npy")
    columns = _double_columns(values)
    _write_rows(stream, columns, "{!r}{:+}j" if columns.dtype.kind == "c" else "{!r}")


def _double_columns(values: NDArray[Any]) -> NDArray[Any]:
    dtype = np.dtype(complex if values.dtype.kind == "c" else float)
    if values.dtype.itemsize > dtype.itemsize:
        raise Refusal(f"text is read back in double precision; use .npy for {values.dtype}")
    return (values if values.ndim == 2 else values[:, None]).astype(dtype, copy=False)


def _write_rows(stream: BinaryIO, rows: NDArray[Any], cell: str) -> None:
    """Write the rows with commas between the values, each formatted by the template `cell`.

    Python prints the shortest digits that give the same float when read back.
    """
    line = ",".join([cell] * rows.shape[1]) + "\n"
    step = max(_NUMBERS_AT_ONCE // rows.shape[1], 1)
    for start in range(0, len(rows), step):
        some = np.ascontiguousarray(rows[start : start + step])
        stream.write((line * len(some)).format(*some.view(float).ravel().tolist()).encode())
