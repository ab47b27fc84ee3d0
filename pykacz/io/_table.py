"""Reading a text table as a matrix, once `find_layout` has found where its numbers are.

Each block of lines goes to NumPy's fast parser if it holds only plain rows of numbers. Any other
block is parsed line by line, which can also say what is wrong and where.
"""

import io
import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._cells import is_comment, is_empty_row, split_cells
from ._errors import (
    BYTES_THAT_ALWAYS_FIT,
    GROWTH_BETWEEN_MEMORY_CHECKS,
    counted,
    excerpt,
    require_memory,
    warn_of_doubt,
)
from ._lines import Block, Line, Text
from ._numbers import cell_number
from ._table_doubts import CommaColumn, DecimalMark, EmptyRows, totals_doubt
from ._table_layout import Layout, check_comment
from ._text_options import TextOptions

# The decimal mark is looked for in this many lines of each block until it is known. With more,
# fewer blocks fall to the slow parser, but more lines are parsed twice. The `reading` benchmark
# shows the speed, on CSV.
LINES_TO_FIND_THE_MARK = 3
# What a block may hold for the fast parser, besides the delimiter and the decimal mark.
_PLAIN_BYTES = b"0123456789+-eEdD()j \t\n"


def read_table(
    text: Text, layout: Layout, name: str, options: TextOptions, is_vector: bool = False
) -> NDArray[Any]:
    """Return the table's values, and warn if the file `name` could be read in another way."""
    mark = DecimalMark(layout.delimiter)
    comma_column = CommaColumn(layout, is_vector)
    empty_rows = EmptyRows(layout)
    parts: list[NDArray[Any]] = []
    size, checked_size = 0, BYTES_THAT_ALWAYS_FIT
    for block in text.blocks_from(layout.first_row.number):
        comma_column.scan(block)
        parts.append(_parse_block(block, layout, mark))
        empty_rows.scan(block, len(parts[-1]))
        size += parts[-1].nbytes
        if size > GROWTH_BETWEEN_MEMORY_CHECKS * checked_size:
            require_memory(size, f"joining the rows up to line {block.first_line}")
            checked_size = size
    table = np.concatenate(parts)
    mark.check()
    comma_column.check(len(table))
    for doubt in filter(None, (empty_rows.doubt(), totals_doubt(block, layout))):
        warn_of_doubt(name, doubt)
    if layout.may_have_header:
        warn_of_doubt(
            name,
            f"line {layout.first_row.number} ({excerpt(layout.first_row.text)}) is read as data, "
            f"but it may number the columns; {options.how_to_settle('header')}",
        )
    # A column whose values repeat is taken for data, unless it has a name such as "date".
    if layout.may_have_index and (
        layout.has_name_of_labels or len(np.unique(table[:, 0])) == len(table)
    ):
        numbers = ", ".join(f"{number:.15g}" for number in table[:3, 0].real)
        warn_of_doubt(
            name,
            f"the first column ({numbers}, ...) is read as data, but it may number the rows; "
            + options.how_to_settle("index"),
        )
    return table


def line_of_row(text: Text, layout: Layout, row: int) -> Line:
    """Return the line that holds row `row` of the table, for a message."""
    lines = (line for block in text.blocks_from(layout.first_row.number) for line in block.lines())
    rows = (line for line in lines if not (is_comment(line.text) or is_empty_row(line)))
    return next(itertools.islice(rows, row, None))


def _parse_block(block: Block, layout: Layout, mark: DecimalMark) -> NDArray[Any]:
    if not mark.settled:
        _look_for_mark(block, layout, mark)
    rows = _parse_plain(block.data, layout, mark.settled)
    if rows is None:
        parsed = [row for line in block.lines() if (row := _parse_line(line, layout, mark))]
        rows = np.array(parsed).reshape(-1, layout.width)
    return rows


def _look_for_mark(block: Block, layout: Layout, mark: DecimalMark) -> None:
    """Try to find the decimal mark in the block's first lines. The fast parser needs it."""
    for _, line in zip(range(LINES_TO_FIND_THE_MARK), block.lines(), strict=False):
        cells = [] if is_comment(line.text) else split_cells(line, layout.delimiter)
        for cell in cells[layout.margin + layout.labels :]:
            mark.scan(cell, line)
            if mark.settled:
                return


