"""How figures and verdicts are written in the tables."""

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


def verdict(met):
    return "yes" if met else "**no**"


def against_target(ratio, target):
    """The cells "ratio", "target" and "met"."""
    if target is None:
        return [times(ratio), "", ""]
    return [times(ratio), times(target), verdict(ratio >= target)]


def marked(ratio, target):
    """The same in one cell, which names only a target that is missed."""
    is_missed = target is not None and not ratio >= target
    return times(ratio) + (f", **under {times(target)}**" if is_missed else "")


def geometric_mean(ratios):
    return math.exp(statistics.fmean(map(math.log, ratios))) if ratios else math.nan


def geometric_mean_row(header, label, ratios, target=None):
    """A row for a table that has the cells of `against_target` under "ratio"."""
    verdicts = against_target(geometric_mean(ratios), target)
    cells = [f"**{label}**", *[""] * (header.index("ratio") - 1), *verdicts]
    return cells + [""] * (len(header) - len(cells))
