"""What counts as a number in a text file."""

import math
import re

from ._errors import excerpt
from ._lines import Line

_UNSIGNED = r"(?:(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[edq][+-]?[0-9]++)?|inf(?:inity)?|nan)"
_FLAGS = re.IGNORECASE | re.ASCII
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", _FLAGS)
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_UNSIGNED}) *+(?=[+-]))?(?P<sign>\+?-|\+|) *+(?P<imag>{_UNSIGNED})[ij]",
    _FLAGS,
)
_FORTRAN_EXPONENTS = str.maketrans("dDqQ", "eeee")
_TYPESET_MINUS = "\u2212"


def real_number(word: str, line: Line) -> float:
    return _real(word.replace(_TYPESET_MINUS, "-"), word, line)


def cell_number(cell: str, line: Line) -> float | complex:
    """Return the cell's real or complex number, or refuse the line.

    A complex number is written as by Python or MATLAB. The decimal mark is a point or a comma.
    """
    plain = _plain(cell)
    if parts := _complex_parts(plain):
        real = _real(parts["real"] or "0", cell, line)
        return complex(real, _real(parts["sign"][-1:] + parts["imag"], cell, line))
    return _real(plain, cell, line)


def is_number(cell: str) -> bool:
    plain = _plain(cell)
    return bool(_REAL.fullmatch(plain) or _complex_parts(plain))


def _plain(cell: str) -> str:
    return cell.replace(_TYPESET_MINUS, "-").replace(",", ".")


def _complex_parts(plain: str) -> re.Match[str] | None:
    if plain[-1:] not in "iIjJ)":
        return None
    return _COMPLEX.fullmatch(plain[1:-1] if plain[:1] + plain[-1:] == "()" else plain)


def _real(plain: str, written: str, line: Line) -> float:
    """Convert `plain`, the normalised text. A refusal quotes `written`, the file's own text."""
    if not _REAL.fullmatch(plain):
        raise line.refusal(f"{excerpt(written)} is not a number{_advice(written)}")
    value = float(plain.translate(_FORTRAN_EXPONENTS))
    if math.isinf(value) and "inf" not in plain.lower():
        raise line.refusal(f"{excerpt(written)} is beyond the range of double precision")
    return value


def _advice(word: str) -> str:
    if re.fullmatch(r"[+-]?[0-9]++([.,'\s][0-9]++)+", word):
        return "; write it with a decimal point and without thousands separators"
    return ""
