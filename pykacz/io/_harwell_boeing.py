"""Harwell-Boeing and Rutherford-Boeing files: CSC matrices in Fortran's fixed-width fields.

The header has four lines: a title, the counts of lines, the kind and size of the matrix, and the
Fortran formats. A fifth line describes any right-hand sides. The kind is three letters, as in RUA:

- The field: r real, c complex, i integer, p or q a pattern without values.
- The symmetry: u unsymmetric, r rectangular, s symmetric, h Hermitian, z skew-symmetric.
- The storage: a assembled, or e elemental, which means a sum of small dense matrices.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ._arrays import (
    Matrix,
    canonical,
    from_parts,
    index_type,
    require_room_for_dense,
    require_room_for_sparse,
)
from ._errors import Refusal, excerpt, warn_of_doubt
from ._fortran import FieldFormat, parse_format, read_numbers
from ._lines import Text
from ._variables import Variable, Variables

_KIND_LINE = re.compile(rb"\s*([rcipq][surhz][ae])((?:\s+\d{1,18}){3,4})(?:\s.*)?", re.IGNORECASE)
_FORMAT_IN_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_RHS_LINE = re.compile(rb"\s*([FM])[GN ]?[XN ]?\s*(\d{1,18})(?:\s+(\d{1,18}))?.*", re.IGNORECASE)
# The kind is on the third line, or a little lower if notes or blank lines come before the title.
# A larger limit allows more notes, and searches more of every other text file. No test reaches it.
_MOST_LINES_TO_FIND_THE_KIND = 12

Entries = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]  # rows, columns and values


class _Header(NamedTuple):
    field: str
    symmetry: str
    is_elemental: bool
    rows: int
    columns: int  # for an elemental matrix, the number of elements
    indices: int  # how many row indices the file lists
    formats: list[str]  # of the pointers, the indices, the values and the right-hand sides
    formats_line: int
    has_rhs: bool

    def format(self, place: int, of: str) -> FieldFormat:
        """Return the parsed ``formats[place]``. `of` names its section in messages."""
        if place >= len(self.formats):
            raise Refusal(f"line {self.formats_line}: there is no Fortran format for the {of}")
        layout = parse_format(self.formats[place])
        if layout is None or (place < 2 and not layout.is_integer):
            raise Refusal(
                f"line {self.formats_line}: {excerpt(self.formats[place])} is not a format for the "
                f"{of}, such as {'(16I5)' if place < 2 else '(1P,5D16.9)'}"
            )
        return layout


class _Cards:
    """The file's lines that are not blank, taken a section at a time.

    The format's own word for a line is "card".
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._lines = self._numbered(Text(stream))

    @staticmethod
    def _numbered(text: Text) -> Iterator[tuple[int, bytes]]:
        for block in text.blocks_from(1):
            lines = enumerate(block.data.split(b"\n"), block.first_line)
            yield from ((number, line) for number, line in lines if line.strip(b" \t\x1a"))

    def take(self, count: int) -> list[tuple[int, bytes]]:
        return list(itertools.islice(self._lines, count))

    def numbers(self, count: int, layout: FieldFormat, of: str) -> NDArray[Any]:
        """Read the next section, of `count` numbers. `of` names the section in messages."""
        # The text of a section is held twice while it is converted.
        require_room_for_dense((count,), 8 + 3 * layout.width)
        taken = self.take(layout.lines_for(count))
        if len(taken) < layout.lines_for(count):
            raise Refusal(f"cut short: the file ends within the {count} {of}")
        first = taken[0][0] if taken else 0
        return read_numbers([line for _, line in taken], first, count, layout)

    def values(self, count: int, header: _Header, place: int, of: str) -> NDArray[Any]:
        """Read `count` real or complex values, in the header's format number `place`."""
        if not count:
            return np.zeros(0, complex if header.field == "c" else float)
        is_complex = header.field == "c"
        numbers = self.numbers(count * (1 + is_complex), header.format(place, of), of).astype(float)
        return from_parts(numbers[::2], numbers[1::2]) if is_complex else numbers


