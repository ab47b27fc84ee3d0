"""Judging from a table's first lines whether its first row and first column are labels.

pandas numbers unnamed rows and columns from 0, and leaves the corner above its index empty.
R numbers rows from 1, quotes its labels, and in `write.table` leaves that corner out.

In this module `names` is the row above the first row of numbers, if there is one. `margin` is the
number of empty columns on the left. The rules are heuristics, which docs/command.md lists under
"Tables" and tests/io/test_table_labels.py covers.
"""

import enum
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ._cells import DECIMAL, is_missing, leading_blanks, may_be_name, resembles_number
from ._lines import Line

# How a row's numbers are written is judged from this many columns. More judge more surely, and take
# longer on a wide table. tests/io/test_doubtful_files.py reads a table of 100,000 columns.
SAMPLE_COLUMNS = 50
# Distinct integers in no order, beside columns of decimals, may be shuffled row numbers if there
# are this many. Fewer would warn about more tables of data, and more would miss more labels.
_LEAST_ROWS_TO_SUSPECT_A_SHUFFLE = 10
# Whole numbers that may be years. A wider range warns about more tables of data.
_YEARS = range(1800, 2200)
_DEFAULT_NAME_IN_R = re.compile(r"x|[VX][0-9]+")
_NAME_OF_LABELS = re.compile(
    r"(?i:(.*[ _.-])?(id|date)|(id|date)[ _.-].*|index|idx|key|row|no\.?|nr\.?|obs|datetime"
    r"|timestamp|yyyymm(dd)?|unnamed: 0)|.*[a-z](Id|ID|Date)"
)
# A number with a unit, such as 10 mg. A lone e, d, q, i or j is not taken for a unit, because it is
# more likely what is left of an exponent or of a complex number.
_WITH_UNIT = re.compile(r"[0-9]+([.,][0-9]+)? ?(?![edqijEDQIJ]$)[^\W\d_]+(/[^\W\d_]+)?")
# Words that suggest a title, not a row of names.
_LINKING_WORDS = {"and", "at", "by", "for", "from", "in", "of", "on", "the", "to", "with"}


class HeaderVerdict(enum.Enum):
    """What the first row of numbers is. With DOUBT it is read as data, with a warning."""

    DATA = enum.auto()
    DOUBT = enum.auto()
    LABELS = enum.auto()


class Row(NamedTuple):
    """A line together with its cells."""

    line: Line
    cells: list[str]

    @property
    def is_all_quoted(self) -> bool:
        return self.line.text.count('"') == 2 * len(self.cells)

    @property
    def ends_unquoted(self) -> bool:
        return not self.line.text.rstrip(" \t,;|").endswith('"')


def are_names(cells: Sequence[str]) -> bool:
    """Whether a row in which some cells resemble numbers can only be the columns' names."""
    filled = list(filter(None, cells))
    if len(cells) == 1:  # A lone cell such as 1x may be a typing error, so it needs two letters.
        return bool(re.fullmatch(r"[0-9]+[^\W\d]{2,}", cells[0]))
    others = [cell for cell in filled if not may_be_name(cell)]
    numbers = _whole_numbers(others)
    has_words = len(others) < len(filled)
    is_numbered = len(numbers) > 1 and (_counts_from(0, numbers) or _are_years(numbers))
    return has_words and (not others or is_numbered)


