"""Text in any usual encoding and with any line ends, as numbered blocks of whole lines."""

import codecs
import itertools
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from ._errors import Refusal, require_memory
from ._formats import peek

# Text is read in blocks of about this size. A block is scanned several times, so a larger one would
# fall out of the cache. A smaller one spends more time in Python. The `reading` benchmark shows the
# speed, and tests/io/test_fuzz.py also runs with blocks of a few bytes.
BLOCK_BYTES = 2**18
# The memory that a line takes once it is split into Python strings, for each of its bytes. Too
# large a value refuses a very long line that would fit, and too small a value lets it exhaust the
# memory. tests/io/test_memory_limits.py covers the refusal.
_MEMORY_PER_BYTE_OF_A_LINE = 40

# UTF-32 is tried first, because its little-endian byte-order mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Stripped from the ends of every line: the byte-order mark, which concatenated files have in the
# middle too, the zero-width space, and DOS's end-of-file mark.
_INVISIBLE = "\ufeff\u200b\x1a"
_UNICODE_LINE_ENDS = ("\x85", "\u2028", "\u2029")


class Line(NamedTuple):
    number: int
    text: str

    def refusal(self, cause: str) -> Refusal:
        return Refusal(f"line {self.number}: {cause}")


class Block(NamedTuple):
    """Consecutive whole lines, each ending in a line feed, in an encoding that extends ASCII."""

    first_line: int
    data: bytes

    def lines(self) -> Iterator[Line]:
        """Yield the lines that are not blank."""
        return (line for line in self.all_lines() if line.text and not line.text.isspace())

    def all_lines(self) -> Iterator[Line]:
        start = 0
        for number in itertools.count(self.first_line):
            end = self.data.find(b"\n", start)
            if end < 0:
                return
            text = _decode(self.data[start:end]).strip(_INVISIBLE)
            start = end + 1
            if "\0" in text:
                raise Refusal(
                    f"line {number}: binary data, in a file that is not .mat, .npy or .npz"
                )
            yield Line(number, text)

    def starting_at(self, number: int) -> "Block":
        return Block(number, self.data.split(b"\n", number - self.first_line)[-1])


class Text:
    """A text file that is read line by line at its head, and block by block after that."""

    def __init__(self, stream: BinaryIO) -> None:
        stream.seek(0)
        self._blocks = _blocks(stream)
        self._current = next(self._blocks, Block(1, b""))

    def lines(self) -> Iterator[Line]:
        yield from self._current.lines()
        for block in self._blocks:
            self._current = block
            yield from block.lines()

    def blocks_from(self, number: int) -> Iterator[Block]:
        """Yield the rest of the file in blocks, starting at line `number`.

        That line must not come before the last one that `lines` has yielded.
        """
        block = self._current
        for following in self._blocks:
            if following.first_line > number:
                yield from (block.starting_at(number), following)
                yield from self._blocks
                return
            block = following
        yield block.starting_at(number)


def _decode(line: bytes) -> str:
    # Text that is not UTF-8 is in some legacy code page. Those all write numbers alike, and Latin-1
    # can decode any byte.
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _blocks(stream: BinaryIO) -> Iterator[Block]:
    number = 1
    unfinished: list[bytes] = []
    for piece in _with_line_feeds(_pieces(stream)):
        end = piece.rfind(b"\n") + 1
        if end:
            data = b"".join([*unfinished, memoryview(piece)[:end]])
            yield Block(number, data)
            number += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
            unfinished = []
        elif unfinished:
            require_memory(_MEMORY_PER_BYTE_OF_A_LINE * sum(map(len, unfinished)), f"line {number}")
        unfinished.append(piece[end:])
    if any(unfinished):
        yield Block(number, b"".join([*unfinished, b"\n"]))


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Turn every kind of line end into a line feed, even a CR LF split between pieces."""
    after_return = False
    for piece in filter(None, pieces):
        is_split_pair = after_return and piece.startswith(b"\n")
        after_return = piece.endswith(b"\r")
        if is_split_pair:
            piece = piece[1:]
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not piece.isascii():
            for end in _UNICODE_LINE_ENDS:
                piece = piece.replace(end.encode(), b"\n")
        yield piece


def _pieces(stream: BinaryIO) -> Iterator[bytes]:
    """Yield the file's bytes in pieces, with UTF-16 and UTF-32 converted to UTF-8."""
    encoding = _wide_encoding(peek(stream))
    pieces = iter(lambda: stream.read(BLOCK_BYTES), b"")
    if encoding is None:
        return pieces
    return (text.encode() for text in codecs.iterdecode(pieces, encoding, errors="replace"))


def _wide_encoding(start: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding of a file that starts so, or else None."""
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" in start:
        # There is no byte-order mark, so take an encoding under which the start is mostly ASCII.
        for encoding in _WIDE_ENCODINGS:
            text = start.decode(encoding, errors="replace")
            if 2 * sum("\t" <= letter <= "~" for letter in text) > len(text):
                return encoding
    return None
