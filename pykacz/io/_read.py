"""Reading a matrix, a vector, or a whole system, from a file of any known format."""

import itertools
import re
from contextlib import ExitStack
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ._arrays import Matrix, as_matrix, as_vectors
from ._columns import Fit, Selection, TableColumns
from ._errors import FilePath, Refusal, file_name, naming
from ._expansion import require_room_for_text
from ._formats import Format, detect, opened
from ._harwell_boeing import is_harwell_boeing, read_harwell_boeing
from ._libsvm import is_libsvm, libsvm_variables
from ._lines import Text
from ._mat4 import mat4_variables
from ._mat5 import mat5_variables
from ._mat73 import mat73_variables
from ._matrix_market import BANNER, read_matrix_market
from ._numpy_files import npz_variables, read_npy
from ._parquet import read_parquet, read_parquet_fit
from ._table import read_table
from ._table_fit import read_text_fit
from ._table_layout import find_layout
from ._text_options import TextOptions, checked_options
from ._triplets import read_triplets
from ._variables import Variables, choose_matrix, choose_vector, right_hand_side_of

# Notes may come before a Matrix Market banner. A larger limit allows more of them, and searches
# more of every other text file. No test reaches it.
_MOST_LINES_BEFORE_BANNER = 100
_HARWELL_BOEING_NAME = re.compile(r"\.([rh]b|[rcp][sur]a|[rp][su]e|cha|rza)(\.(gz|bz2|xz))?$", re.I)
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
    """Read a matrix from a Matrix Market, Harwell-Boeing, MATLAB, NumPy, LIBSVM or table file.

    A table is CSV, plain text or Parquet. The format is told from the contents, which may be
    compressed by gzip, bzip2 or xz.

    Parameters
    ----------
    path : str or path-like
        The file.
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file to read, such as ``"K"`` or ``"Problem.Zeros"``.
        By default it is a struct's field ``A``, an ``A`` that is stored with a ``b``, an ``X``
        that is stored with a ``y``, or the only matrix.
    mmap : bool, default False
        Memory-map a ``.npy`` file, read-only. The file may be larger than memory, must not be
        compressed, and keeps its dtype and order. Files of other formats are read as usual.
    header, index : bool, optional
        Whether a table's first row (`header`) and first column (`index`) are labels to leave out.
        By default this is judged from the contents. Numbers that may be labels are then kept as
        data, with a warning.
    format : {"triplets", "libsvm", "table"}, optional
        What a text file holds. ``"triplets"`` is lines of row, column and value, with rows and
        columns counted from 1 unless one of them is 0. The other two formats are recognised
        without this argument.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        Two-dimensional, and sparse if it was stored so. Integers and booleans become float64.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large for memory.
    OSError
        If the file cannot be opened.
    ImportError
        If a MATLAB v7.3 file needs h5py, or a Parquet file pyarrow, and it is not installed.

    Examples
    --------
    The names of the columns and the labels of the rows are left out:

    >>> from pathlib import Path
    >>> _ = Path("houses.csv").write_text("street,area,rooms\\nElm,50,2\\nOak,80,3\\n")
    >>> read_matrix("houses.csv")
    array([[50.,  2.],
           [80.,  3.]])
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
        Which array of a ``.mat`` or ``.npz`` file to read. By default it is a ``b`` that is stored
        with an ``A`` (in a struct or not), a ``y`` that is stored with an ``X``, or the only
        vector. A LIBSVM file gives its labels, and a Harwell-Boeing file its right-hand sides.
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
    """Do what `read_vector` does, with options that are already checked."""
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
    """Return the matrix as `read_matrix` does, and the b stored with it or None."""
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


def read_fit(
    path: FilePath, variable: str | None, options: TextOptions, selection: Selection
) -> Fit:
    """Return one column of a table as b, and others as A.

    A dense matrix in any other format counts as a table whose columns have no names.
    """
    with naming(name := file_name(path)), opened(name) as stream:
        found = detect(stream)
        if found is Format.PARQUET and variable is None and options.format is None:
            return read_parquet_fit(stream, name, selection, options)
        if found is Format.TEXT and variable is None and _text_format(stream, options) == "table":
            require_room_for_text(stream)
            return read_text_fit(stream, name, selection, options)
    matrix, _ = read_system(path, variable, options, wants_b=False)
    with naming(name):
        if not isinstance(matrix, np.ndarray):
            raise Refusal("holds a sparse matrix, but --target is for tables and dense matrices")
        columns = TableColumns([""] * matrix.shape[1])
        places = columns.choose(selection, [0] if options.index else [], options, name)
        return columns.fit(matrix[:, places], places)


def _open(
    stack: ExitStack,
    path: FilePath,
    variable: str | None,
    options: TextOptions,
    *,
    mmap: bool = False,
    is_vector: bool = False,
) -> Matrix | Variables:
    """Return the file's only array, or its variables if the format names its arrays.

    The variables can be loaded until `stack` is closed.
    """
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
        case Format.PARQUET:
            return read_parquet(stream, name, options)
        case Format.TEXT:
            return _read_text(stream, name, options, is_vector)


def _text_format(stream: BinaryIO, options: TextOptions) -> str:
    """Return "matrix market", "harwell-boeing", "libsvm", "triplets" or "table"."""
    for line in itertools.islice(Text(stream).lines(), _MOST_LINES_BEFORE_BANNER):
        if BANNER.match(line.text):
            return "matrix market"
        if re.match(r"[^\w%#]*[0-9]", line.text):
            break
    if options.format is not None:
        return options.format
    if is_harwell_boeing(stream):
        return "harwell-boeing"
    return "libsvm" if is_libsvm(Text(stream)) else "table"


def _read_text(
    stream: BinaryIO, name: str, options: TextOptions, is_vector: bool
) -> Matrix | Variables:
    found = _text_format(stream, options)
    if found == "matrix market":
        return read_matrix_market(stream)
    if found == "harwell-boeing":
        return read_harwell_boeing(stream, name)
    # A file that is named like one of those two formats, but lacks its header, is refused. Its
    # sizes and indices would otherwise be misread as a table.
    if options.format is None and re.search(r"\.(mtx|mm)(\.\w+)?$", name, re.IGNORECASE):
        raise Refusal("has no banner like '%%MatrixMarket matrix coordinate real general'")
    if options.format is None and _HARWELL_BOEING_NAME.search(name):
        raise Refusal(
            "has no Harwell-Boeing header, whose third line is like 'RUA  5  5  13  0' and whose "
            "fourth has formats like '(16I5)'"
        )
    require_room_for_text(stream)
    if found == "triplets":
        return read_triplets(stream, name, options)
    if found == "libsvm":
        return libsvm_variables(Text(stream))
    layout = find_layout(Text(stream).lines(), options)
    return read_table(Text(stream), layout, name, options, is_vector)
