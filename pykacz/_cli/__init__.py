"""The command ``pykacz``: its entry point, and its exit codes.

`arguments` parses the command line, `task` loads the system that it describes, and `solve` or
`compare` does the work and prints a report.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._result import ConvergenceWarning
from .arguments import parse
from .compare import compare_command
from .solve import solve_command
from .terminal import complain, write

_CONVERGED = 0
_NOT_CONVERGED = 1
_BAD_INPUT = 2
# What a shell reports for a process that SIGINT or SIGPIPE has ended.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report says the same
            return _run(sys.argv[1:] if argv is None else argv)
    except KeyboardInterrupt:
        complain("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        complain(f"error: {_cause(error)}")
        return _BAD_INPUT
    finally:
        _drop_undeliverable_output()


def _run(argv: Sequence[str]) -> int:
    try:
        args = parse(argv)
    except SystemExit:  # after --help or --version
        write(sys.stdout, "")
        return 0
    converged = (solve_command if args.command == "solve" else compare_command)(args)
    return _CONVERGED if converged else _NOT_CONVERGED


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return f"out of memory. {error}"
    return str(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    complain(f"warning: {message}")


def _drop_undeliverable_output() -> None:
    """Discard buffered output that cannot be written, as to a closed pipe.

    Otherwise Python would try again on exit, print the error and change the exit code.
    """
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
