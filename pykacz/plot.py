"""Convergence plots. They need Matplotlib, which the extra `plot` installs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ._compare import Comparison
from ._compare.bands import band
from ._input.scalars import choice, flag
from ._l_curve import l_curve
from ._result import Result
from ._support import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "l_curve"]

_X_LABELS = {"iteration": "iteration", "time": "time (s)"}
# The norms are in mathtext, because text fonts such as cmr10 lack their signs.
_Y_LABELS = {"residual": r"residual $\|b - Ax\|$", "error": r"error $\|x - x^\ast\|$"}
# Related methods often coincide, and a solid line would hide the one under it.
_LINE_STYLES = ("-", "--", "-.", ":")


def convergence(
    results: Result | Iterable[Result] | Mapping[Any, Result] | Comparison,
    against: str = "iteration",
    ax: Axes | None = None,
    *,
    quantity: str = "residual",
    relative: bool = False,
) -> Axes:
    """Plot the residuals or errors of some runs on a logarithmic scale.

    Parameters
    ----------
    results : Result, sequence of Result, mapping from label to Result, or Comparison
        Solved with ``history=True``. Without a mapping, the label is the method's name. A run
        with several right-hand sides gets a line for each, all in one colour. For a `Comparison`,
        each method gets the median of its runs, in a band between their quartiles.
    against : {"iteration", "time"}
        The horizontal axis. An iteration is a row, a block or a pass, depending on the method, so
        use "time" to compare methods of different kinds.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.
    quantity : {"residual", "error"}
        The error is recorded only if the solve was given `x_true`, and the residual is not
        recorded with ``history="error"``.
    relative : bool
        Divide each curve by its first value.

    Returns
    -------
    matplotlib.axes.Axes
        Save the plot with ``ax.figure.savefig(path)``.

    Examples
    --------
    >>> from matplotlib import pyplot
    >>> problem = pykacz.problems.gaussian(200, 20, rng=0)
    >>> runs = [pykacz.solve(problem.A, problem.b, m, history=True, rng=0) for m in ("rk", "grk")]
    >>> ax = convergence(runs)
    >>> [line.get_label() for line in ax.lines]
    ['rk', 'grk']
    >>> ax.figure.savefig("convergence.png")
    >>> pyplot.close(ax.figure)
    """
    choice("against", against, *_X_LABELS)
    choice("quantity", quantity, *_Y_LABELS)
    relative = flag("relative", relative)
    bands: dict[int, Array] = {}
    if isinstance(results, Comparison):
        curves, bands = _medians(results, against, quantity, relative)
    else:
        curves = [
            (label, *_curve(label, result, against, quantity, relative))
            for label, result in _labelled(results)
        ]
    if ax is None:
        ax = _new_axes()
    elif not hasattr(ax, "set_yscale"):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")

    entries = _legend_entries(ax)
    earlier = len(entries)
    for place, (label, x, columns) in enumerate(curves, earlier):
        style: dict[str, Any] = {
            "label": label,
            "linestyle": _LINE_STYLES[place % len(_LINE_STYLES)],
            "marker": "o" if len(x) == 1 else None,
        }
        for y in columns.T:
            (line,) = ax.plot(x, y, **style)
            if style["label"]:
                entries.append(line)
            style.update(color=line.get_color(), label=None)
        if (quartiles := bands.get(place - earlier)) is not None:
            ax.fill_between(x, *quartiles, color=style["color"], alpha=0.2, linewidth=0)
    if any((columns > 0).any() for _, _, columns in curves):  # zeros have no logarithm
        ax.set_yscale("log")
    ax.set_xlabel(_X_LABELS[against])
    ax.set_ylabel(f"relative {quantity}" if relative else _Y_LABELS[quantity])
    ax.grid(True, alpha=0.3)
    if entries:
        # The legend's position is fixed, because "best" would search every point of a long history.
        legend = ax.legend(entries, [""] * len(entries), loc="upper right")
        # Matplotlib leaves out a label that starts with an underscore, unless it is set afterwards.
        for text, entry in zip(legend.get_texts(), entries, strict=True):
            text.set_text(entry.get_label())
            if not _is_meant_as_math(entry.get_label()):
                text.set_parse_math(False)
    return ax


def _is_meant_as_math(label: str) -> bool:
    """Whether Matplotlib should parse the label's dollar signs as a formula.

    It should not if the formula is invalid, or if a digit follows a closing sign, as in "$5 or $6".
    """
    from matplotlib import mathtext, rcParams

    if "$" not in label.replace(r"\$", "") or rcParams["text.usetex"]:
        return True  # Matplotlib's own rules apply
    if re.search(r"\d", "".join(after[:1] for after in label.split("$")[2::2])):
        return False
    try:
        mathtext.MathTextParser("path").parse(label)
    except ValueError:
        return False
    return True


def _medians(
    comparison: Comparison, against: str, quantity: str, relative: bool
) -> tuple[list[tuple[str, Array, Array]], dict[int, Array]]:
    """Return a median curve for each problem and method, and the bands by the curve's index.

    A band is the lower and upper quartile. Only a curve of several runs has one.
    """
    if not comparison:
        raise ValueError("results is empty: there is nothing to plot")
    curves, bands = [], {}
    for place, ((problem, method), runs) in enumerate(comparison.items()):
        label = method if len(comparison.problems) == 1 else f"{problem}: {method}"
        each = (_curve(label, result, against, quantity, relative) for result in runs.results)
        x, (lower, median, upper) = band([(x, y) for x, columns in each for y in columns.T])
        if not runs.converged.all():
            label += f" ({runs.converged.sum()}/{len(runs.results)} converged)"
        curves.append((label, x, median[:, None]))
        if len(runs.results) > 1:
            bands[place] = np.array([lower, upper])
    return curves, bands


def _legend_entries(ax: Axes) -> list[Any]:
    """Return the artists that the legend of `ax` must keep.

    They include lines from earlier calls whose labels start with an underscore, which Matplotlib
    would leave out.
    """
    shown = {text.get_text() for text in ax.legend_.get_texts()} if ax.legend_ else set()
    labelled = ax.get_legend_handles_labels()[0]
    lines = [line for line in ax.lines if line in labelled or line.get_label() in shown]
    return lines + [entry for entry in labelled if entry not in lines]


def _labelled(results: Any) -> list[tuple[str, Result]]:
    if isinstance(results, Mapping):
        runs = list(results.values())
    else:
        runs = list(results) if isinstance(results, Iterable) else [results]
    for run in runs:
        if not isinstance(run, Result):
            raise TypeError(f"results must hold what solve returns, not {type(run).__name__}")
    if not runs:
        raise ValueError("results is empty: there is nothing to plot")
    labels = results if isinstance(results, Mapping) else [run.method for run in runs]
    return list(zip(map(str, labels), runs, strict=True))


def _curve(
    label: str, result: Result, against: str, quantity: str, relative: bool
) -> tuple[Array, Array]:
    """Return the iterations or times, and a column of norms for each right-hand side."""
    history = result.history
    if history is None:
        raise ValueError(f"the result of {label!r} has no history: solve with history=True")
    norms = history.residual_norm if quantity == "residual" else history.error_norm
    if norms is None and quantity == "residual":
        raise ValueError(
            f"the history of {label!r} has no residuals: pass quantity='error', or solve with "
            "history=True"
        )
    if norms is None:
        raise ValueError(f"the history of {label!r} has no errors: solve with x_true")
    columns = norms.reshape(len(norms), -1)
    if relative:
        columns = columns / np.where(columns[0] > 0, columns[0], 1)
    return getattr(history, against), columns


def _new_axes() -> Axes:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "plots need Matplotlib: `pip install matplotlib`, or install pykacz with its extra, "
            'as in `pip install ".[plot]"`'
        ) from None
    return pyplot.subplots(layout="constrained")[1]
