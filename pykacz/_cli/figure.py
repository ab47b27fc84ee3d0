"""The plot of a comparison."""

import io
import os
from collections.abc import Mapping

from .._compare import Comparison
from .._result import Result
from ..io._write import check_writable, write_bytes
from ..plot import convergence

_FIGURE_FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg")


def check_figure_path(path: str) -> None:
    """Raise any error that `save_figure` would raise, before time is spent on solves."""
    if _format(path) not in _FIGURE_FORMATS:
        raise ValueError(f"{path}: the name must end in .{', .'.join(_FIGURE_FORMATS)}")
    check_writable(path)
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        raise ImportError("--plot needs Matplotlib: `pip install matplotlib`") from None


def save_figure(
    path: str, results: Mapping[str, Result] | Comparison, quantity: str, title: str
) -> None:
    from matplotlib.figure import Figure  # not pyplot, which may look for a display

    figure = Figure(figsize=(10, 4), layout="constrained")
    for place, against in enumerate(("iteration", "time"), 1):
        convergence(results, against, figure.add_subplot(1, 2, place), quantity=quantity)
    figure.suptitle(title, parse_math=False)
    content = io.BytesIO()
    figure.savefig(content, format=_format(path), dpi=120)
    write_bytes(path, content.getvalue())


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()
