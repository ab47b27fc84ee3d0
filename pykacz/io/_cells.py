"""Splitting a line of a table into cells, and telling values from words."""

import csv
import re

from ._lines import Line
from ._numbers import is_number

# A number with digits after a decimal point or a decimal comma.
DECIMAL = re.compile(r"[+-]?[0-9]*+[.,][0-9]++([eE][+-]?[0-9]++)?")
# #N/A, #DIV/0! and their translations are cells, although they start like comments.
_SPREADSHEET_ERROR = re.compile(r"#(N/?[ABDV]|[^\s,;!?#]{2,12}[!?])(?![^\s,;|])")
_TIME = r"\d\d?(:\d\d){1,2}(\.\d+)?(Z|[+-]\d\d:?\d\d)?"
_DATE_OR_TIME = re.compile(
    rf"(\d{{4}}([-/])\d\d\2\d\d|\d\d?([./-])\d\d?\3\d{{4}})([T ]({_TIME}|\d+))?|(?:{_TIME})"
    r"|(19|20)\d\d(-\d\d|-?Q[1-4])"
)
_MISSING_VALUE = re.compile(
    r"[+-]?(nan|inf|infinity)([+-].*[ij])?|n/?a|<na>|null|none|true|false|[-?.]",
    re.IGNORECASE,
)
# Text with a letter (400nm), a percentage (25%), a range (18-25 or 65+), or an interval: (0, 5].
_NAME_WITH_DIGITS = re.compile(r".*[^\W\d_].*|[\d.]+ ?%|\d+(-\d+|\+)|[(\[].+, .+[)\]]")
# Not \S, which would split at a no-break space. Between digits, such a space separates thousands.
_WORD = re.compile(r"[^ \t\f]+")
_QUOTED_OR_WORD = re.compile(r'"(?:[^"\\]|\\.|"")*+"(?![^ \t\f])|[^ \t\f]+')
_QUOTED_ROW = re.compile(r'"[+-]?[\d.][^"]*"')


def is_comment(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(text)


def is_empty_row(line: Line) -> bool:
    """Whether the line holds nothing but delimiters, quotes and spaces.

    A lone pair of quotes does not count as empty: pandas writes a missing value of a Series so.
    """
    return not line.text.strip().strip(' \t,;|"') and line.text.strip() != '""'


def split_cells(line: Line, delimiter: str | None) -> list[str]:
    """Return the cells without quotes and padding, up to the last one that is not empty.

    A `delimiter` of None means any run of spaces and tabs.
    """
    text = _without_comment(line.text)
    if delimiter is None:
        # A spreadsheet that holds each row in one cell puts quotes around the whole row.
        words = _WORD if _QUOTED_ROW.fullmatch(text.strip()) else _QUOTED_OR_WORD
        return [word.strip('"').strip() for word in words.findall(text.strip())]
    if '"' in text:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise line.refusal(str(error)) from None
    else:
        cells = text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def leading_blanks(cells: list[str]) -> int:
    """Return the number of empty cells at the start of a row."""
    return next((column for column, cell in enumerate(cells) if cell), len(cells))


def guess_delimiter(text: str) -> str | None:
    """Return the delimiter of a row that holds only numbers, or None for spaces."""
    bare = re.sub(r'"[^"]*"', "0", _without_comment(text)).strip()
    for delimiter in ";|":
        if delimiter in bare:
            return delimiter
    # A gap is spaces between two numbers, as in "1,5 2,5". The spaces in "1 + 2j" are not a gap.
    has_gaps = re.search(r"[^\s,+-] +[^\s,]", re.sub(r" [+-] ", "", bare))
    if "\t" in bare and not has_gaps and not re.search(r",\s|\s,", bare):
        return "\t"
    return "," if "," in bare and not has_gaps else None


def is_missing(cell: str) -> bool:
    """Whether the cell is a placeholder such as NA, nan, inf, ?, true or #DIV/0!."""
    return bool(_MISSING_VALUE.fullmatch(cell.strip("()")) or _SPREADSHEET_ERROR.match(cell))


def resembles_number(cell: str) -> bool:
    """Whether the cell may have been meant as a value, even a mistyped or missing one."""
    if DECIMAL.fullmatch(cell) or cell.isdigit():
        return True
    if _DATE_OR_TIME.fullmatch(cell):
        return False
    if is_missing(cell):
        return True
    words = re.findall(r"[^\W\d]{3,}", cell.lower())
    return bool(re.match(r"\W*\d", cell)) and all(word[:3] in ("inf", "nan") for word in words)


def may_be_name(cell: str) -> bool:
    """Whether the cell could be the name of a column.

    Any word could. So could text such as 400nm or 25%, which also resembles a number. `are_names`
    decides about those from the whole row.
    """
    if not resembles_number(cell):
        return True
    return bool(_NAME_WITH_DIGITS.fullmatch(cell)) and not (is_number(cell) or is_missing(cell))


def _without_comment(text: str) -> str:
    """Return the text before the first # that stands between spaces, outside quotes."""
    if "#" not in text:
        return text
    marks = (mark for mark in re.finditer(r'"[^"]*"|(\s#(?:\s|$))', text) if mark[1])
    return next((text[: mark.start()] for mark in marks), text)
