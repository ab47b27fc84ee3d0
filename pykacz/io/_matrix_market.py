"""Matrix Market files, of matrices and of vectors.

There are three parsers, from fastest to slowest. `parse_all` takes a whole file of well-formed
numbers. If it fails, `parse_block` takes each block that is well-formed, and `_parse_line_by_line`
takes the other blocks.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._arrays import Matrix, index_type, require_room_for_sparse
from ._errors import Refusal, counted, excerpt, require_memory
from ._guarded_mmread import parse_all, parse_block
from ._lines import Block, Line, Text
from ._numbers import real_number

BANNER = re.compile(r"\s*%%?\s*MatrixMarket(?!\S)", re.IGNORECASE)

_NUMBERS_PER_VALUE = {
    "real": 1,
    "double": 1,
    "integer": 1,
    "unsigned-integer": 1,
    "complex": 2,
    "pattern": 0,
}
_BANNER_WORDS = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    tuple(_NUMBERS_PER_VALUE),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


@dataclass(frozen=True)
class _Header:
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    indices: int  # per entry: none in an array, one in a vector, two in a matrix
    size_line: int  # the number of the line that gives the size

    @property
    def width(self) -> int:
        """The count of numbers on the line of an entry."""
        return self.indices + _NUMBERS_PER_VALUE[self.field]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(complex if self.field == "complex" else float)


def read_matrix_market(stream: BinaryIO) -> Matrix:
    header, blocks = _open(stream)
    _require_room(header)
    entries = None
    if header.indices != 1:
        shape = header.shape if header.indices else None
        entries = parse_all(blocks, header.width, header.entries, shape)
    indices, values = entries or _read_block_by_block(*_open(stream))
    if header.indices:
        return _sparse_matrix(header, indices[0], indices[1], values)
    return _dense_matrix(header, values)


def _open(stream: BinaryIO) -> tuple[_Header, Iterator[Block]]:
    text = Text(stream)
    header = _read_header(
        itertools.dropwhile(lambda line: not BANNER.match(line.text), text.lines())
    )
    return header, text.blocks_from(header.size_line + 1)


def _read_block_by_block(
    header: _Header, blocks: Iterator[Block]
) -> tuple[list[NDArray[Any]], NDArray[Any]]:
    """Return the indices and values of a file that `parse_all` cannot take."""
    indices = np.zeros((2, header.entries if header.indices else 0), index_type(*header.shape))
    values = np.ones(header.entries, header.dtype)
    filled = 0
    for block in blocks:
        room = header.entries - filled
        entries = parse_block(block, header.width)
        if entries is None or len(entries) > room or not _are_inside(entries, header):
            entries = _parse_line_by_line(block, header, room)
        span = slice(filled, filled + len(entries))
        for axis in range(header.indices):
            indices[axis, span] = entries[:, axis] - 1
        if header.field != "pattern":
            values[span] = entries[:, header.indices :].view(header.dtype)[:, 0]
        filled = span.stop
    if filled < header.entries:
        raise Refusal(
            f"ends after {filled} of the {header.entries} entries "
            f"that line {header.size_line} declares"
        )
    return list(indices), values


def _words(line: Line) -> list[str]:
    return re.split(r"(?:^|\s)%", line.text, maxsplit=1)[0].split()


def _read_banner(line: Line) -> list[str]:
    words = BANNER.sub("", line.text, count=1).lower().split()[: len(_BANNER_WORDS)]
    if len(words) != len(_BANNER_WORDS):
        raise line.refusal("expected a banner like '%%MatrixMarket matrix coordinate real general'")
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            raise line.refusal(f"{excerpt(word)} in the banner is not one of {', '.join(known)}")
    if words[1:3] == ["array", "pattern"]:
        raise line.refusal("an array cannot be a pattern")
    return words


def _read_header(lines: Iterator[Line]) -> _Header:
    kind, layout, field, symmetry = _read_banner(next(lines))
    line = next(filter(_words, lines), None)
    if line is None:
        raise Refusal("ends before the line that gives the size")

    axes = ["rows", "columns"] if kind == "matrix" else ["rows"]
    is_sparse = layout == "coordinate"
    expected = [*axes, "entries"] if is_sparse else axes
    words = _words(line)
    if len(words) != len(expected) or not all(re.fullmatch(r"\+?[0-9]{1,40}", w) for w in words):
        raise line.refusal(f"expected the size ({', '.join(expected)}), not {excerpt(line.text)}")
    sizes = dict(zip(expected, map(int, words), strict=True))
    m, n = sizes["rows"], sizes.get("columns", 1)
    if symmetry != "general" and m != n:
        raise line.refusal(f"a {symmetry} matrix must be square, not {m} x {n}")

    if is_sparse:
        entries = sizes["entries"]
    elif symmetry == "general":
        entries = m * n
    else:
        entries = n * (n - 1) // 2 + (0 if symmetry == "skew-symmetric" else n)
    return _Header(field, symmetry, (m, n), entries, len(axes) if is_sparse else 0, line.number)


def _require_room(header: _Header) -> None:
    m, n = header.shape
    entries = header.entries * (1 if header.symmetry == "general" else 3)
    if header.indices:
        require_room_for_sparse(header.shape, entries, header.dtype)
    else:
        require_memory(max(entries, m, n) * header.dtype.itemsize, f"a dense {m} x {n} matrix")


def _are_inside(entries: NDArray[np.float64], header: _Header) -> bool:
    return all(
        np.all((index >= 1) & (index <= size) & (index == np.floor(index)))
        for index, size in zip(entries.T[: header.indices], header.shape, strict=False)
    )


def _parse_line_by_line(block: Block, header: _Header, room: int) -> NDArray[np.float64]:
    """Return the block's entries, skipping comments, or name the line of a fault.

    `room` is how many more entries the header allows.
    """
    entries: list[list[float]] = []
    for line in block.lines():
        words = _words(line)
        if not words:
            continue
        entry = [real_number(word, line) for word in words]
        if len(entry) != header.width:
            raise line.refusal(
                f"{counted(len(entry), 'number')}, but the banner calls for {header.width} a line"
            )
        for axis, name in enumerate(("row", "column")[: header.indices]):
            if not (entry[axis].is_integer() and 1 <= entry[axis] <= header.shape[axis]):
                raise line.refusal(
                    f"{name} {excerpt(words[axis])} is not an index from 1 to {header.shape[axis]}"
                )
        if len(entries) == room:
            raise line.refusal(
                f"more entries than the {header.entries} that line {header.size_line} declares"
            )
        entries.append(entry)
    return np.array(entries, float).reshape(-1, header.width)


def _mirrored(values: NDArray[Any], symmetry: str) -> NDArray[Any]:
    """Return the values that the symmetry implies on the other side of the diagonal."""
    if symmetry == "skew-symmetric":
        return -values
    return values.conj() if symmetry == "hermitian" else values


def _dense_matrix(header: _Header, values: NDArray[Any]) -> NDArray[Any]:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    # The lower triangle by columns is the transpose's upper triangle by rows.
    n = header.shape[0]
    is_stored = ~np.tri(n, k=0 if header.symmetry == "skew-symmetric" else -1, dtype=bool)
    matrix = np.zeros(header.shape, header.dtype)
    matrix[is_stored] = _mirrored(values, header.symmetry)
    matrix.T[is_stored] = values
    return matrix


def _sparse_matrix(
    header: _Header, rows: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]
) -> scipy.sparse.csr_array:
    if header.symmetry != "general":
        _refuse_mirrored_entries(header, rows, columns)
        off = rows != columns
        values = np.concatenate([values, _mirrored(values[off], header.symmetry)])
        rows, columns = np.concatenate([rows, columns[off]]), np.concatenate([columns, rows[off]])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=header.shape).tocsr()


def _refuse_mirrored_entries(header: _Header, rows: NDArray[Any], columns: NDArray[Any]) -> None:
    """Refuse a symmetric file with both (i, j) and (j, i), which would count twice."""
    if not (np.any(rows < columns) and np.any(rows > columns)):
        return
    stored = scipy.sparse.csr_array((rows != columns, (rows, columns)), shape=header.shape)
    twice_rows, twice_columns = stored.multiply(stored.T).nonzero()
    if len(twice_rows):
        i, j = twice_rows[0] + 1, twice_columns[0] + 1
        raise Refusal(
            f"lists both ({i}, {j}) and ({j}, {i}) of a {header.symmetry} matrix; "
            "keep one triangle, or write 'general' in the banner"
        )
