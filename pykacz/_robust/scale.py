"""Estimates the size of the noise from residuals that include outliers."""

import math

import numpy as np
from scipy import special

from .._support import Array
from .._support.scaling import column_norms

# For Gaussian noise, the median of |r| is this many standard deviations.
_MEDIAN_IN_DEVIATIONS = 0.6745
# Huber's threshold, in standard deviations. With this usual value, his estimate is 95% as efficient
# as least squares on Gaussian noise.
_THRESHOLD_IN_DEVIATIONS = 1.345


def huber_threshold(r: Array) -> float:
    """Return δ: 1.345 standard deviations of the noise, as estimated from the median of |r|."""
    return (
        _THRESHOLD_IN_DEVIATIONS / _MEDIAN_IN_DEVIATIONS * float(np.median(np.abs(r)))
        if len(r)
        else 0.0
    )


def huber_weights(r: Array, threshold: float) -> Array:
    """Return min(1, threshold/|r|) for each row. These weights clip r to the threshold."""
    sizes = np.abs(r)
    return np.divide(threshold, sizes, out=np.ones(len(r)), where=sizes > threshold)


def robust_noise(loss: str, r: Array, freedom: float) -> float:
    """Return the σ to use in the least-squares formula for the standard errors of a robust fit.

    `r` has the weighted residuals of the rows with a nonzero weight, and `freedom` is their degrees
    of freedom. The formulas are asymptotic, so they need many rows. Complex residuals give NaN.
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
    """Return 1/(2f), where f is the density of the noise at its median.

    1/f is known as the sparsity, and is estimated from two quantiles around the median. The fit
    passes exactly through one row for each unknown. Those smallest residuals say nothing about the
    noise, and are left out.
    """
    rest = r[np.argsort(np.abs(r))[round(unknowns) :]]
    if len(rest) < 2:
        return math.nan
    # Hall and Sheather's width for a 95% interval.
    width = min((0.75 / math.pi * special.ndtri(0.975) ** 2 / len(rest)) ** (1 / 3), 0.5)
    low, high = np.quantile(rest, [0.5 - width, 0.5 + width])
    return float(high - low) / (4 * width)
