"""Refusing compressed text whose numbers would not fit in memory, before any is parsed.

The text is decompressed a piece at a time, and the numbers in a sample of each piece are counted.
Dividing by the fraction of the file that has been read gives a forecast for the whole file.
"""

import io
import os
from typing import BinaryIO

import numpy as np

from . import _errors
from ._errors import require_memory

# tests/io/test_doubtful_files.py covers this module, but its file is too small to reach
# _TEXT_BYTES_TO_TRUST_FORECAST.
#
# The size of a piece, and of the sample at its end. Larger ones give a better forecast, and add
# more time to the reading of every compressed file.
_PIECE_BYTES = 2**20
_SAMPLE_BYTES = 2**14
# A number takes 8 bytes in its block of rows, and 8 more when the blocks are joined.
_BYTES_PER_NUMBER = 16
# Tables of real data compress by less than this ratio. A file that compresses more may be so small
# that the decompressor has buffered all of it. The position in the file then says nothing about how
# much text is to come, so a low forecast is not trusted. A smaller ratio makes more files be
# decompressed twice, and a larger one trusts more wrong forecasts.
_SUSPICIOUS_RATIO = 50
# A file is refused early if, after this much text, the forecast exceeds this multiple of the
# available memory. Smaller values refuse sooner, but may refuse a file that would fit.
_TEXT_BYTES_TO_TRUST_FORECAST = 2**26
_FORECAST_EXCESS_TO_REFUSE = 2
# Otherwise it is refused once the numbers counted so far need this multiple of the available
# memory. The count is rough, so the multiple is a little above 1.
_COUNTED_EXCESS_TO_REFUSE = 1.1


def require_room_for_text(stream: BinaryIO) -> None:
    """Refuse a compressed stream whose numbers would not fit in memory.

    The check is cheap, because decompressing is many times quicker than parsing. For an ordinary
    file it ends after one piece.
    """
    if isinstance(stream, io.BufferedReader):  # the file is not compressed
        return
    stream.seek(0)
    size, available = os.fstat(stream.fileno()).st_size, None
    text = needed = 0
    while len(piece := stream.read(_PIECE_BYTES)) == _PIECE_BYTES:
        available = available or _errors.available_memory()
        text += _PIECE_BYTES
        needed += (
            _BYTES_PER_NUMBER
            * _count_numbers(piece[-_SAMPLE_BYTES:])
            * _PIECE_BYTES
            // _SAMPLE_BYTES
        )
        used = max(os.lseek(stream.fileno(), 0, os.SEEK_CUR), 1)
        forecast = needed * size // used
        if forecast <= available and text < _SUSPICIOUS_RATIO * used and used < size:
            break
        is_clear = (
            text >= _TEXT_BYTES_TO_TRUST_FORECAST
            and forecast > _FORECAST_EXCESS_TO_REFUSE * available
        )
        if is_clear or needed > _COUNTED_EXCESS_TO_REFUSE * available:
            require_memory(forecast, "the text that it expands to")
    stream.seek(0)


def _count_numbers(text: bytes) -> int:
    """Estimate how many numbers the text holds, by counting delimiters after a digit.

    Commas are not counted if the text has semicolons or tabs, as they may then mark decimals.
    """
    letters = np.frombuffer(text, np.uint8)
    ends = b" \t\r\n;|:" + (b"" if b";" in text or b"\t" in text else b",")
    is_digit = (letters[:-1] >= ord("0")) & (letters[:-1] <= ord("9"))
    return int(np.count_nonzero(is_digit & np.isin(letters[1:], list(ends))))
