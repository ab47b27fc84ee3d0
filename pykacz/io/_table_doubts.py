"""Tables that can be read in two ways, which only the whole of them can tell."""

import re

from ._cells import is_comment, is_empty_row
from ._errors import excerpt
from ._lines import Block, Line
from ._table_layout import Layout

_DECIMAL_COMMA_COLUMN = re.compile(r"\s*[+-]?[0-9]+,[0-9]+([eE][+-]?[0-9]+)?\s*")
_LEADING_ZERO = re.compile(rb",0[0-9]")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TOTALS = re.compile(rb'(?im)^"?((grand )?totals?|sum|all)"?[,;|\t].*\s*\Z')
_MARK_NAMES = {".": "point", ",": "comma"}


class DecimalMark:
    """The one decimal mark of a table, once a number has shown it."""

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
        if self._first and not self.settled:
            mark, cell, line = self._first
            raise line.refusal(
                f"the {_MARK_NAMES[mark]} in {excerpt(cell)} may mark decimals or thousands; "
                "save without thousands separators, or with more decimals"
            )


class CommaColumn:
    """Whether lines like 1,5 are two whole numbers each, or one with a decimal comma."""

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
        # A matrix seldom has one column, and a vector seldom one entry.
        if self._is_possible and (self._has_leading_zero or (self._is_vector and rows > 1)):
            line = self._layout.first_row
            raise line.refusal(
                f"{excerpt(line.text)} may be two numbers or one with a decimal comma; "
                "start the file with the line 'sep=,' for two or 'sep=;' for one"
            )


def totals_doubt(last: Block, layout: Layout) -> str | None:
    """A spreadsheet's totals, or the margin of a pivot table, would pass for an equation."""
    found = _TOTALS.search(last.data) if layout.labels else None
    if not found:
        return None
    number = last.first_line + last.data.count(b"\n", 0, found.start())
    return f"line {number} is read as data, but it may hold totals; if so, start it with '# '"


class EmptyRows:
    """Whether empty rows between the others are spacing, or values that are missing."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._gap: list[Line] = []  # the empty rows since the last full one
        self._is_beside_comment = False
        self._gap_sizes: set[int] = set()
        self._first: Line | None = None
        self._gaps = 0
        self._has_row_above = False

    def scan(self, block: Block, rows: int) -> None:
        if rows and rows == block.data.count(b"\n"):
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
        """Raises if a value is missing from a single column, where that leaves no other trace."""
        first, names = self._layout.first_row, self._layout.names
        is_column = self._layout.width == 1 and not self._layout.labels
        if self._first is None:
            if is_column and names and not self._gap and first.number == names.number + 2:
                return f"line {first.number - 1} is skipped; write 0 there if it is a value"
            return None
        is_regular = len(self._gap_sizes) == 1
        if is_regular and self._gap:  # The last row has its empty one too: double spacing.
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
