"""Text in any usual encoding and with any line ends, as numbered blocks of whole lines."""

import codecs
import itertools
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from ._errors import Refusal, require_memory
from ._formats import peek

# Small enough for the several passes over a block to stay in the cache.
BLOCK_BYTES = 2**18

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Byte-order marks, also in the middle of joined files, zero-width spaces and DOS's end mark.
_INVISIBLE = "\ufeff\u200b\x1a"
_UNICODE_LINE_ENDS = ("\x85", "\u2028", "\u2029")


class Line(NamedTuple):
    number: int
    text: str

    def refusal(self, cause: str) -> Refusal:
        return Refusal(f"line {self.number}: {cause}")


class Block(NamedTuple):
    """Lines that each end in a line feed, in an encoding that extends ASCII."""

    first_line: int
    data: bytes

    def lines(self) -> Iterator[Line]:
        """The lines that are not blank."""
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
        """The rest, from the line that `lines` gave last or from a later one."""
        block = self._current
        for following in self._blocks:
            if following.first_line > number:
                yield from (block.starting_at(number), following)
                yield from self._blocks
                return
            block = following
        yield block.starting_at(number)


def _decode(line: bytes) -> str:
    # A legacy code page matters only in titles and comments, so any will do.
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
            # Split into Python strings, a line takes many times its size.
            require_memory(40 * sum(map(len, unfinished)), f"line {number}")
        unfinished.append(piece[end:])
    if any(unfinished):
        yield Block(number, b"".join([*unfinished, b"\n"]))


def _with_line_feeds(pieces: Iterator[bytes]) -> Iterator[bytes]:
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
    encoding = _wide_encoding(peek(stream))
    pieces = iter(lambda: stream.read(BLOCK_BYTES), b"")
    if encoding is None:
        return pieces
    return (text.encode() for text in codecs.iterdecode(pieces, encoding, errors="replace"))


def _wide_encoding(start: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" in start:
        # Without a mark, it is the encoding under which the start is mostly ASCII.
        for encoding in _WIDE_ENCODINGS:
            text = start.decode(encoding, errors="replace")
            if 2 * sum("\t" <= letter <= "~" for letter in text) > len(text):
                return encoding
    return None
