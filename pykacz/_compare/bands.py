"""The median and the quartiles of several convergence curves."""

from collections.abc import Sequence

import numpy as np

from .._support import Array

_POINTS = 400


def band(curves: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The abscissae, and rows with the lower quartile, the median and the upper quartile.

    Each curve is a pair (x, y), and is interpolated on a logarithmic scale. One that has ended
    keeps its last value, and the band ends when half of the curves have.
    """
    ends = np.sort([x[-1] for x, _ in curves])
    end = ends[len(ends) // 2]
    grid = np.unique(np.concatenate([x[x <= end] for x, _ in curves]))
    if len(grid) > _POINTS:
        grid = grid[np.linspace(0, len(grid) - 1, _POINTS).round().astype(int)]
    tiny = np.finfo(float).tiny
    logs = [np.interp(grid, x, np.log(np.maximum(y, tiny))) for x, y in curves]
    quartiles = np.exp(np.quantile(logs, [0.25, 0.5, 0.75], axis=0))
    least = min((y[y > 0].min() for _, y in curves if (y > 0).any()), default=np.inf)
    return grid, np.where(quartiles < 0.999 * least, 0, quartiles)  # an exact 0 stays one
