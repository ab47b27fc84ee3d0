"""Generalised cross-validation, and the strengths that it chooses from by default."""

from typing import NamedTuple

import numpy as np

from .._support import Array

GRID_SIZE = 50
# The default strengths start at this multiple of the largest singular value, where x is nearly 0.
# They end at this share of the smallest, where the damping changes x by a share of 1e-4.
ABOVE_LARGEST, BELOW_SMALLEST = 10.0, 1e-2
# An iterative path knows no smallest singular value. Its default strengths span this factor, but it
# ends once the score has a minimum, with strengths down to the second figure below it.
ITERATIVE_SPAN, _ROOM_BELOW_BEST = 1e8, 8.0
# A weaker damping has to lower the score by this many times what chance would explain.
_SIGNIFICANCE = 2.0


class Solutions(NamedTuple):
    """What a route finds, with an entry or a column for each strength."""

    strengths: Array
    x: Array
    unknowns: Array
    converged: Array
    method: str
    iterations: int = 1


def grid(strongest: float, weakest: float) -> Array:
    """In falling order. A zero matrix has no scale, and gets strengths around 1."""
    if not 0 < weakest < strongest < np.inf:
        strongest, weakest = 1e2, 1e-2
    return np.geomspace(strongest, weakest, GRID_SIZE)


def scores(residual_norms: Array, unknowns: Array, observations: int) -> Array:
    """Infinite where the fit uses up all the rows."""
    freedom = observations - unknowns
    gcv = observations * (residual_norms / freedom) ** 2
    return np.where((freedom > 1e-9 * observations) & ~np.isnan(gcv), gcv, np.inf)


def choose(strengths: Array, residual_norms: Array, unknowns: Array, observations: int) -> int:
    """The place of the least score, unless that is a chance dip beyond a stronger local minimum.

    On a square blur the weakest strengths leave few degrees of freedom. Their score is then mostly
    chance, and now and then it is the least, although x is nothing but amplified noise.
    """
    order = np.argsort(-strengths, kind="stable")
    gcv = scores(residual_norms[order] / (residual_norms.max() or 1), unknowns[order], observations)
    freedom, least = observations - unknowns[order], int(np.argmin(gcv))
    for k in range(1, least):
        if gcv[k] <= gcv[k - 1] and gcv[k] < gcv[k + 1]:
            # The spread of the logarithm of the ratio of two nested estimates of a variance.
            chance = np.sqrt(max(2 / freedom[least] - 2 / freedom[k], 0))
            if gcv[k] <= gcv[least] * np.exp(_SIGNIFICANCE * chance):
                return int(order[k])
    return int(order[least])


def has_passed_minimum(
    strengths: Array, residual_norms: Array, unknowns: Array, observations: int
) -> bool:
    """For falling strengths. The score is level at first, so it must have fallen or be fitting."""
    if len(strengths) < 2:
        return False
    best = choose(strengths, residual_norms, unknowns, observations)
    return bool(strengths[best] >= _ROOM_BELOW_BEST * strengths[-1] and unknowns[-1] >= 1)


def probes(weights: Array | None, m: int, dtype: np.dtype, is_split: bool) -> Array:
    """Rows of random signs, the same every time, on the rows that have a weight.

    For such a z, the mean of zᴴSz is the trace of S. A long vector averages by itself, so it needs
    fewer. With `is_split` a complex entry stands for two real rows.
    """
    rng, count = np.random.default_rng(0), int(np.clip(20_000 // max(m, 1), 1, 12))
    signs = rng.choice([-1.0, 1.0], (count, m)).astype(dtype)
    if is_split:
        signs += 1j * rng.choice([-1.0, 1.0], (count, m))
    return signs if weights is None else signs * (weights > 0)
