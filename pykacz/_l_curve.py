"""The L-curve of a damping path. Users reach it as `pykacz.plot.l_curve`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ._path_result import DampingPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def l_curve(path: DampingPath, ax: Axes | None = None) -> Axes:
    """Plot the norm of the penalty against that of the residual, and mark the best strength.

    Parameters
    ----------
    path : DampingPath
        What `pykacz.damping_path` returns. Strengths whose solves did not converge are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(path, DampingPath):
        raise TypeError(f"path must be what damping_path returns, not {type(path).__name__}")
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError("plots need Matplotlib: `pip install matplotlib`") from None
        ax = pyplot.subplots(layout="constrained")[1]
    elif not hasattr(ax, "set_yscale"):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    order = np.argsort(path.strengths)
    order, best = order[path.converged[order]], [path.best_index]
    across, up = path.residual_norms, path.penalty_norms
    (line,) = ax.plot(across[order], up[order], marker=".")
    label = f"best strength {path.best_strength:.3g}"
    ax.plot(across[best], up[best], "o", color=line.get_color(), ms=11, mfc="none", label=label)
    for norms, set_scale in (across, ax.set_xscale), (up, ax.set_yscale):
        if (norms[order] > 0).any():  # zeros have no logarithm
            set_scale("log")
    ax.set_xlabel(r"residual $\|b - Ax\|$")
    ax.set_ylabel(r"penalty $\|Lx\|$")
    ax.grid(True, alpha=0.3)
    ax.legend(loc="lower left")
    return ax
