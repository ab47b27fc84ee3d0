"""Reading chosen columns of a text table, for --target.

The other columns may hold anything, such as words, dates or empty cells.
"""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._cells import is_comment, is_empty_row, is_missing, resembles_number, split_cells
from ._columns import Fit, Selection, TableColumns
from ._errors import (
    BYTES_THAT_ALWAYS_FIT,
    GROWTH_BETWEEN_MEMORY_CHECKS,
    Refusal,
    counted,
    require_memory,
    warn_of_doubt,
)
from ._lines import Block, Line, Text
from ._numbers import cell_number, is_number
from ._table import LINES_TO_FIND_THE_MARK
from ._table_doubts import DecimalMark, totals_doubt
from ._table_labels import are_quantity_labels
from ._table_layout import DECLARED_DELIMITER, Layout, check_comment, find_layout
from ._text_options import TextOptions

# The header is looked for in this many lines, or in fewer once they hold this many characters. Row
# labels are judged from _SAMPLE_ROWS rows below it. Larger values allow longer titles and judge
# more surely, and take longer on a wide table. tests/cli/test_fit.py covers the search, but does
# not reach the first two limits.
_LINES_TO_FIND_THE_HEADER = 100
_LETTERS_TO_FIND_THE_HEADER = 10**6
_SAMPLE_ROWS = 30
_DELIMITERS = ("\t", ";", "|", ",", None)


class _Head(NamedTuple):
    """What the first lines of a table show about its columns."""

    names: list[str]  # one for each column
    delimiter: str | None
    first_row: Line
    labels: int  # how many columns on the left are row labels or empty
    doubt: str | None = None  # a warning to give


def read_text_fit(stream: BinaryIO, file: str, selection: Selection, options: TextOptions) -> Fit:
    """Return the columns that `selection` chooses as A and b."""
    head = _find_head(stream, selection, options)
    columns = TableColumns(head.names)
    places = columns.choose(selection, range(head.labels), options, file)
    reader = _Reader(head, columns, places)
    parts, size, checked_size = [], 0, BYTES_THAT_ALWAYS_FIT
    for block in Text(stream).blocks_from(head.first_row.number):
        parts.append(reader.rows_of(block))
        size += parts[-1].nbytes
        if size > GROWTH_BETWEEN_MEMORY_CHECKS * checked_size:
            require_memory(size, f"joining the rows up to line {block.first_line}")
            checked_size = size
    reader.mark.check()
    for doubt in filter(None, (head.doubt, totals_doubt(block, reader.layout))):
        warn_of_doubt(file, doubt)
    return columns.fit(np.concatenate(parts), places)


def _find_head(stream: BinaryIO, selection: Selection, options: TextOptions) -> _Head:
    """Find the table's header, delimiter and first row.

    A line that holds the target's name is the surest sign of the header. Without such a line,
    `find_layout` judges the table as it does for `read_matrix`.
    """
    lines, declared = _first_lines(Text(stream))
    target = selection.target.strip()
    headers = [] if options.header is False else list(_possible_headers(lines, declared, options))
    if not is_number(target):
        named = [head for head in headers if target.lower() in map(str.lower, head.names)]
        for head in named:
            place = [name.lower() for name in head.names].index(target.lower())
            cells = split_cells(head.first_row, head.delimiter)[place:]
            if cells and resembles_number(cells[0]):
                return head
        if named:
            return named[0]
    for line in lines:
        _refuse_open_quote(line)
    try:
        layout = find_layout(Text(stream).lines(), options)
    except Refusal:  # find_layout refuses a table with a column of words, which is allowed here
        if not (worded := [head for head in headers if _is_above_numbers(head)]):
            raise
        return worded[0]
    count, doubt = layout.margin + layout.labels + layout.width, None
    names = split_cells(layout.names, layout.delimiter) if layout.names else []
    if layout.may_have_header:
        doubt = f"line {layout.first_row.number} is read as data, but it may number the columns"
        doubt += f"; {options.how_to_settle('header')}"
    elif layout.may_have_index and not layout.has_name_of_labels:
        doubt = "the first column is read as data, but it may number the rows"
        doubt += f"; {options.how_to_settle('index')}"
    is_first_used = not selection.columns and not selection.exclude and target != "1"
    if len(names) < count and layout.labels and not all(names[:1]):
        names = []
    names = [""] * (count - len(names)) + names
    doubt = doubt if layout.may_have_header or is_first_used else None
    return _Head(names, layout.delimiter, layout.first_row, layout.margin + layout.labels, doubt)


def _refuse_open_quote(line: Line) -> None:
    is_open = line.text.count('"') % 2 and re.search(r'(^|[,;|\t])"[^"]*$', line.text)
    if is_open and not is_comment(line.text):
        raise line.refusal("a cell in quotes goes on in the next line; remove its line break")


def _first_lines(text: Text) -> tuple[list[Line], str | None]:
    """Return the first lines that are not empty, and the delimiter of any sep= line."""
    lines: list[Line] = []
    declared, letters = None, 0
    for line in itertools.islice(text.lines(), _LINES_TO_FIND_THE_HEADER):
        if found := DECLARED_DELIMITER.fullmatch(line.text):
            declared = found[1]
        elif not is_empty_row(line):
            lines.append(line)
            letters += len(line.text)
        if letters > _LETTERS_TO_FIND_THE_HEADER and len(lines) > 3:
            break
    return lines, declared


