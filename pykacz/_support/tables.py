"""Plain-text tables, which stay readable and harmless whatever labels the user's data has."""

from collections.abc import Sequence

# Longer labels are cut, and longer tables lose their middle rows. Both are matters of appearance.
_MOST_LABEL_CHARACTERS = 40
_MOST_ROWS = 60


def label(name: object) -> str:
    """A name as one short line, with escapes for the characters that a terminal would act on."""
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(name))
    return (
        text if len(text) <= _MOST_LABEL_CHARACTERS else text[: _MOST_LABEL_CHARACTERS - 3] + "..."
    )


def shown_rows(count: int, is_whole: bool = False) -> list[int | None]:
    """The numbers of the rows to print, of a table with `count` rows.

    A long table shows only its two ends, with None for the gap, unless `is_whole` is set.
    """
    if is_whole or count <= _MOST_ROWS:
        return [*range(count)]
    return [*range(_MOST_ROWS // 2), None, *range(count - _MOST_ROWS // 2, count)]


def table(rows: Sequence[Sequence[str]]) -> str:
    """The rows as aligned text. The first and last columns are flush left, the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        middle = map(str.rjust, row[1:-1], widths[1:-1])
        return "  ".join([row[0].ljust(widths[0]), *middle, row[-1]]).rstrip()

    return "\n".join(map(line, rows))
