"""Keeps NumPy's floating-point warnings out of a solve, but not out of the caller's callback.

Each entry point sets `np.errstate(all="ignore")` once. Underflow is harmless here, and the stopping
tests notice overflow and NaN by themselves. The caller's prox and operators run under that setting
too, since they are part of an iteration.
"""

from typing import Any

import numpy as np

from . import Array


def with_current_errstate(callback: Any) -> Any:
    """Wrap a callback so that it runs under the `np.errstate` that is in force now.

    Call this before the solve changes the setting.
    """
    if not callable(callback):
        return callback  # None, or a mistake that the checks of the request will report
    state = np.geterr()

    def call(x: Array) -> Any:
        with np.errstate(**state):
            return callback(x)

    return call
