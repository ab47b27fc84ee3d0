"""The size of the noise, from residuals among which there are outliers."""

import math

import numpy as np
from scipy import special

from .._support import Array
from .._support.scaling import column_norms

# The median of |r| is this many standard deviations of Gaussian noise. With the threshold at the
# second figure, Huber's estimate is 95% as efficient as least squares on such noise.
_MEDIAN_DEVIATION, _THRESHOLD = 0.6745, 1.345


def huber_threshold(r: Array) -> float:
    return _THRESHOLD / _MEDIAN_DEVIATION * float(np.median(np.abs(r))) if len(r) else 0.0


def huber_weights(r: Array, threshold: float) -> Array:
    sizes = np.abs(r)
    return np.divide(threshold, sizes, out=np.ones(len(r)), where=sizes > threshold)


def robust_noise(loss: str, r: Array, freedom: float) -> float:
    """The noise that would scatter a least-squares fit as much as this robust one scatters.

    `r` has the weighted residuals of the rows that count. The formulas hold for many rows, and
    for real residuals. Complex ones give NaN.
    """
    if not (count := len(r)) or r.dtype.kind == "c":
        return math.nan
    if loss == "absolute":
        return _half_sparsity(r, count - freedom)
    threshold = huber_threshold(r)
    inside = np.count_nonzero(np.abs(r) <= threshold) / count
    # Huber's correction for a small sample.
    correction = 1 + (1 - freedom / count) * (1 - inside) / inside
    clipped = r * huber_weights(r, threshold) / (threshold or 1)
    return correction * threshold * column_norms(clipped[:, None])[0] / freedom**0.5 / inside


def _half_sparsity(r: Array, unknowns: float) -> float:
    """1/(2f), where f is the density of the noise at its median, from two quantiles around that.

    The fit passes through a row for each unknown, so those residuals say nothing of the noise.
    """
    rest = r[np.argsort(np.abs(r))[round(unknowns) :]]
    if len(rest) < 2:
        return math.nan
    # Hall and Sheather's width for a 95% interval.
    width = min((0.75 / math.pi * special.ndtri(0.975) ** 2 / len(rest)) ** (1 / 3), 0.5)
    low, high = np.quantile(rest, [0.5 - width, 0.5 + width])
    return float(high - low) / (4 * width)
