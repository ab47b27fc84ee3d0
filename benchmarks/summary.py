"""The chart and the table of wins and losses that open docs/benchmarks.md.

Both are worked out from the tables on that page, so they stay true when only some sections are
measured again.
"""

import re
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from .cells import geometric_mean, times
from .report import markdown_table, read_section, replace_section

# Times move between runs, so a ratio within this factor of 1 counts as neither a win nor a loss.
TIE = 1.1
_COLOURS = {"wins": "#1b7837", "ties": "#888888", "losses": "#c2410c"}


class Contest(NamedTuple):
    """One line of the summary. Its ratios are in `column` of the tables in `sections`."""

    task: str
    peer: str
    sections: tuple[str, ...]
    column: str = "ratio"


CONTESTS = [
    Contest("`auto`, generated problems", "`lsqr` or `lsmr`", ("auto",)),
    Contest("`auto`, SuiteSparse matrices", "`lsqr` or `lsmr`", ("matrices",)),
    Contest("`auto`, hard and real problems", "the best of five solvers", ("real",)),
    Contest("`auto`, tiny systems", "`lsqr` or `lsmr`", ("overhead",)),
    Contest("`auto`, A as an operator", "`lsqr`", ("operators",)),
    Contest("`auto` with x ≥ 0", "`nnls`", ("nonnegative",)),
    Contest("`sirt`, tomography", "ASTRA on the CPU", ("sirt",)),
    Contest("`cyclic`", "PyAMG", ("cyclic",)),
    Contest("greedy methods", "the same in NumPy", ("greedy", "blocks")),
    Contest("greedy methods", "`lsqr`", ("greedy", "blocks"), "ratio to lsqr"),
]


def ratios_in(table, column):
    """The ratios in one column of a Markdown table, without empty cells and the row of the mean."""
    lines = [line for line in table.splitlines() if line.startswith("|")]
    header, *rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines] or [[]]
    cells = [row[header.index(column)] for row in rows if "geometric mean" not in row[0]]
    return [float(cell[:-1]) for cell in cells if re.fullmatch(r"[\d.]+×", cell)]


def results(page):
    """The ratios of each contest that the page has figures for."""
    found = {
        contest: [
            ratio
            for section in contest.sections
            for ratio in ratios_in(read_section(page, section), contest.column)
        ]
        for contest in CONTESTS
    }
    return {contest: ratios for contest, ratios in found.items() if ratios}


def outcome(ratio):
    return "wins" if ratio > TIE else "losses" if ratio < 1 / TIE else "ties"


def table(results):
    rows = [
        [
            *(contest.task, contest.peer),
            *(list(map(outcome, ratios)).count(kind) for kind in _COLOURS),
            *map(times, (min(ratios), geometric_mean(ratios), max(ratios))),
        ]
        for contest, ratios in results.items()
    ]
    return markdown_table(["pykacz", "against", *_COLOURS, "worst", "mean", "best"], rows)


def chart(results):
    """A line for each contest, with a dot for each problem and a bar at the geometric mean."""
    figure = Figure(figsize=(9, 0.42 * len(results) + 1.1), layout="constrained")
    axes = figure.subplots()
    for line, ratios in enumerate(results.values()):
        # The dots take turns at three heights, so that equal ratios do not hide each other.
        heights = line + 0.16 * (np.arange(len(ratios)) % 3 - 1)
        colours = [_COLOURS[outcome(ratio)] for ratio in sorted(ratios)]
        axes.scatter(sorted(ratios), heights, s=22, c=colours, alpha=0.8, linewidths=0, zorder=3)
        axes.vlines(geometric_mean(ratios), line - 0.36, line + 0.36, "black", zorder=4)
    labels = [f"{contest.task}\nagainst {contest.peer}".replace("`", "") for contest in results]
    axes.set_yticks(range(len(results)), labels, fontsize=8.5)
    axes.set(xscale="log", ylim=(len(results) - 0.5, -0.5))
    axes.set_xlabel("The peer's time over pykacz's. Right of the line, pykacz is faster.")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.grid(color="#e5e5e5")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def write(page):
    found = results(page)
    replace_section(page, "summary", table(found))
    (page.parent / "figures").mkdir(exist_ok=True)
    chart(found).savefig(page.parent / "figures" / "benchmarks.png", dpi=110)