def judge_first_row(first: Row, below: list[Row]) -> HeaderVerdict:
    """Judge whether a row of numbers is the header, given the rows `below` it.

    The row may start with a label. The caller ignores the verdict if a row of names is above it.
    """
    if not below:
        return HeaderVerdict.DATA
    margin = leading_blanks(first.cells)
    start = margin + (not resembles_number(first.cells[margin]))
    numbers = _whole_numbers(first.cells[start:])
    # Quotes around a decimal comma do not make a label.
    is_quoted = first.is_all_quoted and not any("," in cell for cell in first.cells)
    if is_quoted and all(row.ends_unquoted for row in below):
        return HeaderVerdict.LABELS
    if margin > leading_blanks(below[0].cells) or len(first.cells) == len(below[0].cells) - 1:
        labels = _column(below, leading_blanks(below[0].cells))
        is_numbered = _counts_from(0, numbers) or _are_years(numbers)
        is_whole_header = is_numbered and (margin or len(numbers) > 1 or _is_indented(first))
        has_labels = _are_words(labels) or _are_row_numbers(_whole_numbers(labels))
        is_header = is_whole_header or (has_labels and (margin or numbers))
        return HeaderVerdict.LABELS if is_header and start == margin else HeaderVerdict.DATA
    values = [cell for row in below for cell in row.cells[start : start + SAMPLE_COLUMNS]]
    if len(numbers) == 1:
        # pandas writes all of a Series' numbers with a point, or none of them.
        styles = set(map(_is_whole, values)) if len(values) > 1 else set()
        is_year = _are_years(numbers) and (styles == {False} or start > margin)
        is_doubtful = is_year or (numbers == [0] and len(styles) == 1)
    else:
        stands_out = len(below) > 1 and _ascend(numbers) and not any(map(_is_whole, values))
        is_doubtful = _counts_from(0, numbers) or _are_years(numbers) or stands_out
    return HeaderVerdict.DOUBT if is_doubtful else HeaderVerdict.DATA


def count_label_columns(names: Row | None, rows: list[Row], delimiter: str | None) -> int:
    """Return how many columns on the left are labels beyond any doubt."""
    margin, columns = leading_blanks(rows[0].cells), len(rows[0].cells)
    if columns - margin < 2:
        return 0
    labels = _column(rows, margin)
    numbers = _whole_numbers(labels)
    if names and len(names.cells) == columns and (blanks := leading_blanks(names.cells)) > margin:
        levels = [cell for row in rows for cell in row.cells[margin:blanks]]
        is_centred_title = blanks > margin + 1 and any(map(DECIMAL.fullmatch, levels))
        return 0 if is_centred_title else blanks - margin
    is_named = names is not None and columns - 1 <= len(names.cells) <= columns
    if _are_words(labels):
        # Words that repeat are more likely a categorical variable than labels.
        return int(_are_distinct(labels) and (is_named or len(rows) > 1))
    are_quoted = all(row.line.text.lstrip().startswith('"') and row.ends_unquoted for row in rows)
    if are_quoted and _are_distinct(numbers) and len(rows) > 1:
        return 1
    if not names or len(names.cells) != columns - 1:
        return 0
    # R writes no name above its row labels. But a title may also have one word too few by chance.
    if names.is_all_quoted and (are_quoted or (columns > 2 and _are_distinct(numbers))):
        return 1
    if _whole_numbers(names.cells) or _has_blank_corner(names, rows[0], delimiter):
        return int(_are_distinct(numbers))
    return int(_are_row_numbers(numbers) and not _may_be_title(names, delimiter))


def is_name_of_labels(name: str) -> bool:
    return bool(_NAME_OF_LABELS.fullmatch(name))


def is_headed_like_labels(names: Row | None, rows: list[Row]) -> bool:
    """Whether the first of several columns has a name such as "id" or "date"."""
    margin, columns = leading_blanks(rows[0].cells), len(rows[0].cells)
    if names is None or len(names.cells) != columns or columns - margin < 2:
        return False
    return is_name_of_labels(names.cells[margin])


def are_quantity_labels(cells: list[str]) -> bool:
    """Whether the cells are labels with a unit, such as the doses 10 mg and 20 mg.

    There must be several, since a single one is more likely a typing error. At least one must be a
    whole number, since a column like 1.5kg, 2.25kg holds measurements.
    """
    found = [_WITH_UNIT.fullmatch(cell) for cell in cells if resembles_number(cell)]
    return len(found) > 1 and all(found) and any(each and not each[1] for each in found)


