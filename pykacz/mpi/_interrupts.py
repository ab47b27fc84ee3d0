"""Delays Ctrl-C until a rank has reached a point from which it can tell the other ranks."""

import signal
import threading
from collections.abc import Callable
from typing import Any


class HeldInterrupts:
    """A context in which SIGINT is only noted, and handled later.

    The original handler runs in `deliver`, during `call`, and when the context ends. Outside the
    main thread this does nothing, since only the main thread receives signals.
    """

    def __init__(self) -> None:
        self._handler: Any = None
        self._is_waiting = self._lets_through = False

    def __enter__(self) -> "HeldInterrupts":
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._hold)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._handler:
            signal.signal(signal.SIGINT, self._handler)
            self.deliver()

    def _hold(self, number: int, frame: object) -> None:
        self._is_waiting = True
        if self._lets_through:
            self.deliver()

    def deliver(self) -> None:
        """If a SIGINT is waiting, run the original handler, which usually raises."""
        if self._is_waiting:
            self._is_waiting = False
            self._handler(signal.SIGINT, None)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function of the user's with Ctrl-C enabled, since it might never return."""
        self._lets_through = True
        try:
            self.deliver()
            return function(*arguments)
        finally:
            self._lets_through = False
