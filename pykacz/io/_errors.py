"""The errors and warnings of the readers.

A reader raises a `Refusal` that says what is wrong. The context manager `naming` turns the refusal
into a ValueError that starts with the name of the file.
"""

import contextlib
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import TypeAlias

from .._support.machine import available_memory, format_bytes
from .._support.warn import warn_caller

FilePath: TypeAlias = str | os.PathLike[str]

# A reader that collects rows checks the memory each time they have grown by this factor. The table
# readers make their first check at about BYTES_THAT_ALWAYS_FIT. Smaller values ask the system more
# often, and larger ones notice later that memory is running out. tests/io/test_memory_limits.py
# covers the refusal.
GROWTH_BETWEEN_MEMORY_CHECKS = 1.1
BYTES_THAT_ALWAYS_FIT = 2**22


class Refusal(ValueError):
    """A fault in a file. The message does not yet name the file."""


def file_name(path: FilePath) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, not {type(path).__name__}")
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise ValueError(f"path must be the name of a file, not {name!r}")
    return name


def excerpt(text: str) -> str:
    """Return a piece of a file, quoted and cut short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def require_memory(needed: int, purpose: str) -> None:
    """Raise a `Refusal` if `needed` bytes are not available.

    Waiting for a MemoryError would not do: a system that overcommits grants the memory, and kills
    the process later.
    """
    available = available_memory()
    if needed > available:
        raise Refusal(
            f"{purpose} needs about {format_bytes(min(needed, 10**30))} of memory, "
            f"and {format_bytes(available)} is available"
        )


def warn_of_doubt(name: str, doubt: str) -> None:
    """Warn that the file `name` could be read in another way, which `doubt` describes."""
    warn_caller(_one_line(f"{name}: {doubt}"), UserWarning)


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Turn what goes wrong with a file into a one-line error that names it."""
    try:
        yield
    except Refusal as error:
        raise ValueError(_one_line(f"{name}: {error}")) from error.__cause__
    except ImportError as error:
        raise ImportError(_one_line(f"{name}: {error}"), name=error.name) from error
    except MemoryError as error:
        raise ValueError(_one_line(f"{name}: too large for the memory that is left")) from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        # gzip and bz2 report bad data as an OSError without an errno.
        if isinstance(error, OSError) and error.errno is not None:
            raise OSError(error.errno, error.strerror, name) from None
        raise ValueError(_one_line(f"{name}: damaged or cut short ({error})")) from error


@contextlib.contextmanager
def library_parsing(kind: str) -> Iterator[None]:
    """Report an error of another library's parser as a damaged file of this `kind`.

    Such a parser may raise any type of exception when a file is damaged.
    """
    try:
        yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:
        raise Refusal(f"damaged {kind} file ({str(error)[:120]})") from error


def _one_line(message: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in message)