def may_number_rows(names: Row | None, rows: list[Row], delimiter: str | None) -> bool:
    """Whether the first column may be labels, as far as these first rows tell."""
    margin, columns = leading_blanks(rows[0].cells), len(rows[0].cells)
    labels = _column(rows, margin)
    if columns - margin < 2 or len(rows) < 2 or not _are_distinct(labels):
        return False
    numbers = _whole_numbers(labels)
    lacks_a_name = names is not None and len(names.cells) == columns - 1
    if names and lacks_a_name:
        are_alike = len(set(map(_is_whole, labels))) == 1
        is_header = are_alike and not _may_be_title(names, delimiter)
        if is_header or _has_blank_corner(names, rows[0], delimiter):
            return True
    values = (cell for row in rows for cell in row.cells[margin + 1 : margin + SAMPLE_COLUMNS])
    stands_out = not any(map(_is_whole, values))
    if len(rows) == 2 or not numbers:
        return stands_out and numbers == [0, 1]
    if _are_row_numbers(numbers) or (lacks_a_name and _ascend(numbers)):
        return True
    if names and len(names.cells) == columns:
        return False
    # pandas keeps each row's number when rows are filtered or shuffled.
    is_shuffled = _counts_from(0, sorted(numbers)) or len(rows) >= _LEAST_ROWS_TO_SUSPECT_A_SHUFFLE
    return _are_years(numbers) or (stands_out and (_ascend(numbers) or is_shuffled))


def _column(rows: list[Row], column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in rows]


def _is_indented(row: Row) -> bool:
    return row.line.text.startswith((" ", "\t"))


def _has_blank_corner(names: Row, first: Row, delimiter: str | None) -> bool:
    """Whether the names start with an empty cell, in a table separated by spaces.

    Such a cell shows only as one space before the names, which the first row lacks.
    """
    return not delimiter and bool(re.match(r"[ \t]\S", names.line.text)) and not _is_indented(first)


def _may_be_title(names: Row, delimiter: str | None) -> bool:
    """Whether the line may be a title, such as "Results of run", and not column names."""
    if all(map(_DEFAULT_NAME_IN_R.fullmatch, names.cells)):
        return False
    if delimiter:
        return len(names.cells) == 1
    first, *others = names.cells
    is_sentence = (first.istitle() and any(map(str.islower, others))) or _LINKING_WORDS & {*others}
    are_identifiers = all(re.fullmatch(r"[\w.]+", name) for name in names.cells)
    return len(others) < 2 or bool(is_sentence) or not are_identifiers


def _is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]{1,18}", cell))


def _whole_numbers(cells: Sequence[str]) -> list[int]:
    """Return the cells as integers, or an empty list unless all are written as integers.

    pandas and NumPy never write a float without a point or an exponent.
    """
    return list(map(int, cells)) if all(map(_is_whole, cells)) else []


def _are_words(cells: list[str]) -> bool:
    """Whether most cells are words, and none is a value.

    A few cells may look like missing values, since NA can be a label (Namibia). A cell that ends in
    a decimal number, such as EUR 1.50, counts as a value.
    """
    words = [cell for cell in cells if cell and not is_missing(cell)]
    has_values = any(
        resembles_number(word) or DECIMAL.fullmatch(word.split()[-1]) for word in words
    )
    return 2 * len(words) > len(cells) and (not has_values or are_quantity_labels(words))


def _are_distinct(labels: Sequence[object]) -> bool:
    return len(set(labels)) == len(labels) > 0


def _ascend(numbers: list[int]) -> bool:
    return bool(numbers) and numbers[0] >= 0 and all(a < b for a, b in itertools.pairwise(numbers))


def _are_years(numbers: list[int]) -> bool:
    return _are_distinct(numbers) and all(number in _YEARS for number in numbers)


def _counts_from(start: int, numbers: list[int]) -> bool:
    return bool(numbers) and numbers == list(range(start, start + len(numbers)))


def _are_row_numbers(numbers: list[int]) -> bool:
    return len(numbers) > 1 and (_counts_from(0, numbers) or _counts_from(1, numbers))
