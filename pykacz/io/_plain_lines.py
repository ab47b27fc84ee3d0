"""A fast check that each line of a text holds a given count of well-formed numbers.

A "mark" is any character other than a digit. The check needs only the sequence of marks, and
whether digits come directly before each. That takes four bits for a mark, so two neighbouring marks
fit in a byte. A table translates each such byte into an "event": a word has ended, the text is
wrong, or nothing has happened. For example, the line "3 4 -1.5e3" gives the events "ddN".

tests/io/test_fuzz.py compares the check with a plain definition of a number.
"""

import itertools

import numpy as np

_SPACE, _NEWLINE, _SIGN, _EXPONENT_SIGN, _POINT, _EXPONENT, _OTHER = range(7)
_KINDS_OF_MARK = {b" \t": _SPACE, b"\n": _NEWLINE, b"+-": _SIGN, b".": _POINT, b"eEdD": _EXPONENT}
_KIND_OF_BYTE = bytes(
    next((kind for marks, kind in _KINDS_OF_MARK.items() if byte in marks), _OTHER)
    for byte in range(256)
)

# The events. _DIGITS ends a word of digits alone, and _NUMBER ends any other number. Both become
# capitals for the last word of a line.
_NOTHING, _WRONG, _LINE_END, _DIGITS, _NUMBER = b"_", b"!", b"|", b"d", b"n"
_DIGITS_AS_NUMBERS = bytes.maketrans(_DIGITS + _DIGITS.upper(), _NUMBER + _NUMBER.upper())


def count_plain_lines(data: bytes, width: int, indices: int = 0) -> int | None:
    """Count the lines that are not blank, or return None unless each has `width` numbers.

    The first `indices` numbers of each line must consist of digits alone.
    """
    words = _words(data)
    lines = len(words) // width
    if words.translate(_DIGITS_AS_NUMBERS) != lines * (_NUMBER * (width - 1) + _NUMBER.upper()):
        return None
    is_plain = all(words[index::width].lower() == lines * _DIGITS for index in range(indices))
    return lines if is_plain else None


def _words(data: bytes) -> bytes:
    """Return an event for each number in `data`, and `_WRONG` for anything else."""
    text = np.frombuffer(b"\n" + data, np.uint8)
    is_mark = text - np.uint8(ord("0")) > 9
    positions = np.flatnonzero(is_mark)
    kinds = np.frombuffer(bytearray(text.take(positions).data).translate(_KIND_OF_BYTE), np.uint8)
    # A sign after an exponent's letter becomes _EXPONENT_SIGN, which is _SIGN + 1.
    kinds[1:] += (kinds[1:] == _SIGN) & (kinds[:-1] == _EXPONENT)
    marks = kinds * np.uint8(2)
    marks[1:] += ~is_mark.take(positions[1:] - 1)
    pairs = marks[:-1] * np.uint8(16) + marks[1:]

    events = pairs.tobytes().translate(_EVENT_OF_PAIR, _UNEVENTFUL_PAIRS)
    if _LINE_END in events:
        for word in (_DIGITS, _NUMBER):
            events = events.replace(word + _LINE_END, word.upper())
    return events.replace(_LINE_END, b"")


def _event(first: int, digits_before: bool, second: int, digits_between: bool) -> bytes:
    """Return the event for two neighbouring marks, of the kinds `first` and `second`."""
    starts_word = first in (_SPACE, _NEWLINE)
    has_digits = digits_between or (first == _POINT and digits_before)
    if second in (_SPACE, _NEWLINE):
        if has_digits:
            word = _DIGITS if starts_word else _NUMBER
            return word if second == _SPACE else word.upper()
        if starts_word:
            return _NOTHING if second == _SPACE else _LINE_END
        return _WRONG
    allowed = {
        _SIGN: starts_word and not digits_between,
        _POINT: starts_word or first == _SIGN,
        _EXPONENT: has_digits and (starts_word or first in (_SIGN, _POINT)),
        _EXPONENT_SIGN: not digits_between,
    }
    return _NOTHING if allowed.get(second) else _WRONG


_EVENT_OF_PAIR = b"".join(
    itertools.starmap(_event, itertools.product(range(8), (False, True), range(8), (False, True)))
)
_UNEVENTFUL_PAIRS = bytes(pair for pair in range(256) if _EVENT_OF_PAIR[pair] == ord(_NOTHING))