def _possible_headers(
    lines: list[Line], declared: str | None, options: TextOptions
) -> Iterator[_Head]:
    """Yield each line of words that has as many cells as the row below, or one fewer."""
    for place, line in enumerate(lines):
        below = [row for row in lines[place + 1 :] if not is_comment(row.text)][:_SAMPLE_ROWS]
        if not below:
            return
        if is_comment(line.text):  # numpy.savetxt writes its header as a comment
            line = line._replace(text=line.text.lstrip("#%/ "))
        for delimiter in [declared] if declared else _DELIMITERS:
            if (delimiter or "") not in line.text:
                continue
            names, first = split_cells(line, delimiter), split_cells(below[0], delimiter)
            if len(names) > 1 and all(map(is_number, filter(None, names))):
                return  # the rows have begun
            if len(first) == len(names) + 1:  # R writes no name above its row names
                names = ["", *names]
            if len(names) > 1 and _is_complete(below[0], first, len(names), delimiter):
                rows = [split_cells(row, delimiter) for row in below]
                yield _Head(names, delimiter, below[0], _count_labels(names, rows, options))


def _is_above_numbers(head: _Head) -> bool:
    has_numbers = any(map(is_number, split_cells(head.first_row, head.delimiter)))
    return has_numbers and not any(map(is_number, head.names))


def _count_labels(names: list[str], rows: list[list[str]], options: TextOptions) -> int:
    """Return how many columns on the left hold row labels.

    These are the leading columns that have no name. If there are none, the first column counts if
    its cells are distinct words, if the caller says so, or if pandas named it "Unnamed: 0".
    """
    if options.index is False:
        return 0
    unnamed = next((place for place, name in enumerate(names) if name), 0)
    firsts = [row[0] for row in rows if row]
    are_words = all(firsts) and (
        not any(map(resembles_number, firsts)) or are_quantity_labels(firsts)
    )
    is_index = options.index or names[0] == "Unnamed: 0"
    return unnamed or int(is_index or (are_words and len(set(firsts)) == len(firsts)))


def _is_complete(line: Line, cells: list[str], count: int, delimiter: str | None) -> bool:
    """Whether the row has `count` cells, counting the empty ones at its end."""
    if len(cells) >= count or delimiter is None:
        return len(cells) == count
    return re.sub(r'"[^"]*"', "", line.text).count(delimiter) >= count - 1


class _Reader:
    """Parses the columns at `places` from blocks of lines."""

    def __init__(self, head: _Head, columns: TableColumns, places: list[int]) -> None:
        self._head, self._columns, self._places = head, columns, places
        self._count, self.mark = len(head.names), DecimalMark(head.delimiter)
        width = self._count - head.labels
        self.layout = Layout(head.first_row, head.delimiter, 0, head.labels, width)

    def rows_of(self, block: Block) -> NDArray[Any]:
        if not self.mark.settled:
            for line in itertools.islice(block.lines(), LINES_TO_FIND_THE_MARK):
                self._row(line)
        if (plain := self._plain_rows(block.data)) is not None:
            return plain
        rows = [row for line in block.lines() if (row := self._row(line))]
        return np.array(rows).reshape(-1, len(self._places))

    def _plain_rows(self, data: bytes) -> NDArray[Any] | None:
        """Parse a block with NumPy, or return None if it needs the slow parser.

        NumPy is used if all lines are full rows, and the chosen cells are finite numbers.
        """
        delimiter, lines = self._head.delimiter, data.count(b"\n")
        if self.mark.settled == "," and b"." not in data and delimiter != ",":
            data = data.replace(b",", b".")
        elif self.mark.settled != "." and (self.mark.settled or b"." in data):
            return None
        if re.search(rb"\n[ \t]*(\n|[#%/])|\0|\s#\s", b"\n" + data):
            return None
        if delimiter:
            bare = np.frombuffer(re.sub(rb'"[^"\n]*"', b"", data), np.uint8)
            marks = bare[(bare == ord(delimiter)) | (bare == ord("\n")) | (bare == ord('"'))]
            expected = (delimiter.encode() * (self._count - 1) + b"\n") * lines
            if marks.tobytes() != expected:
                return None
        with contextlib.suppress(ValueError):
            rows = np.loadtxt(
                io.BytesIO(data),
                comments=None,
                delimiter=delimiter,
                usecols=self._places if delimiter else None,
                ndmin=2,
                encoding="latin-1",
                quotechar='"',
            )
            if not delimiter:
                rows = rows.reshape(lines, self._count)[:, self._places]
            if len(rows) == lines and np.isfinite(rows).all():
                return rows
        return None

    def _row(self, line: Line) -> list[float | complex]:
        if is_comment(line.text):
            check_comment(line, self.layout)
        if is_comment(line.text) or is_empty_row(line):
            return []
        cells = split_cells(line, self._head.delimiter)
        if not _is_complete(line, cells, self._count, self._head.delimiter):
            _refuse_open_quote(line)
            raise line.refusal(f"{counted(len(cells), 'cell')}, but the table has {self._count}")
        cells += [""] * (self._count - len(cells))
        return [self._number(cells[place], place, line) for place in self._places]

    def _number(self, cell: str, place: int, line: Line) -> float | complex:
        """Return the cell's finite value, or refuse it with its line and column."""
        try:
            value = cell_number(cell, line)
            if value - value == 0:  # it is finite
                self.mark.scan(cell, line)
                return value
            cause = f"line {line.number}: {cell} is not finite"
        except Refusal as error:
            if is_number(cell):
                raise
            is_absent = not cell or (is_missing(cell) and cell.lower() not in ("true", "false"))
            cause = f"line {line.number}: the value is missing" if is_absent else str(error)
        problem, _, advice = cause.partition(";")
        advice = advice or " correct the file"
        if place != self._places[-1]:
            advice += ", or leave the column out with --exclude or --columns"
        raise Refusal(f"{problem} in {self._columns.described(place)};{advice}")
