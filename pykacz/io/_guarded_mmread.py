"""The fast parser for Matrix Market entries: SciPy's `mmread`, on text that is checked first.

`mmread` stops quietly at the first character that it does not expect, ignores the rest of a line,
and can crash on damaged text. So `mmread` is given only whole lines of well-formed numbers, under a
header made here. For any other text these functions return None, and the caller parses the text
more slowly.
"""

import functools
import inspect
import io
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from ._lines import BLOCK_BYTES, Block
from ._plain_lines import count_plain_lines

# Replacements for what `mmread` does not take. A plus sign becomes a zero, which leaves the value
# alone: +1.5e+3 becomes 01.5e03.
_RESPELLINGS = {b"\t": b" ", b"d": b"e", b"D": b"e", b"+": b"0"}
_MMREAD_OPTIONS = (
    {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}
)
_FIELDS = ("pattern", "real", "complex")  # for 0, 1 and 2 numbers in a value


def parse_block(block: Block, width: int) -> NDArray[np.float64] | None:
    """Return the block's rows, or None unless each line is blank or has `width` finite numbers."""
    rows = count_plain_lines(block.data, width)
    if not rows:
        return None
    header = _header(f"array real general\n{rows * width} 1")
    text = io.BytesIO(header + _respelled(block.data).replace(b" ", b"\n"))
    values = scipy.io.mmread(text, **_MMREAD_OPTIONS).reshape(rows, width)
    return values if np.isfinite(values).all() else None


def parse_all(
    blocks: Iterator[Block], width: int, entries: int, shape: tuple[int, int] | None
) -> tuple[list[NDArray[Any]], NDArray[Any]] | None:
    """Parse all entries of a file in one call of `mmread`, and return (indices, values).

    `shape` is that of a sparse matrix, whose row and column indices are returned counted from 0.
    For a dense array it is None, and the list of indices is empty. The result is None unless all
    entries are well-formed, finite and inside `shape`.

    SciPy's threads parse the earlier blocks while the later ones are being checked.
    """
    if entries == 0:
        return None
    if shape:
        kind = f"coordinate {_FIELDS[width - 2]} general\n{shape[0]} {shape[1]} {entries}"
    else:
        kind = f"array {_FIELDS[width]} general\n{entries} 1"
    feed = _Feed(_header(kind), blocks, width, 2 if shape else 0, entries)
    stream = io.BufferedReader(feed, BLOCK_BYTES)
    parse = functools.partial(scipy.io.mmread, stream, **_MMREAD_OPTIONS)
    # In the main thread, Ctrl-C could end the feed in the middle of a number, so the parsing moves
    # to another thread. A caller on any other thread parses directly: it never sees Ctrl-C, and
    # Python could not start a pool for it once the main thread has ended.
    main = threading.main_thread()
    needs_thread = threading.current_thread() is main and main.is_alive()
    with ThreadPoolExecutor(1) as thread:
        try:
            read = thread.submit(parse).result() if needs_thread else parse()
        except (ValueError, OverflowError):  # The feed has stopped, or an index is out of range.
            return None
        finally:
            feed.is_wanted = False
    indices, values = ([read.row, read.col], read.data) if shape else ([], read[:, 0])
    return (indices, values) if feed.is_complete and np.isfinite(values).all() else None


class _Feed(io.RawIOBase):
    """The stream that `mmread` reads: the header, and then each block that passes the check.

    Reading never raises. At any trouble the stream ends after a whole line, and `is_complete` stays
    False. Setting `is_wanted` to False ends it too.
    """

    def __init__(
        self, header: bytes, blocks: Iterator[Block], width: int, indices: int, entries: int
    ) -> None:
        self.is_wanted = True
        self.is_complete = False
        self._unread = memoryview(header)
        self._pieces = self._checked(blocks, width, indices, entries)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(next(self._pieces, b""))
        size = min(len(buffer), len(self._unread))
        buffer[:size], self._unread = self._unread[:size], self._unread[size:]
        return size

    def _checked(
        self, blocks: Iterator[Block], width: int, indices: int, entries: int
    ) -> Iterator[bytes]:
        try:
            for block in blocks:
                lines = count_plain_lines(block.data, width, indices)
                if lines is None or lines > entries or not self.is_wanted:
                    return
                entries -= lines
                if lines:
                    yield _respelled(block.data)
        except Exception:  # The slower parser meets the same error next, and reports it.
            return
        self.is_complete = entries == 0


def _header(kind_and_size: str) -> bytes:
    return f"%%MatrixMarket matrix {kind_and_size}\n".encode()


def _respelled(data: bytes) -> bytes:
    for old, new in _RESPELLINGS.items():
        data = data.replace(old, new)
    return data
