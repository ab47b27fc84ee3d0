"""Reading a matrix, a vector, or a whole system, from a file of any known format."""

import itertools
import re
from contextlib import ExitStack
from typing import Any, BinaryIO

from numpy.typing import NDArray

from ._arrays import Matrix, as_matrix, as_vectors
from ._errors import FilePath, Refusal, file_name, naming
from ._formats import Format, detect, opened
from ._libsvm import is_libsvm, libsvm_variables
from ._lines import Text
from ._mat4 import mat4_variables
from ._mat5 import mat5_variables
from ._mat73 import mat73_variables
from ._matrix_market import BANNER, read_matrix_market
from ._numpy_files import npz_variables, read_npy
from ._table import read_table
from ._table_layout import find_layout
from ._text_options import TextOptions, checked_options
from ._triplets import read_triplets
from ._variables import Variables, choose_matrix, choose_vector, right_hand_side_of

_LINES_BEFORE_BANNER = 100
_JUDGE_FROM_FILE = TextOptions()


def read_matrix(
    path: FilePath,
    *,
    variable: str | None = None,
    mmap: bool = False,
    header: bool | None = None,
    index: bool | None = None,
    format: str | None = None,
) -> Matrix:
    """Read a matrix from a Matrix Market, MATLAB, NumPy, LIBSVM, CSV or plain text file.

    The format is told from the contents, which may be compressed by gzip, bzip2 or xz.

    Parameters
    ----------
    path : str or path-like
        The file.
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file to read, such as ``"K"`` or ``"Problem.Zeros"``.
        By default it is the ``A`` of a struct, the ``A`` beside a ``b``, or the only matrix.
    mmap : bool, default False
        Map a ``.npy`` file read-only, whatever its size, in the type and order that it has.
        Files of other formats are read as usual.
    header, index : bool, optional
        Whether a table's first row, and its first column, are labels to leave out. By default the
        file decides, and numbers that may be labels are kept as data with a warning.
    format : {"triplets", "libsvm", "table"}, optional
        What a text file holds. ``"triplets"`` is lines of row, column and value, counted from 1
        unless there is a 0 among them. The other two are recognised without it.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        Two-dimensional, and sparse if it was stored so. Integers and booleans become float64.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large for memory.
    OSError
        If it cannot be opened.
    ImportError
        If it is a MATLAB v7.3 file and h5py is not installed.
    """
    options = checked_options(header, index, format)
    return read_system(path, variable, options, mmap=mmap, wants_b=False)[0]


def read_vector(
    path: FilePath,
    *,
    variable: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> NDArray[Any]:
    """Read a vector, or several as columns, from any file that `read_matrix` takes.

    Parameters
    ----------
    path : str or path-like
        The file.
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file to read. By default it is the ``b`` beside an
        ``A``, in a struct or not, or the only vector. Of a LIBSVM file it is the labels.
    header, index : bool, optional
        As for `read_matrix`.

    Returns
    -------
    numpy.ndarray
        Of shape ``(m,)`` if the file has one row or one column, and ``(m, k)`` otherwise.

    Raises
    ------
    ValueError, OSError, ImportError
        As for `read_matrix`.
    """
    return load_vector(path, variable, checked_options(header, index))


def load_vector(path: FilePath, variable: str | None, options: TextOptions) -> NDArray[Any]:
    with ExitStack() as stack:
        contents = _open(stack, path, variable, options, is_vector=True)
        if isinstance(contents, dict):
            contents = contents[choose_vector(contents, variable)].load()
        return as_vectors(contents)


def read_system(
    path: FilePath,
    variable: str | None = None,
    options: TextOptions = _JUDGE_FROM_FILE,
    *,
    mmap: bool = False,
    wants_b: bool = True,
) -> tuple[Matrix, NDArray[Any] | None]:
    """The matrix as `read_matrix` gives it, and the ``b`` stored beside it or None."""
    with ExitStack() as stack:
        contents = _open(stack, path, variable, options, mmap=mmap)
        if not isinstance(contents, dict):
            return as_matrix(contents), None
        name = choose_matrix(contents, variable)
        matrix = as_matrix(contents[name].load())
        stored = right_hand_side_of(contents, name)
        if stored is None or not wants_b:
            return matrix, None
        return matrix, as_vectors(contents[stored].load(), rows=matrix.shape[0])


def _open(
    stack: ExitStack,
    path: FilePath,
    variable: str | None,
    options: TextOptions,
    *,
    mmap: bool = False,
    is_vector: bool = False,
) -> Matrix | Variables:
    """The file's one array, or its variables, which can be loaded until `stack` is closed."""
    name = file_name(path)
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be a str or None, not {variable!r}")
    stack.enter_context(naming(name))
    stream = stack.enter_context(opened(name))
    found = detect(stream)
    if options.format is not None and found is not Format.TEXT:
        raise Refusal(f"{options.spell('format', options.format)} is for text files only")
    match found:
        case Format.NPZ:
            return npz_variables(stream)
        case Format.MAT4:
            return mat4_variables(stream)
        case Format.MAT5:
            return mat5_variables(stream)
        case Format.MAT73:
            return stack.enter_context(mat73_variables(stream))
        case _ if variable is not None:
            raise Refusal(f"has no variable {variable!r}: only .mat and .npz files have any")
        case Format.NPY:
            return read_npy(stream, mmap)
        case Format.TEXT:
            return _read_text(stream, name, options, is_vector)


def _read_text(
    stream: BinaryIO, name: str, options: TextOptions, is_vector: bool
) -> Matrix | Variables:
    for line in itertools.islice(Text(stream).lines(), _LINES_BEFORE_BANNER):
        if BANNER.match(line.text):
            return read_matrix_market(stream)
        if re.match(r"[^\w%#]*[0-9]", line.text):
            break
    # Its size and indices would pass for a table.
    if options.format is None and re.search(r"\.(mtx|mm)(\.\w+)?$", name, re.IGNORECASE):
        raise Refusal("has no banner like '%%MatrixMarket matrix coordinate real general'")
    if options.format == "triplets":
        return read_triplets(stream, name, options)
    if options.format == "libsvm" or (options.format is None and is_libsvm(Text(stream))):
        return libsvm_variables(Text(stream))
    layout = find_layout(Text(stream).lines(), options)
    return read_table(Text(stream), layout, name, options, is_vector)
