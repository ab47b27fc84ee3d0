"""MATLAB files of versions 5 to 7, after MathWorks' "MAT-File Format".

`scipy.io.loadmat` crashes the process on some damaged files and allocates whatever a header asks
for, so the numeric arrays and the structs around them are read here. All else is skipped unread.
"""

import functools
import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._arrays import Matrix, from_columns, from_parts, require_room_for_dense
from ._errors import Refusal, require_memory
from ._variables import MAX_DEPTH, Variable, Variables

_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
# Listing the variables reads this much of each: enough for an array's flags, shape and name, even
# if they are compressed.
_HEAD_BYTES = 4096

# The format's codes for the type of an element.
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {
    **{1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4"},
    **{7: "f4", 9: "f8", 12: "i8", 13: "u8"},
}

# The format's codes for the class of an array, and two bits of an array's flags.
_STRUCT, _SPARSE, _SINGLE = 2, 5, 7
_DENSE = range(6, 16)
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200


def _damaged(cause: str) -> Refusal:
    return Refusal(f"damaged MATLAB file: {cause}")


class _Elements:
    """A cursor over a sequence of elements.

    An element is a tag, which gives its type and size, and then data padded to a multiple of 8
    bytes. `order` is the byte order, "<" or ">".
    """

    def __init__(self, data: memoryview, order: str) -> None:
        self.order = order
        self._rest = data

    def next(self) -> tuple[int, memoryview]:
        """Return the type and the data of the next element."""
        if len(self._rest) < _TAG_BYTES:
            raise _damaged("a variable is cut short")
        kind, size = struct.unpack_from(self.order + "II", self._rest)
        if kind >> 16:  # The small format: up to four bytes of data are inside the tag.
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, _TAG_BYTES
        else:
            start, end = _TAG_BYTES, _TAG_BYTES + size + -size % 8
        data, self._rest = self._rest[:end][start : start + size], self._rest[end:]
        if len(data) != size:
            raise _damaged("a variable is cut short")
        return kind, data

    def numbers(self) -> NDArray[Any]:
        return self.decode(*self.next())

    def integers(self) -> list[int]:
        """Return the next element as a short list of sizes or flags."""
        numbers = self.numbers()
        if numbers.dtype.kind == "f" or not 1 <= numbers.size <= 32 or numbers.min() < 0:
            raise _damaged("a variable has no valid size")
        return numbers.tolist()

    def decode(self, kind: int, data: memoryview) -> NDArray[Any]:
        if kind not in _NUMBER_TYPES or len(data) % np.dtype(_NUMBER_TYPES[kind]).itemsize:
            raise _damaged("a variable holds no valid numbers")
        return np.frombuffer(data, self.order + _NUMBER_TYPES[kind])


class _Array(NamedTuple):
    """An array whose flags, shape and name have been read. `contents` is at its values."""

    flags: int
    shape: tuple[int, ...]
    name: str
    contents: _Elements

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def mat5_variables(stream: BinaryIO) -> Variables:
    """List the file's numeric arrays, including those in structs, for loading later."""
    order = "<" if stream.read(_FILE_HEADER_BYTES).endswith(b"IM") else ">"
    file_size = stream.seek(0, os.SEEK_END)
    variables: Variables = {}
    start = _FILE_HEADER_BYTES
    while start < file_size:
        stream.seek(start)
        tag = stream.read(_TAG_BYTES).ljust(_TAG_BYTES, b"\xff")
        kind, size = struct.unpack(order + "II", tag)
        start += _TAG_BYTES
        if kind not in (_MATRIX, _COMPRESSED) or start + size > file_size:
            raise _damaged("it is cut short, or a variable has no valid tag")
        read = functools.partial(_read_variable, stream, order, start, size, kind == _COMPRESSED)
        head = read(head_only=True)
        # MATLAB keeps its objects in a variable without a name.
        if head is not None and head.name:
            variables.update(_variables_in(head.name, head, read))
        start += size
    return variables


def _read_variable(
    stream: BinaryIO,
    order: str,
    start: int,
    size: int,
    is_compressed: bool,
    head_only: bool = False,
) -> _Array | None:
    """Read the variable at byte `start`, or with `head_only` just enough to list it."""
    stream.seek(start)
    if not head_only:
        require_memory(size, "a variable")
    data = stream.read(min(size, _HEAD_BYTES) if head_only else size)
    if not is_compressed:
        return _open_array(memoryview(data), order)

    head = zlib.decompressobj().decompress(data[:_HEAD_BYTES], _HEAD_BYTES)
    if len(head) < _TAG_BYTES or struct.unpack_from(order + "I", head)[0] != _MATRIX:
        raise _damaged("a compressed variable has no valid tag")
    if head_only:
        return _open_array(memoryview(head)[_TAG_BYTES:], order)
    declared = _TAG_BYTES + struct.unpack_from(order + "II", head)[1]
    require_memory(2 * declared, "a compressed variable")
    # Asking for one byte more makes zlib reach the checksum, and verify it.
    data = zlib.decompressobj().decompress(data, declared + 1)
    if len(data) != declared:
        raise _damaged("a compressed variable is not of the size that it declares")
    return _open_array(memoryview(data)[_TAG_BYTES:], order)


def _open_array(data: memoryview, order: str) -> _Array | None:
    """Read an array's flags, shape and name. Return None unless it is numeric or a struct."""
    if not data:
        return None
    elements = _Elements(data, order)
    flags = elements.integers()[0]
    if flags & 0xFF not in (_STRUCT, _SPARSE, *_DENSE):
        return None
    shape = tuple(elements.integers())
    return _Array(flags, shape, _name(elements.next()[1]), elements)


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")


def _variables_in(
    name: str, head: _Array, reopen: Callable[[], Any], depth: int = 1
) -> Iterator[tuple[str, Variable]]:
    """Yield the array itself, or each numeric field of a struct under its dotted name.

    `reopen` returns the whole array, with its cursor at the values.
    """
    if head.kind != _STRUCT:
        yield name, Variable(head.shape, lambda: _values(reopen()))
    elif depth < MAX_DEPTH and math.prod(head.shape) == 1:
        elements = reopen().contents
        length = max(elements.integers()[0], 1)
        names = elements.next()[1]
        for start in range(0, len(names), length):
            open_field = functools.partial(_open_array, elements.next()[1], elements.order)
            if field := open_field():
                field_name = f"{name}.{_name(names[start : start + length])}"
                yield from _variables_in(field_name, field, open_field, depth + 1)


def _values(array: _Array) -> Matrix:
    elements = array.contents
    if array.kind == _SPARSE:
        rows, pointers = elements.numbers(), elements.numbers()
        kind, data = elements.next()
        # MATLAB tags sparse logical values as doubles, but writes one byte for each.
        is_bytes = array.flags & _IS_LOGICAL and len(data) <= len(rows)
        values = np.frombuffer(data, np.uint8) if is_bytes else elements.decode(kind, data)
        if array.flags & _IS_COMPLEX:
            values = from_parts(values, elements.numbers())
        return from_columns(array.shape, pointers, rows, values)

    require_room_for_dense(array.shape, 24 if array.flags & _IS_COMPLEX else 8)
    # Whole numbers are stored in the smallest type that holds them.
    values = elements.numbers()
    if len(values) != math.prod(array.shape):
        raise _damaged("a variable is not of the size that it declares")
    values = values.astype(np.float32 if array.kind == _SINGLE else np.float64)
    if array.flags & _IS_COMPLEX:
        values = from_parts(values, elements.numbers())
    return values.reshape(array.shape, order="F")