def _parse_plain(data: bytes, layout: Layout, mark: str | None) -> NDArray[Any] | None:
    """Parse a block with NumPy. Return None unless it is all full rows of finite numbers."""
    delimiter = (layout.delimiter or "").encode()
    is_one_column = layout.width == 1 and not layout.labels
    needs_quotes = mark == "," and (delimiter == b"," or (not delimiter and is_one_column))
    if layout.labels:
        data = _without_labels(data, delimiter, layout.labels)
    if needs_quotes or layout.margin or not re.search(rb"[0-9]", data):
        return None
    if data.translate(None, _PLAIN_BYTES + delimiter + (mark or "").encode()):
        return None
    if mark == "," or b"D" in data or b"d" in data:
        data = data.translate(bytes.maketrans(b"dD,", b"ee." if mark == "," else b"ee,"))
    if delimiter and data.endswith(delimiter + b"\n"):
        data = data.replace(delimiter + b"\n", b"\n")
    # NumPy's complex parser reads (1) as 1, but in accounts (1) means -1. So a block with such a
    # cell is left to the slow parser, which refuses the cell.
    is_complex = b"j" in data
    if is_complex and (data.count(b")") != data.count(b"j)") or b"++" in data):
        return None
    try:
        rows = np.loadtxt(
            io.BytesIO(data + b"\n"),
            complex if is_complex else float,
            comments=None,
            delimiter=layout.delimiter,
            ndmin=2,
            encoding="ascii",
        )
    except ValueError:
        return None
    return rows if rows.shape[1] == layout.width and np.isfinite(rows).all() else None


def _without_labels(data: bytes, delimiter: bytes, count: int) -> bytes:
    """Return the block without the `count` labels that start each line.

    The result is empty unless every line starts with simple labels and then a value.
    """
    gap = rb"[ \t]++" if not delimiter else re.escape(delimiter)
    letters = rb'[^"#%%/\n\0%s]' % (re.escape(delimiter) or rb" \t\f")
    label = rb'(?:"[^"\\\n\0]++"|%s(?:%s|/)*+)%s' % (letters, letters, gap)
    values, found = re.subn(rb"\n *+(?:%s){%d}(?=[0-9(.+-])" % (label, count), b"\n", b"\n" + data)
    return values if found == data.count(b"\n") else b""


def _parse_line(line: Line, layout: Layout, mark: DecimalMark) -> list[float | complex]:
    """Return the line's values, which are none for a comment or a blank row, or refuse it."""
    if is_comment(line.text):
        check_comment(line, layout)
        return []
    cells = split_cells(line, layout.delimiter)
    if not cells and line.text.strip() != '""':
        return []
    if any(cells[: layout.margin]):
        raise layout.first_row.refusal(
            f"column {layout.margin} is empty; write 0 if that is meant, "
            "or a name if the line is the header"
        )
    start = layout.margin + layout.labels
    if (
        layout.delimiter is None
        and start + layout.width == 1
        and "," in line.text.partition('"')[0]
    ):
        cells = split_cells(line, ",")
    row = []
    for column, cell in enumerate(cells[start:] or [""], start + 1):
        if not cell:
            raise line.refusal(f"column {column} is empty; write 0 if that is meant")
        row.append(cell_number(cell, line))
        mark.scan(cell, line)
    if len(row) != layout.width:
        raise _ragged(line, len(row), layout)
    return row


def _ragged(line: Line, width: int, layout: Layout) -> ValueError:
    """Return the error for a row that has `width` values, unlike the first row."""
    shorter = line if width < layout.width else layout.first_row
    if layout.delimiter and shorter.text.rstrip(" ").endswith(layout.delimiter):
        column = layout.margin + layout.labels + min(width, layout.width) + 1
        return shorter.refusal(f"column {column} is empty; write 0 if that is meant")
    cause = f"{counted(width, 'value')}, but line {layout.first_row.number} has {layout.width}"
    has_commas = layout.delimiter in (",", None) and "," in line.text + layout.first_row.text
    if has_commas and {width, layout.width} == {1, 2}:
        cause += "; if the commas mark decimals, start the file with the line 'sep=;'"
    return line.refusal(cause)
