"""Finding where a text table's numbers start, and what separates them.

Only the "head" of the file is read: its lines down to a sample of the rows, without comments and
empty lines. The lines above the first row of numbers are "headings". The last heading may name the
columns, and the others are titles. `declared` is the delimiter that a line such as "sep=;" sets, or
None.
"""

import collections
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ._cells import (
    DECIMAL,
    guess_delimiter,
    is_comment,
    is_empty_row,
    is_missing,
    leading_blanks,
    resembles_number,
    split_cells,
)
from ._errors import Refusal, counted, excerpt
from ._lines import Line
from ._numbers import is_number
from ._table_labels import (
    SAMPLE_COLUMNS,
    HeaderVerdict,
    Row,
    are_names,
    count_label_columns,
    is_headed_like_labels,
    judge_first_row,
    may_number_rows,
)
from ._text_options import TextOptions

# The head ends after this many lines. A larger limit allows longer titles, and reads more of a file
# that is no table. No test reaches it.
_MAX_HEADING_LINES = 1000
# Labels are judged from _SAMPLE_ROWS rows. Long rows end the sample at _MOST_SAMPLE_LETTERS
# characters, once it has more than _FEWEST_SAMPLE_ROWS. A larger sample judges more surely, and
# takes longer on a wide table. tests/io/test_table_labels.py covers the judgement, and
# tests/io/test_doubtful_files.py a very wide table.
_SAMPLE_ROWS = 30
_FEWEST_SAMPLE_ROWS = 4
_MOST_SAMPLE_LETTERS = 20_000
_COMMA_NUMBER = r"-?[0-9]+(,[0-9]+)?(e[+-]?[0-9]+)?"
DECLARED_DELIMITER = re.compile(r'"?sep=([,;|\t])"?\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """Where the values of a table are, and what is in doubt about its labels."""

    first_row: Line  # the first row of data
    delimiter: str | None  # None is any run of spaces and tabs.
    margin: int  # empty columns on the left
    labels: int  # columns of labels after those
    width: int  # columns of values after those
    names: Line | None = None  # the header row
    is_certain: bool = True  # A header row or a sep= line confirms the delimiter.
    may_have_header: bool = False  # The first row is read as data, but may be labels.
    may_have_index: bool = False  # The first column is read as data, but may be labels.
    has_name_of_labels: bool = False  # The first column has a name such as "id".


class _Shape(NamedTuple):
    """How a line splits into cells."""

    delimiter: str | None
    columns: int


def find_layout(lines: Iterator[Line], options: TextOptions) -> Layout:
    """Return the layout that the first lines show, or refuse a table that is ambiguous."""
    head, comments, declared = _read_head(lines)
    start, delimiter = _find_first_row(head, declared, options)
    below = head[start + 1 :]
    shape_below = _shape(below[0], declared) if below else None
    # A header may hold no delimiter, such as a lone 0 above two columns. The next row then has it.
    delimiter_below = shape_below.delimiter if shape_below else delimiter
    verdict = _judge_header(head, start, delimiter or delimiter_below, bool(declared), options)
    if verdict is HeaderVerdict.LABELS:
        if not below:
            raise head[start].refusal("there are no rows below the header")
        start, delimiter = start + 1, delimiter or delimiter_below
    has_header = verdict is HeaderVerdict.LABELS or bool(options.header)
    if not declared:
        delimiter = _allowing_for_decimal_commas(head, start, has_header, delimiter)

    rows = _sample(head[start:], delimiter)
    names = _row(head[start - 1], delimiter) if start else None
    first, margin, columns = rows[0].line, leading_blanks(rows[0].cells), len(rows[0].cells)
    if margin == columns:
        raise first.refusal("column 1 is empty; write 0 if that is meant")
    labels = count_label_columns(names, rows, delimiter)
    is_headed = is_headed_like_labels(names, rows)
    index_is_undecided = not labels and options.index is None
    may_have_index = index_is_undecided and (is_headed or may_number_rows(names, rows, delimiter))
    index = options.if_in_doubt.get("index") if may_have_index else options.index
    if index is not None:
        labels, may_have_index = max(labels, 1) if index else 0, False
    _check_headings(head[: start - has_header], delimiter, columns, labels, options)
    if names:
        _check_names(names, rows[0], delimiter, labels, has_header, options)
    if not labels and options.index is None and not resembles_number(rows[0].cells[margin]):
        raise first.refusal(
            f"{excerpt(rows[0].cells[margin])} is not a number; pass "
            f"{options.spell('index', True)} if the first column is labels, or "
            f"{options.spell('header', True)} if this row is"
        )
    if margin + labels >= columns:
        raise first.refusal("there are no numbers beside the row's label")
    is_named = names is not None and columns - labels <= len(names.cells) <= columns
    layout = Layout(
        first,
        delimiter,
        margin,
        labels,
        width=columns - margin - labels,
        names=head[start - 1] if is_named else None,
        is_certain=bool(declared or is_named or labels),
        may_have_header=verdict is HeaderVerdict.DOUBT,
        may_have_index=may_have_index,
        has_name_of_labels=is_headed,
    )
    for comment in comments:
        if not names or comment.number > names.line.number:
            check_comment(comment, layout)
    return layout


def check_comment(line: Line, layout: Layout) -> None:
    """Refuse to skip what may be a row with a label such as #1 or %change."""
    if layout.labels and re.match(r"[#%]\w", line.text):
        values = split_cells(line, layout.delimiter)[layout.labels :]
        if len(values) == layout.width and all(map(is_number, values)):
            raise line.refusal(
                f"{excerpt(line.text)} may be a comment or a row; "
                f"put a space after the {line.text[0]}, or quotes around the label"
            )


def _row(line: Line, delimiter: str | None) -> Row:
    return Row(line, split_cells(line, delimiter))


def _sample(lines: list[Line], delimiter: str | None) -> list[Row]:
    return [_row(line, delimiter) for line in lines[:_SAMPLE_ROWS]]


def _read_head(lines: Iterator[Line]) -> tuple[list[Line], list[Line], str | None]:
    """Return the head, the comments within it, and the delimiter of any sep= line."""
    declared = None
    head: list[Line] = []
    comments: collections.deque[Line] = collections.deque(maxlen=_MAX_HEADING_LINES)
    rows = letters = 0
    has_numbers = False
    for line in lines:
        if not has_numbers and (match := DECLARED_DELIMITER.fullmatch(line.text)):
            declared = match[1]
        elif is_comment(line.text):
            comments.append(line)
        elif not is_empty_row(line):
            head.append(line)
            has_numbers = has_numbers or _is_all_numbers(line, declared)
            if has_numbers or _shape(line, declared):
                rows, letters = rows + 1, letters + len(line.text)
            # A line that seems to be a labelled row may be a title. So the count of rows ends the
            # head only after a line of numbers alone has been seen.
            is_enough = letters > _MOST_SAMPLE_LETTERS or (has_numbers and rows > _SAMPLE_ROWS)
            if (is_enough and rows > _FEWEST_SAMPLE_ROWS) or len(head) > _MAX_HEADING_LINES:
                break
    return head, list(comments), declared


def _is_all_numbers(line: Line, declared: str | None) -> bool:
    cells = split_cells(line, declared or guess_delimiter(line.text))
    if len(cells) > SAMPLE_COLUMNS and all(map(is_number, _ends(cells))):
        return True  # If a cell in the middle is not a number, the parser will report it.
    return any(cells) and all(map(resembles_number, filter(None, cells))) and not are_names(cells)


def _ends(cells: list[str]) -> list[str]:
    """Return the first and the last SAMPLE_COLUMNS cells."""
    return cells[:SAMPLE_COLUMNS] + cells[SAMPLE_COLUMNS:][-SAMPLE_COLUMNS:]


def _shape(line: Line, declared: str | None) -> _Shape | None:
    """Return how the line splits into numbers, perhaps after labels, or None if it does not."""
    if _is_all_numbers(line, declared):
        delimiter = declared or guess_delimiter(line.text)
        cells = split_cells(line, delimiter)
        if all(map(_is_value, _ends(cells))):
            return _Shape(delimiter, len(cells))
    unquoted = re.sub(r'"[^"]*"', '"', line.text)
    for delimiter in [declared] if declared else [*(d for d in ";|\t," if d in unquoted), None]:
        cells = split_cells(line, delimiter)
        values = list(itertools.takewhile(_is_value, reversed(_ends(cells)[1:])))
        # In lines such as `"a" 1,5` and `a 1,5 2,5`, the commas mark decimals.
        splits_number = delimiter == "," and re.search(r'" +[\d+-]|,\d+ +[\d+-]', unquoted)
        if any(values) and not splits_number:
            return _Shape(delimiter, len(cells))
    return None


def _is_value(cell: str) -> bool:
    return not cell or is_number(cell) or is_missing(cell)


def _find_first_row(
    head: list[Line], declared: str | None, options: TextOptions
) -> tuple[int, str | None]:
    """Return the position in `head` of the first row of numbers, and its delimiter."""
    if not head:
        raise Refusal("holds no numbers")
    plain = next((i for i, line in enumerate(head) if _is_all_numbers(line, declared)), None)
    # A title such as "Run 7" looks like a row with a label. It is told apart by its shape, which
    # differs from that of the real rows.
    shapes = [_shape(line, declared) for line in head[: None if plain is None else plain + 1]]
    if plain is not None:
        delimiter = declared or guess_delimiter(head[plain].text)
        columns = len(split_cells(head[plain], delimiter))
        rows = [i for i in range(plain) if shapes[i] == (delimiter, columns)]
        is_header = rows == [plain - 1] and (
            options.header or are_names(split_cells(head[plain - 1], delimiter))
        )
        if rows and not is_header:
            return rows[0], delimiter
        if len(head) - plain > 1 or not any(shapes[:plain]) or shapes[plain]:
            return plain, delimiter
    # The most common shape is the table's. In a tie, the shape further down the file wins.
    for shape, _ in collections.Counter(filter(None, reversed(shapes))).most_common(1):
        return shapes.index(shape), shape.delimiter
    example = head[min(1, len(head) - 1)]
    raise example.refusal(
        f"expected a row of numbers and nothing else, not {excerpt(example.text)}"
    )


def _judge_header(
    head: list[Line], start: int, delimiter: str | None, is_declared: bool, options: TextOptions
) -> HeaderVerdict:
    """Judge whether ``head[start]``, which looks like a row of numbers, is the header."""
    if options.header is False:
        return HeaderVerdict.DATA
    first, *below = _sample(head[start:], delimiter)
    verdict = judge_first_row(first, below)
    names = split_cells(head[start - 1], delimiter) if start else []
    has_corner = bool(below) and leading_blanks(first.cells) > leading_blanks(below[0].cells)
    is_named = len(names) >= max(len(first.cells) - 1, min(len(first.cells), 2))
    if is_named and not has_corner:
        return HeaderVerdict.DATA
    if options.header:
        is_title = delimiter is not None and len(names) == 1 and len(first.cells) > 2
        is_header = not names or is_title or has_corner or verdict is not HeaderVerdict.DATA
        return HeaderVerdict.LABELS if is_header else HeaderVerdict.DATA
    if verdict is not HeaderVerdict.DOUBT:
        return verdict
    if (answer := options.if_in_doubt.get("header")) is not None:
        return HeaderVerdict.LABELS if answer else HeaderVerdict.DATA
    # Two doubtful cases are so likely to be headers that they are refused, and not read as data: a
    # row that starts with a word, and pandas' 0,1,2 above a row of decimals.
    margin = leading_blanks(first.cells)
    has_label = not resembles_number(first.cells[margin])
    is_numbered = first.cells[margin:] == list(map(str, range(len(first.cells) - margin)))
    is_above_floats = all(re.search("[.,e]", cell) for cell in below[0].cells[margin:])
    is_pandas = is_numbered and is_above_floats and delimiter and len(first.cells) - margin > 1
    if has_label or (is_pandas and not is_declared):
        raise first.line.refusal(
            f"{excerpt(first.line.text)} may be data or the numbers of the columns; "
            + options.how_to_settle("header")
        )
    return verdict


def _allowing_for_decimal_commas(
    head: list[Line], start: int, has_header: bool, delimiter: str | None
) -> str | None:
    """Return the delimiter, corrected if the commas turn out to mark decimals.

    A single column of numbers like 1,5 looks like two columns, but has only one name above it. The
    result is then ";", which splits nothing. For rows like "a 1,5" the result is None.
    """
    name = head[start - 1].text.strip() if start else ""
    rows = [line.text.strip() for line in head[start:]]
    is_one_name = re.fullmatch(r'"[^"]+"', name) or (has_header and "," not in name)
    if not any("," in row for row in rows):
        return delimiter
    if is_one_name and all(re.fullmatch(_COMMA_NUMBER, row) for row in rows):
        return ";"
    if "," not in name and all(re.fullmatch(rf"[^\s,;|]+ +{_COMMA_NUMBER}", row) for row in rows):
        if delimiter == "," and not name:
            raise head[start].refusal(
                f"the comma in {excerpt(rows[0])} may end a label or mark decimals; "
                "start the file with the line 'sep=,' or with a header"
            )
        return None
    return delimiter


def _check_headings(
    headings: list[Line], delimiter: str | None, columns: int, labels: int, options: TextOptions
) -> None:
    """Refuse a heading that may be a row of data with a mistake in it."""
    has_skipped_names = False
    for line in headings:
        cells = split_cells(line, delimiter)
        words = [cell for cell in cells if cell and not resembles_number(cell)]
        numbers = sum(map(resembles_number, cells))
        if not any(cells):
            raise line.refusal("column 1 is empty; write 0 if that is meant")
        if numbers and not has_skipped_names and are_names(cells):
            has_skipped_names = True
            continue
        has_decimal = any(DECIMAL.fullmatch(word) for word in line.text.split())
        is_value = columns == 1 and has_decimal and line is headings[-1]
        if is_value or numbers > len(words) or (numbers and len(cells) == columns):
            culprits = [cell for cell in cells[labels:] if not _is_value(cell)] if labels else words
            raise line.refusal(
                f"{excerpt(culprits[0] if culprits else line.text)} is not a number; "
                "if the line is a title, start it with #, and if it is the header, "
                f"pass {options.spell('header', True)}"
            )


def _check_names(
    names: Row,
    first: Row,
    delimiter: str | None,
    labels: int,
    has_header: bool,
    options: TextOptions,
) -> None:
    """Refuse the table if the last heading, `names`, does not fit the first row."""
    count, columns = len(names.cells), len(first.cells)
    if delimiter and count > columns and first.line.text.rstrip(" ").endswith(delimiter):
        raise first.line.refusal(f"column {columns + 1} is empty; write 0 if that is meant")
    is_lone_label = count == 1 and delimiter and names.line.text.rstrip(" ").endswith(delimiter)
    if labels and is_lone_label and not has_header and not resembles_number(first.cells[0]):
        raise names.line.refusal("column 2 is empty; write 0 if that is meant")
    if options.header is False and columns - labels <= count <= columns:
        raise names.line.refusal(
            f"{excerpt(names.line.text)} is not a row of numbers, "
            f"as {options.spell('header', False)} says it is"
        )
    if labels or options.index is not None:
        return
    if count == columns and leading_blanks(names.cells) > leading_blanks(first.cells):
        cause = "the first column has no name, so it may be labels"
    elif count == columns - 1 > 1 and names.is_all_quoted:
        cause = f"{counted(count, 'name')} for {columns} columns, so the first may be labels"
    else:
        return
    raise names.line.refusal(f"{cause}; {options.how_to_settle('index')}")
