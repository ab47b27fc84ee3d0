"""Writing to streams of any encoding, and showing progress."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

# The time between updates of the progress line, which is also the delay before it first appears.
# tests/cli/test_solve.py covers the line, with a shorter time.
_TICK_SECONDS = 0.5
# The activity is cut to this many characters, because a line that wraps cannot be overwritten.
_TICKER_WIDTH = 60


def write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # the shell has closed it
        return
    encoding = stream.encoding or "utf-8"
    # The name of a file may have letters that the stream lacks.
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def complain(message: str) -> None:
    """Write the message as one line on the standard error."""
    with contextlib.suppress(OSError):
        write(sys.stderr, f"pykacz: {' '.join(message.splitlines()).strip()}\n")


def stderr_is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def ticking(activity: str, enabled: bool) -> Iterator[None]:
    """Count the seconds of slow work on one line, which is wiped afterwards."""
    if not enabled:
        yield
        return
    began, finished = time.perf_counter(), threading.Event()

    def tick() -> None:
        line = ""
        with contextlib.suppress(OSError):
            while not finished.wait(_TICK_SECONDS):
                line = f"{activity[:_TICKER_WIDTH]} ... {time.perf_counter() - began:.1f} s"
                write(sys.stderr, f"\r{line}")
            if line:
                write(sys.stderr, f"\r{' ' * len(line)}\r")

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        finished.set()
        ticker.join()
