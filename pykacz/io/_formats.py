"""Opening a file and telling its format from its first bytes, whatever it is called."""

import bz2
import contextlib
import enum
import errno
import gzip
import lzma
import os
import re
import stat
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from ._errors import Refusal


class Format(enum.Enum):
    TEXT = enum.auto()
    NPY = enum.auto()
    NPZ = enum.auto()
    MAT4 = enum.auto()
    MAT5 = enum.auto()
    MAT73 = enum.auto()
    PARQUET = enum.auto()


_DECOMPRESSORS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_SIGNATURES = {
    rb"\x93NUMPY": Format.NPY,
    rb"PAR1\x15": Format.PARQUET,
    rb"PK(\x03\x04|\x05\x06)": Format.NPZ,
    rb"MATLAB 7\.3|.{124}(\x00\x02IM|\x02\x00MI)": Format.MAT73,
    rb".{124}(\x00\x01IM|\x01\x00MI)": Format.MAT5,
}
_UNREADABLE = {
    rb"\x80[\x02-\x05]": "a pickle is never loaded, as it can run code; use numpy.save",
    rb".{257}ustar": "a tar archive; unpack it and read the file inside",
    rb"\x89HDF": "HDF5, but not a MATLAB v7.3 file; in Python, pass its h5py dataset to solve",
    rb"\xd0\xcf\x11\xe0": "an Office document; save the sheet as CSV",
    rb"# Created by Octave|# name: \w+\s+# type: ": "Octave's text format; write it with save -v7",
}


@contextlib.contextmanager
def opened(name: str) -> Iterator[BinaryIO]:
    """Open a file as a binary stream, which decompresses gzip, bzip2 or xz."""
    mode = os.stat(name).st_mode
    if stat.S_ISDIR(mode):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
    if not stat.S_ISREG(mode):
        raise Refusal("not a regular file; save the data to one first")
    with open(name, "rb") as stream:
        start = peek(stream)
        for signature, decompress in _DECOMPRESSORS.items():
            if re.match(signature, start):
                with decompress(stream) as decompressed:
                    yield decompressed
                return
        yield stream


def peek(stream: BinaryIO) -> bytes:
    """Return the first bytes of a stream that is at its start, and rewind it."""
    start = stream.read(512)
    stream.seek(0)
    return start


def detect(stream: BinaryIO) -> Format:
    """Return the format that the first bytes show, or refuse one that cannot be read."""
    start = peek(stream)
    for signature, found in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return found
    for signature, reason in _UNREADABLE.items():
        if re.match(signature, start, re.DOTALL):
            raise Refusal(reason)
    return Format.MAT4 if _is_mat4(start) else Format.TEXT


def _is_mat4(start: bytes) -> bool:
    """Whether these are the first bytes of a MATLAB file of version 4.

    That version has no signature. It starts with five 32-bit integers, in ranges that no text
    encoding produces.
    """
    if len(start) < 20:
        return False
    headers = (struct.unpack(order + "5I", start[:20]) for order in "<>")
    return any(
        kind < 1053 and is_complex < 2 and 0 < name_length < 256
        for kind, _, _, is_complex, name_length in headers
    )
