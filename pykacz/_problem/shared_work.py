"""Work that depends on A alone, done once for all the solves and threads that ask for it."""

import contextlib
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .deadline import Deadline

Work = TypeVar("Work")

# A thread that waits for another's work wakes this often to check its deadline. A longer wait
# overruns `max_time` by more, and a shorter one wastes time. tests/problem/test_shared_work.py
# covers the waiting.
_LOCK_WAIT_SECONDS = 0.02


class SharedWork(dict[Hashable, Any]):
    """A cache of results by key. It also holds a lock for each key, under (process id, key)."""

    def once(
        self, key: Hashable, make: Callable[[], Work], deadline: Deadline | None = None
    ) -> Work:
        """The result for `key`. The first thread that asks calls `make`, and the others wait.

        If `make` raises, nothing is kept, and the next caller starts it again. A waiting thread
        still responds to Ctrl-C and to its own `deadline`.
        """
        if key in self:
            return self[key]
        # The key includes the process id, because a forked child must not wait for a lock that one
        # of its parent's threads held.
        lock = self.setdefault((os.getpid(), key), threading.RLock())
        try:
            while not lock.acquire(timeout=_LOCK_WAIT_SECONDS):
                if deadline is not None:
                    deadline.check()
            if key not in self:
                self[key] = make()
        finally:
            # Ctrl-C can come just as the lock is acquired, before a flag could record that we hold
            # it. So always try to release it: an RLock raises if this thread is not its owner.
            with contextlib.suppress(RuntimeError):
                lock.release()
        return self[key]
