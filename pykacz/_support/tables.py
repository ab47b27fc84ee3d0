"""Plain-text tables, in which a name from the user stays text."""

from collections.abc import Sequence

_LONGEST_LABEL, _MOST_ROWS = 40, 60


def label(name: object) -> str:
    """One line, with escapes in place of the characters that a terminal would act on."""
    text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(name))
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."


def shown_rows(count: int, is_whole: bool = False) -> list[int | None]:
    """All the rows of a short table, and the two ends of a long one. None marks the gap."""
    if is_whole or count <= _MOST_ROWS:
        return [*range(count)]
    return [*range(_MOST_ROWS // 2), None, *range(count - _MOST_ROWS // 2, count)]


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first and the last column are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: Sequence[str]) -> str:
        middle = map(str.rjust, row[1:-1], widths[1:-1])
        return "  ".join([row[0].ljust(widths[0]), *middle, row[-1]]).rstrip()

    return "\n".join(map(line, rows))
