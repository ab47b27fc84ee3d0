"""How figures are written in the tables."""

import math
import statistics


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{value:.0f}" if value >= 999.5 else f"{value:.3g}"


def duration(seconds):
    if math.isnan(seconds):
        return "wrong answer"
    for unit, scale in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * scale:
            return f"{figure(seconds / scale)} {unit}"
    return f"{figure(seconds)} s"


def times(ratio):
    return "none" if math.isnan(ratio) else f"{figure(ratio)}×"


def megabytes(*sizes):
    return " / ".join(f"{size / 1e6:.{1 if size < 1e8 else 0}f}" for size in sizes)


def geometric_mean(ratios):
    return math.exp(statistics.fmean(map(math.log, ratios))) if ratios else math.nan


def geometric_mean_row(header, ratios):
    """The last row of a table, with the mean in its column "ratio"."""
    cells = ["**geometric mean**", *[""] * (len(header) - 1)]
    cells[header.index("ratio")] = times(geometric_mean(ratios))
    return cells
