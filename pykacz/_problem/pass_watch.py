"""How a progress bar learns how far a long pass over A has come."""

from collections.abc import Callable
from contextvars import ContextVar

# It gets the share of the rows that have been read, and 1 at the end of each pass. Each thread has
# its own, so solves that share a matrix do not share a bar.
PASS_WATCHER: ContextVar[Callable[[float], None] | None] = ContextVar("pass_watcher", default=None)


def report_pass(share: float) -> None:
    if watcher := PASS_WATCHER.get():
        watcher(share)
