"""The median and the quartiles of several convergence curves."""

from collections.abc import Sequence

import numpy as np

from .._support import Array

# More points draw a band in finer detail, and make a larger figure.
# tests/compare/test_comparison.py covers the bands.
_MOST_POINTS_IN_A_BAND = 400


def band(curves: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return a grid of x, and three rows: the lower quartile, median and upper quartile of y.

    Each curve is a pair (x, y), and is interpolated in log y. A curve that has ended keeps its last
    value. The band ends when more than half of the curves have ended.
    """
    ends = np.sort([x[-1] for x, _ in curves])
    end = ends[len(ends) // 2]
    grid = np.unique(np.concatenate([x[x <= end] for x, _ in curves]))
    if len(grid) > _MOST_POINTS_IN_A_BAND:
        grid = grid[np.linspace(0, len(grid) - 1, _MOST_POINTS_IN_A_BAND).round().astype(int)]
    tiny = np.finfo(float).tiny
    logs = [np.interp(grid, x, np.log(np.maximum(y, tiny))) for x, y in curves]
    quartiles = np.exp(np.quantile(logs, [0.25, 0.5, 0.75], axis=0))
    # Zeros became `tiny` for the logarithm. So a value below every positive y is turned back to 0.
    least = min((y[y > 0].min() for _, y in curves if (y > 0).any()), default=np.inf)
    return grid, np.where(quartiles < 0.999 * least, 0, quartiles)