def is_harwell_boeing(stream: BinaryIO) -> bool:
    return _read_header(_Cards(stream)) is not None


def read_harwell_boeing(stream: BinaryIO, name: str) -> Matrix | Variables:
    """Return the matrix, or the variables A and b if the file has right-hand sides."""
    cards = _Cards(stream)
    header = _read_header(cards)
    assert header
    shape = header.rows, header.rows if header.is_elemental else header.columns
    if header.symmetry in "shz" and shape[0] != shape[1]:
        raise Refusal(f"calls a {shape[0]} x {shape[1]} matrix symmetric")
    if header.is_elemental and header.symmetry == "r":
        raise Refusal("a rectangular elemental matrix is not supported; save it assembled")
    require_room_for_sparse(shape, 2 * header.indices, np.dtype(complex))
    rhs_line = cards.take(1) if header.has_rhs else []
    pointers, indices = _structure(cards, header, header.columns, header.indices)
    if header.is_elemental:
        entries = _mirrored(_entries_of_elements(cards, header, pointers, indices), header.symmetry)
    else:
        entries = indices, _column_of_each_entry(pointers), _values(cards, header, len(indices))
        if header.symmetry in "shz" and not _lists_both_triangles(entries, name):
            entries = _mirrored(entries, header.symmetry)
    A = _assembled(entries, shape)
    if header.field in "pq":
        A.data = np.sign(A.data)
    if not rhs_line:
        for number, line in cards.take(1):
            raise Refusal(f"line {number}: {_quoted(line)} follows the last entry of the matrix")
        return A
    return {"A": Variable(shape, lambda: A), "b": _right_hand_sides(cards, header, *rhs_line[0])}


def _quoted(line: bytes) -> str:
    return excerpt(line.decode("latin-1").strip())


def _read_header(cards: _Cards) -> _Header | None:
    """Return the header, or None if the file is not in this format."""
    counts: list[bytes] = []
    for _ in range(_MOST_LINES_TO_FIND_THE_KIND):
        for _, line in cards.take(1):
            if kind := _KIND_LINE.fullmatch(line):
                return _header_from(kind, counts, cards)
            counts = line[:200].split()
    return None


def _header_from(kind: re.Match[bytes], counts: list[bytes], cards: _Cards) -> _Header | None:
    """Build the header from the kind line, the `counts` above it and the formats below it."""
    number, line = (cards.take(1) or [(0, b"")])[0]
    if not line.lstrip().startswith(b"("):
        return None
    field, symmetry, assembly = list(kind[1].decode().lower())
    rows, columns, indices = map(int, kind[2].split()[:3])
    formats = _FORMAT_IN_BRACKETS.findall(line[:200].decode("latin-1"))
    if field in "pq" and len(formats) == 3:  # a pattern need not have a format for its values
        formats.append(formats[2])
    has_rhs = len(counts) > 4 and counts[4].isdigit() and bool(counts[4].strip(b"0"))
    sizes = rows, columns, indices
    return _Header(field, symmetry, assembly == "e", *sizes, formats, number, has_rhs)


