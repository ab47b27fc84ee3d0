"""How a progress bar learns how far a long pass over A has come."""

from collections.abc import Callable
from contextvars import ContextVar

# The progress bar sets this to a function. The function is called with the fraction of the rows
# that have been read, and with 1 at the end of each pass. Each thread has its own value, so solves
# that share a matrix do not share a bar.
PASS_WATCHER: ContextVar[Callable[[float], None] | None] = ContextVar("pass_watcher", default=None)


def report_pass(fraction: float) -> None:
    if watcher := PASS_WATCHER.get():
        watcher(fraction)
