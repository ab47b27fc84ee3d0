"""The caller's options for reading a text file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .._input.scalars import choice

FORMATS = ("table", "triplets", "libsvm")


def _as_argument(keyword: str, value: object) -> str:
    return f"{keyword}={value!r}"


@dataclass(frozen=True)
class TextOptions:
    """The `header`, `index` and `format` of `read_matrix`. None lets the file decide."""

    header: bool | None = None
    index: bool | None = None
    format: str | None = None
    # Values for "header" and "index" that apply only if the file could be read either way.
    if_in_doubt: Mapping[str, bool | None] = field(default_factory=dict)
    # Writes an option in a message: header=True for Python, or --header for the command.
    spell: Callable[[str, object], str] = _as_argument

    def how_to_settle(self, keyword: str) -> str:
        return (
            f"pass {self.spell(keyword, True)} for labels or {self.spell(keyword, False)} for data"
        )


def checked_options(header: object, index: object, format: str | None = None) -> TextOptions:
    if format is not None:
        choice("format", format, *FORMATS)
    return TextOptions(_answer("header", header), _answer("index", index), format)


def _answer(keyword: str, value: object) -> bool | None:
    # 0 is not accepted for False, because to pandas header=0 means that there is a header.
    if not isinstance(value, bool | np.bool_ | None):
        raise TypeError(f"{keyword} must be True, False or None, not {value!r}")
    return None if value is None else bool(value)
