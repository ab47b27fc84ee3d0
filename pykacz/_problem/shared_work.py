"""Work that depends on A alone, done once for all the solves and threads that ask for it."""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Work = TypeVar("Work")


class SharedWork(dict[Hashable, Any]):
    def once(self, key: Hashable, make: Callable[[], Work]) -> Work:
        """If `make` is interrupted nothing is kept, and the next caller starts it again."""
        if key not in self:
            # A forked child must not wait for a lock that one of its parent's threads held.
            with self.setdefault((os.getpid(), key), threading.Lock()):
                if key not in self:
                    self[key] = make()
        return self[key]
