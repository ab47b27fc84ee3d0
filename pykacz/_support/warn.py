"""Warnings that point at the caller's line, however deep they are raised."""

import inspect
import warnings


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that names the nearest calling line outside pykacz."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "pykacz":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
