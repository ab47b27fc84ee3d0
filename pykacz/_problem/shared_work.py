"""Work that depends on A alone, done once for all the solves and threads that ask for it."""

import contextlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .deadline import Deadline

Work = TypeVar("Work")

# A waiting thread wakes this often to look at its deadline. More often would only waste time.
_POLL_SECONDS = 0.02


class SharedWork(dict[Hashable, Any]):
    def once(
        self, key: Hashable, make: Callable[[], Work], deadline: Deadline | None = None
    ) -> Work:
        """If `make` is interrupted nothing is kept, and the next caller starts it again.

        A thread that waits for another thread's `make` heeds Ctrl-C and its own `deadline`.
        """
        if key in self:
            return self[key]
        # A forked child must not wait for a lock that one of its parent's threads held.
        lock = self.setdefault((os.getpid(), key), threading.RLock())
        try:
            while not lock.acquire(timeout=_POLL_SECONDS):
                if deadline is not None:
                    deadline.check()
            if key not in self:
                self[key] = make()
        finally:
            # Ctrl-C can come just as the lock is acquired, before we could note that we hold it.
            # An RLock knows its owner, and refuses to be released by any other thread.
            with contextlib.suppress(RuntimeError):
                lock.release()
        return self[key]
