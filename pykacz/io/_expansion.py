"""Refusing compressed text whose numbers would not fit in memory, before any is parsed."""

import io
import os
from typing import BinaryIO

import numpy as np

from . import _errors
from ._errors import require_memory

_PIECE, _SAMPLE = 2**20, 2**14
# A number takes 8 bytes in its block of rows, and 8 more when the blocks are joined.
_BYTES_PER_NUMBER = 16
# Tables of real data shrink less than this. A file that shrinks more may be so small that the
# decompressor has taken all of it at once, and its position then says nothing of what is to come.
_SUSPICIOUS_RATIO = 50
# After so much text, a forecast of this many times the memory is believed.
_ENOUGH_TEXT, _CLEAR_EXCESS = 2**26, 2


def require_room_for_text(stream: BinaryIO) -> None:
    """Decompressing is many times quicker than parsing. An ordinary file costs only one piece."""
    if isinstance(stream, io.BufferedReader):
        return
    stream.seek(0)
    size, available = os.fstat(stream.fileno()).st_size, None
    text = needed = 0
    while len(piece := stream.read(_PIECE)) == _PIECE:
        available = available or _errors.available_memory()
        text += _PIECE
        needed += _BYTES_PER_NUMBER * _count_numbers(piece[-_SAMPLE:]) * _PIECE // _SAMPLE
        used = max(os.lseek(stream.fileno(), 0, os.SEEK_CUR), 1)
        forecast = needed * size // used
        if forecast <= available and text < _SUSPICIOUS_RATIO * used and used < size:
            break
        is_clear = text >= _ENOUGH_TEXT and forecast > _CLEAR_EXCESS * available
        if is_clear or needed > 1.1 * available:
            require_memory(forecast, "the text that it expands to")
    stream.seek(0)


def _count_numbers(text: bytes) -> int:
    """Roughly: the delimiters that follow a digit. A comma may be a decimal mark instead."""
    letters = np.frombuffer(text, np.uint8)
    ends = b" \t\r\n;|:" + (b"" if b";" in text or b"\t" in text else b",")
    is_digit = (letters[:-1] >= ord("0")) & (letters[:-1] <= ord("9"))
    return int(np.count_nonzero(is_digit & np.isin(letters[1:], list(ends))))
