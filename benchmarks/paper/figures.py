"""The ten figures, with the rates of the first seed and the races of all seeds."""

import itertools

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import pykacz

from .experiments import RTOL, Race

STYLES = {
    "grk": {"color": "#0072b2", "linestyle": "-"},
    "grmk": {"color": "#e69f00", "linestyle": "--"},
    "gdbk": {"color": "#009e73", "linestyle": "-"},
    "gmbk": {"color": "#cc3311", "linestyle": "--"},
}
COLOURS_IN_A_FILE = 256


def draw_all(trials, folder):
    for number, group in itertools.groupby(trials, lambda case: case.figure):
        figure = Figure(figsize=(8, 3), dpi=100, layout="constrained")
        panels, cases = figure.subplots(1, 2), list(group)
        if isinstance(cases[0], Race):
            _draw_race(figure, panels, cases[0], trials[cases[0]])
        else:
            for ax, case in zip(panels, cases, strict=True):
                _draw_rates(ax, case, trials[case][0])
        for ax in panels:
            ax.grid(alpha=0.3)
        _save(figure, folder / f"figure-{number:02}.png")


def _draw_rates(ax, case, trial):
    shows_factors = case.figure == 1
    count = min(map(len, trial.rates.values()))
    steps = np.arange(1, count + 1)
    for method, rates in trial.rates.items():
        y = 1 - rates[:count] if shows_factors else rates[:count]
        ax.plot(steps, y, label=f"{method.upper()} rate", **STYLES[method])
    if shows_factors:
        for method, factors in trial.factors.items():
            style = {"color": STYLES[method]["color"], "linewidth": 0.8}
            ax.plot(steps, 1 - factors[:count], label=f"{method.upper()} factor", **style)
        # All four are so near 1 that only their distances from it can be told apart.
        ax.set(yscale="log", ylabel="1 − rate or factor")
        ax.margins(y=0.15)
    else:
        ax.set_ylabel("rate ρ")
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("iteration")
    ax.set_title(case.name, fontsize="medium")
    ax.legend(fontsize="small", ncols=1 + shows_factors)


def _draw_race(figure, panels, race, trials):
    pooled = {}
    for method in trials[0]:
        own = [trial[method].runs for trial in trials]
        results, seeds = (
            sum((runs.results for runs in own), ()),
            sum((runs.seeds for runs in own), ()),
        )
        pooled[race.matrix, method.upper()] = pykacz.Runs(results, seeds)
    quantity = "error" if race.measure == "RES" else "residual"
    for ax, against in zip(panels, ("iteration", "time"), strict=True):
        ax.set_prop_cycle(color=[style["color"] for style in STYLES.values()])
        pykacz.plot.convergence(
            pykacz.Comparison(pooled), against, ax, quantity=quantity, relative=True
        )
        ax.set(ylabel=f"√{race.measure}", ylim=(RTOL / 2, 2))
        ax.locator_params(axis="x", nbins=5)
    panels[1].get_legend().remove()
    figure.suptitle(race.matrix, fontsize="medium")


def _save(figure, path):
    """With a palette, which makes the file much smaller."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(COLOURS_IN_A_FILE, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
