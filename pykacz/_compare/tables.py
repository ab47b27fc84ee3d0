"""A comparison as plain text, LaTeX and CSV."""

import csv
import io
import math
from collections.abc import Callable, Mapping

import numpy as np

from .._support import Array
from .runs import Runs

Table = Mapping[tuple[str, str], Runs]

_TITLES = ["problem", "method", "iterations", "seconds", "converged"]
_NOTE = "Some runs did not converge, and count as they ended."
_PLUS_MINUS = " +- "  # some consoles know only ASCII
_STATISTICS = ("mean", "std", "median", "min", "max")
_LATEX = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a line, these two would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
}


def deviation(values: Array) -> float:
    """The sample standard deviation, which is 0 for a single run."""
    return float(values.std(ddof=1)) if len(values) > 1 else 0.0


def mean_and_deviation(values: Array, sign: str = _PLUS_MINUS) -> str:
    """Return text such as "1.23 +- 0.05", or the mean alone for a single value.

    The mean has three significant digits, or more if its whole part does. Counts have at most one
    decimal. The deviation has as many decimals as the mean.
    """
    mean = float(values.mean())
    places = max(0, 2 - math.floor(math.log10(mean))) if mean > 0 else 0
    if values.dtype.kind == "i":
        places = min(places, int(values.min() < values.max()))
    shown = f"{mean:.{places}f}"
    return f"{shown}{sign}{deviation(values):.{places}f}" if len(values) > 1 else shown


def _cells(table: Table, name: Callable[[str], str], sign: str, mark: str) -> list[list[str]]:
    """Return the table's rows as text, for either plain text or LaTeX.

    `name` escapes a name, `sign` is the plus-minus sign, and `mark` flags runs that did not
    converge.
    """
    rows, previous = [], None
    for (problem, method), runs in table.items():
        star = "" if runs.converged.all() else mark
        figures = [
            mean_and_deviation(values, sign) + star for values in (runs.iterations, runs.seconds)
        ]
        count = f"{runs.converged.sum()}/{len(runs.results)}"
        rows.append([name(problem) if problem != previous else "", name(method), *figures, count])
        previous = problem
    return rows


def _has_failures(table: Table) -> bool:
    return not all(runs.converged.all() for runs in table.values())


def _on_one_line(name: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in name)


def text(table: Table) -> str:
    rows = [_TITLES, *_cells(table, _on_one_line, _PLUS_MINUS, "*")]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if place < 2 else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join(lines + [f"* {_NOTE}"] * _has_failures(table))


def _latex_text(name: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in _on_one_line(name))


def latex(table: Table) -> str:
    lines = [r"\begin{tabular}{llrrr}", r"\hline", " & ".join(_TITLES) + r" \\"]
    for place, row in enumerate(_cells(table, _latex_text, r" $\pm$ ", "$^*$")):
        lines += [r"\hline"] * bool(row[0] or not place) + [" & ".join(row) + r" \\"]
    lines.append(r"\hline")
    if _has_failures(table):
        lines.append(rf"\multicolumn{{5}}{{l}}{{$^*$ {_NOTE}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def statistics(values: Array) -> dict[str, float]:
    found = values.mean(), deviation(values), np.median(values), values.min(), values.max()
    return dict(zip(_STATISTICS, map(float, found), strict=True))


def _spreadsheet_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def comma_separated(table: Table) -> str:
    content = io.StringIO()
    writer = csv.writer(content)
    figures = [f"{title}_{each}" for title in ("iterations", "seconds") for each in _STATISTICS]
    writer.writerow(["problem", "method", "runs", "converged", *figures])
    for key, runs in table.items():
        numbers = [*statistics(runs.iterations).values(), *statistics(runs.seconds).values()]
        counts = len(runs.results), int(runs.converged.sum())
        writer.writerow([*map(_spreadsheet_text, key), *counts, *(f"{n:.12g}" for n in numbers)])
    return content.getvalue()
