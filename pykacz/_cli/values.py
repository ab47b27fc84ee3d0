"""Parsers from the text of an option to its value. The solver checks the ranges later."""

import math
import re
from argparse import ArgumentTypeError
from pathlib import Path


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text.strip()!r} is not a number") from None


def whole_number(text: str) -> int:
    """Parse an integer, which may be written like 1e6."""
    try:
        return int(text)
    except ValueError:
        if not number(text).is_integer():
            raise ArgumentTypeError(f"{text.strip()!r} is not a whole number") from None
        return int(number(text))


def yes_or_no(text: str) -> bool:
    answers = {"yes": True, "true": True, "no": False, "false": False}
    if text.lower() not in answers:
        raise ArgumentTypeError(f"{text!r} is neither yes nor no")
    return answers[text.lower()]


def seed(text: str) -> int:
    if (value := whole_number(text)) < 0:
        raise ArgumentTypeError(f"{value} is negative")
    return value


def byte_count(text: str) -> float:
    """Parse a size such as 1000, 500MB or 2GiB."""
    parts = re.fullmatch(r"(.*?)\s*(?:([kmgt])(i?))?b?", text.strip().lower(), re.DOTALL)
    assert parts
    digits, prefix, binary = parts.groups()
    try:
        return float(digits) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a size such as 500MB or 2GiB") from None


def file(text: str) -> Path:
    """Parse the name of an input file.

    Every input file must be given as a Path, because `refuse_to_overwrite` finds them by that type.
    """
    if not text:
        raise ArgumentTypeError("the name of the file is empty")
    return Path(text)


def bound(text: str) -> float | Path | None:
    if text.lower() == "none":
        return None
    try:
        value = float(text)
    except ValueError:
        return _existing_file(text, "a number, 'none'")
    if math.isnan(value):
        raise ArgumentTypeError("a bound cannot be NaN")
    return value


def side(text: str) -> float | Path | str | None:
    """Parse one side of --interval: a bound, or the letter b."""
    return text if text == "b" else bound(text)


def momentum(text: str) -> float | str:
    return text if text == "adaptive" else number(text)


def damp(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return _existing_file(text, "a number")


def preconditioner(text: str) -> str | Path | None:
    names = {"auto": "auto", "columns": "columns", "none": None}
    return names[text] if text in names else _existing_file(text, "'auto', 'none', 'columns'")


def weights(text: str) -> str | Path:
    return text if text == "uniform" else _existing_file(text, "'uniform'")


def order(text: str) -> str | Path:
    return text if text == "shuffle" else _existing_file(text, "'shuffle'")


def blocks(text: str) -> int | Path:
    try:
        float(text)
    except ValueError:
        return _existing_file(text, "a number")
    return whole_number(text)


def _existing_file(text: str, alternatives: str) -> Path:
    if not file(text).exists():
        raise ArgumentTypeError(f"{text!r} is not {alternatives} or an existing file")
    return Path(text)