def _structure(
    cards: _Cards, header: _Header, columns: int, count: int
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Read and check the column pointers and row indices. Return both counted from 0."""
    pointers = cards.numbers(columns + 1, header.format(0, "pointers"), "pointers") - 1
    if pointers[0] != 0 or pointers[-1] != count or (pointers[1:] < pointers[:-1]).any():
        raise Refusal(
            f"damaged: the pointers must rise from 1 to {count + 1}, as there are {count} entries"
        )
    indices = cards.numbers(count, header.format(1, "indices"), "indices") - 1
    if (is_outside := (indices < 0) | (indices >= header.rows)).any():
        index = indices[is_outside.argmax()] + 1
        raise Refusal(f"damaged: the row index {index} is not between 1 and {header.rows}")
    return pointers, indices


def _column_of_each_entry(pointers: NDArray[Any]) -> NDArray[Any]:
    return np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))


def _values(cards: _Cards, header: _Header, count: int) -> NDArray[Any]:
    return np.ones(count) if header.field in "pq" else cards.values(count, header, 2, "values")


def _entries_of_elements(
    cards: _Cards, header: _Header, pointers: NDArray[Any], variables: NDArray[Any]
) -> Entries:
    """Read the values of an elemental matrix, and return its entries unsummed.

    Element e is a small dense matrix, whose rows and columns in the whole matrix are
    ``variables[pointers[e]:pointers[e + 1]]``. The file lists its values column by column. For a
    symmetric kind the file lists only the lower triangle.
    """
    owners = _column_of_each_entry(pointers)  # here, the element that lists each variable
    ends, places = pointers[1:][owners], np.arange(len(variables))
    # Each listed variable heads one column of its element, whose rows are tops[i]:ends[i].
    tops = pointers[owners] if header.symmetry == "u" else places + (header.symmetry == "z")
    lengths = ends - tops
    require_room_for_sparse(
        (header.rows,) * 2, 3 * int(lengths.sum(dtype=float)), np.dtype(complex)
    )
    columns = np.repeat(places, lengths)
    rows = (ends - lengths.cumsum())[columns] + np.arange(len(columns))
    return variables[rows], variables[columns], _values(cards, header, len(rows))


def _lists_both_triangles(entries: Entries, name: str) -> bool:
    """Whether there are entries on both sides of the diagonal. If so, warn."""
    rows, columns, _ = entries
    if not ((rows < columns).any() and (rows > columns).any()):
        return False
    warn_of_doubt(
        name,
        "it calls itself symmetric, but lists entries in both triangles; it is read as written",
    )
    return True


def _mirrored(entries: Entries, symmetry: str) -> Entries:
    """Return the entries with the other triangle added, if the symmetry implies one."""
    if symmetry not in "shz":
        return entries
    rows, columns, values = entries
    off = rows != columns
    images = {"s": np.positive, "h": np.conjugate, "z": np.negative}[symmetry](values[off])
    return np.append(rows, columns[off]), np.append(columns, rows[off]), np.append(values, images)


def _assembled(entries: Entries, shape: tuple[int, int]) -> scipy.sparse.csr_array:
    rows, columns, values = entries
    index = index_type(*shape, len(values))
    places = rows.astype(index), columns.astype(index)
    return canonical(scipy.sparse.coo_array((values, places), shape=shape))


def _right_hand_sides(cards: _Cards, header: _Header, number: int, line: bytes) -> Variable:
    """Read the right-hand sides that `line`, the header's fifth, describes.

    F there means dense, and M means stored as the matrix is. Any starting guesses and solutions
    that follow are left unread.
    """
    if not (found := _RHS_LINE.fullmatch(line)):
        raise Refusal(
            f"line {number}: expected F or M and the number of right-hand sides, "
            f"not {_quoted(line)}"
        )
    m, k, of = header.rows, int(found[2]), "values of the right-hand sides"
    if found[1].upper() == b"F":
        full = cards.values(m * k, header, 3, of).reshape(k, m).T
        return Variable((m, k), lambda: full)
    if header.is_elemental:
        return Variable((m, k), _refuse_elemental_rhs)
    pointers, rows = _structure(cards, header, k, int(found[3] or 0))
    b = _assembled(
        (rows, _column_of_each_entry(pointers), cards.values(len(rows), header, 3, of)), (m, k)
    )
    return Variable((m, k), lambda: b)


def _refuse_elemental_rhs() -> Matrix:
    raise Refusal("elemental right-hand sides are not supported; give b in a file of its own")
