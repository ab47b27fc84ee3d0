"""Ambiguities in a table that its first lines cannot settle.

Each class scans the table while it is read. At the end, its `check` or `doubt` refuses the table or
gives the text of a warning.
"""

import re

from ._cells import is_comment, is_empty_row
from ._errors import excerpt
from ._lines import Block, Line
from ._table_layout import Layout

_DECIMAL_COMMA_COLUMN = re.compile(r"\s*[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?\s*")
_LEADING_ZERO = re.compile(rb",0[0-9]")
# A number such as 1,234 or 1.234, whose mark may separate thousands.
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TOTALS = re.compile(rb'(?im)^"?((grand )?totals?|sum|all)"?[,;|\t].*\s*\Z')
_MARK_NAMES = {".": "point", ",": "comma"}


class DecimalMark:
    """Finds out whether a table's decimal mark is a point or a comma, and refuses a mixture.

    `settled` is the mark, or None while it is unknown. The usual mark is a comma in a table with
    semicolons, and otherwise a point. Any number settles the usual mark. The other mark is settled
    only by a number in which it cannot separate thousands: by 1,5 but not by 1,234.
    """

    def __init__(self, delimiter: str | None) -> None:
        self.settled: str | None = None
        self._usual = "," if delimiter == ";" else "."
        self._first: tuple[str, str, Line] | None = None

    def scan(self, cell: str, line: Line) -> None:
        marks = [mark for mark in _MARK_NAMES if mark in cell]
        if len(marks) != 1:
            return
        mark = marks[0]
        self._first = self._first or (mark, cell, line)
        first_mark, first_cell, first_line = self._first
        if mark != first_mark:
            raise line.refusal(
                f"{excerpt(cell)} has a {_MARK_NAMES[mark]}, but {excerpt(first_cell)} on line "
                f"{first_line.number} has a {_MARK_NAMES[first_mark]}; "
                "use one decimal mark and no thousands separators"
            )
        if mark == self._usual or not _GROUPED.fullmatch(cell):
            self.settled = mark

    def check(self) -> None:
        """Refuse the table if every mark in it could separate thousands."""
        if self._first and not self.settled:
            mark, cell, line = self._first
            raise line.refusal(
                f"the {_MARK_NAMES[mark]} in {excerpt(cell)} may mark decimals or thousands; "
                "save without thousands separators, or with more decimals"
            )


class CommaColumn:
    """Detects a table in which every line is like 1,5: two whole numbers, or one decimal."""

    def __init__(self, layout: Layout, is_vector: bool) -> None:
        self._layout = layout
        self._is_vector = is_vector
        self._is_possible = layout.delimiter == "," and layout.width == 2 and not layout.is_certain
        self._has_leading_zero = False

    def scan(self, block: Block) -> None:
        self._is_possible = self._is_possible and all(
            _DECIMAL_COMMA_COLUMN.fullmatch(line.text) or is_comment(line.text)
            for line in block.lines()
        )
        if self._is_possible and _LEADING_ZERO.search(block.data):
            self._has_leading_zero = True

    def check(self, rows: int) -> None:
        """Refuse such a table if a single column with decimal commas is plausible."""
        # A leading zero, as in 1,05, suggests decimals. Without one, a matrix is taken to have two
        # columns, and a vector of one line to have two entries.
        if self._is_possible and (self._has_leading_zero or (self._is_vector and rows > 1)):
            line = self._layout.first_row
            raise line.refusal(
                f"{excerpt(line.text)} may be two numbers or one with a decimal comma; "
                "start the file with the line 'sep=,' for two or 'sep=;' for one"
            )


def totals_doubt(last: Block, layout: Layout) -> str | None:
    """Return a warning if the last row has a label such as "Total" or "All", or else None.

    A spreadsheet's totals, or the margin of a pivot table, would be misread as an equation.
    """
    found = _TOTALS.search(last.data) if layout.labels else None
    if not found:
        return None
    number = last.first_line + last.data.count(b"\n", 0, found.start())
    return f"line {number} is read as data, but it may hold totals; if so, start it with '# '"


class EmptyRows:
    """Judges whether empty rows inside a table are spacing, or missing values.

    A "gap" is the run of empty rows between two full ones. Gaps next to a comment are ignored.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._gap: list[Line] = []  # the empty rows since the last full one
        self._is_beside_comment = False
        self._gap_sizes: set[int] = set()
        self._first: Line | None = None  # the first empty row in any gap
        self._gaps = 0
        self._has_row_above = False

    def scan(self, block: Block, rows: int) -> None:
        """Record the gaps in a block, from which `rows` rows were parsed."""
        if rows and rows == block.data.count(b"\n"):
            # All lines are full. The first ends any open gap, and the second records a size of 0.
            for _ in range(min(rows, 2)):
                self._end_gap()
            return
        for line in block.all_lines():
            if is_comment(line.text):
                self._is_beside_comment = True
            elif not is_empty_row(line):
                self._end_gap()
            elif line.text.count(self._layout.delimiter or " ") >= self._layout.width - 1:
                self._gap.append(line)

    def doubt(self) -> str | None:
        """Return a warning about skipped rows, or None.

        In a table of one column, a missing value looks just like an empty row. So there a gap is
        refused, unless all rows are evenly spaced.
        """
        first, names = self._layout.first_row, self._layout.names
        is_column = self._layout.width == 1 and not self._layout.labels
        if self._first is None:
            if is_column and names and not self._gap and first.number == names.number + 2:
                return f"line {first.number - 1} is skipped; write 0 there if it is a value"
            return None
        is_regular = len(self._gap_sizes) == 1
        if is_regular and self._gap:  # Every row, even the last, has a gap: double spacing.
            return None
        if is_column and not (is_regular and self._gaps > 1):
            raise self._first.refusal("the value is missing; write 0 if that is meant")
        return f"line {self._first.number} is empty, and is skipped; write zeros if they are meant"

    def _end_gap(self) -> None:
        if self._has_row_above and not self._is_beside_comment:
            self._gap_sizes.add(len(self._gap))
            if self._gap:
                self._first, self._gaps = self._first or self._gap[0], self._gaps + 1
        self._gap, self._is_beside_comment, self._has_row_above = [], False, True
