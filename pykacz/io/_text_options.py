"""What the caller says about a text file that the file may leave open."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from .._input.scalars import choice

FORMATS = ("table", "triplets", "libsvm")


def _as_argument(keyword: str, value: object) -> str:
    return f"{keyword}={value!r}"


@dataclass(frozen=True)
class TextOptions:
    header: bool | None = None
    index: bool | None = None
    format: str | None = None
    # Answers for `header` and `index` that count only where the file raises a doubt.
    if_in_doubt: Mapping[str, bool | None] = field(default_factory=dict)
    # How a message writes an option, since the command has flags in their place.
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
    # Not 0 for False: to pandas, header=0 says that there is a header.
    if not isinstance(value, bool | np.bool_ | None):
        raise TypeError(f"{keyword} must be True, False or None, not {value!r}")
    return None if value is None else bool(value)
