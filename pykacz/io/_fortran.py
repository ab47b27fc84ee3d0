"""Numbers in fields of a fixed width, as a Fortran format such as (1P,5D16.9) lays them out."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._errors import Refusal, excerpt

_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d{1,2})P,?)?(?P<count>\d{0,4})\(?(?:(?P<inner_scale>[+-]?\d{1,2})P,?)?"
    r"(?:(?P<gap>\d{1,2})X,?)?(?P<kind>I|E[SN]?|[DFG])(?P<width>\d{1,3})"
    r"(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)"
)
# Fortran may write a blank for an exponent's plus sign (1.5E 02). It leaves out the letter before
# an exponent of three digits (1.5-102), which is the group `bare`.
_REAL_FIELD = re.compile(
    rb" *+(?P<digits>[+-]?(?:\d++\.?+\d*+|\.\d++))"
    rb"(?:[EeDdQq](?P<exponent>[ +-]?\d{1,4})|(?P<bare>[+-]\d{1,4}))? *"
)
_INTEGER_FIELD = re.compile(rb" *+[+-]?\d{1,18} *")
_EXPONENTS = bytes.maketrans(b"DdQqe", b"EEEEE")


class FieldFormat(NamedTuple):
    """A parsed format. (1P,5D16.9) has 5 fields a line, width 16, 9 decimals and scale 1."""

    per_line: int
    width: int
    is_integer: bool
    decimals: int  # A number without a point has this many decimals.
    scale: int  # A number without an exponent is written 10**scale times too large.

    def lines_for(self, count: int) -> int:
        return -(-count // self.per_line)


def parse_format(text: str) -> FieldFormat | None:
    """Return the parsed format, or None if `text` is not a supported format."""
    found = _FORMAT.fullmatch(text.replace(" ", "").upper())
    if not found or not int(found["count"] or 1) * int(found["width"]):
        return None
    is_integer = found["kind"] == "I"
    return FieldFormat(
        int(found["count"] or 1),
        int(found["width"]) + int(found["gap"] or 0),
        is_integer,
        0 if is_integer else int(found["decimals"] or 0),
        0 if is_integer else int(found["scale"] or found["inner_scale"] or 0),
    )


def read_numbers(
    lines: Sequence[bytes], first_line: int, count: int, layout: FieldFormat
) -> NDArray[Any]:
    """Read `count` numbers from the lines, of which the first is line `first_line`.

    Text after the last field of a line is ignored, as in Fortran.

    Some programs, SciPy among them, do not keep to the widths that they declare. So if the numbers
    do not end where their fields end, the lines are split at blanks instead.
    """
    if not count:
        return np.zeros(0, np.int64 if layout.is_integer else float)
    length = layout.per_line * layout.width
    data = b"".join([line[:length].ljust(length) for line in lines])[: count * layout.width]
    is_aligned = np.frombuffer(data, np.uint8)[layout.width - 1 :: layout.width] > ord(" ")
    fields = np.frombuffer(data, f"S{layout.width}")
    if is_aligned.all():
        try:
            return _converted(fields, first_line, layout)
        except Refusal:
            if not _are_separated(lines, count, layout):
                raise
    elif count > 2 and is_aligned[:-1].all():
        last = first_line + len(lines) - 1
        raise Refusal(f"line {last}: the last number is cut short, or is out of its field")
    if _are_separated(lines, count, layout):
        words = np.array(b" ".join(lines).split())
        return _converted(words, first_line, layout._replace(decimals=0))
    return _converted(fields, first_line, layout)


def _are_separated(lines: Sequence[bytes], count: int, layout: FieldFormat) -> bool:
    """Whether splitting at blanks gives `count` numbers, with the right count a line."""
    counts = [len(line.split()) for line in lines]
    return sum(counts) == count and all(each == layout.per_line for each in counts[:-1])


def _converted(fields: NDArray[Any], first_line: int, layout: FieldFormat) -> NDArray[Any]:
    """Return the numbers in the fields, or refuse the first field that holds none."""
    if (plain := _if_plain(fields, layout)) is not None:
        return plain
    numbers = []
    for place, field in enumerate(fields.tolist()):
        if (number := _number(field, layout)) is None:
            text = field.decode("latin-1").strip()
            kind = "a whole number" if layout.is_integer else "a number in the range of float64"
            cause = f"{excerpt(text)} is not {kind}" if text else "a number is missing"
            raise Refusal(f"line {first_line + place // layout.per_line}: {cause}")
        numbers.append(number)
    return np.array(numbers, np.int64 if layout.is_integer else float)


def _if_plain(fields: NDArray[Any], layout: FieldFormat) -> NDArray[Any] | None:
    """Convert all fields at once with NumPy, or return None if one needs Fortran's rules."""
    data = fields.tobytes().translate(_EXPONENTS).replace(b"E ", b"E+")
    if data.translate(None, b"0123456789+- \0" + (b"" if layout.is_integer else b".E")):
        return None
    lacks_points = layout.decimals and data.count(b".") != len(fields)
    if lacks_points or (layout.scale and data.count(b"E") != len(fields)):
        return None
    try:
        numbers = np.frombuffer(data, fields.dtype).astype(np.int64 if layout.is_integer else float)
    except (ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


def _number(field: bytes, layout: FieldFormat) -> float | None:
    """Convert one field by Fortran's rules. Return None unless it is a finite number."""
    if layout.is_integer:
        return int(field) if _INTEGER_FIELD.fullmatch(field) else None
    if not (found := _REAL_FIELD.fullmatch(field)):
        return None
    written = found["exponent"] or found["bare"]
    exponent = int(written) if written else -layout.scale
    exponent -= 0 if b"." in found["digits"] else layout.decimals
    value = float(b"%se%d" % (found["digits"], exponent))
    return value if math.isfinite(value) else None
