"""A solve runs under `np.errstate(all="ignore")`, which each entry point sets once.

Underflow is harmless here, and the stopping tests notice overflow and NaN by themselves. The
caller's prox and operators run under that setting too, since they are part of an iteration.
"""

from typing import Any

import numpy as np

from . import Array


def with_current_errstate(callback: Any) -> Any:
    """A callback that keeps the caller's own setting. Call this before the setting is changed."""
    if not callable(callback):
        return callback  # None, or a mistake that the checks of the request will report
    state = np.geterr()

    def call(x: Array) -> Any:
        with np.errstate(**state):
            return callback(x)

    return call
