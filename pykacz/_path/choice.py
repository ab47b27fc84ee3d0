"""Generalised cross-validation, and the strengths that it chooses from by default."""

from typing import NamedTuple

import numpy as np

from .._support import Array

# tests/judging/test_damping_path.py covers the choices that these constants lead to. No benchmark
# uses the default strengths.

# The number of default strengths. More would locate the best one more finely, and each costs a
# column of x.
GRID_SIZE = 50
# The default strengths start at this multiple of the largest singular value, where x is nearly 0.
# With a factorisation they end at this fraction of the smallest, where damping changes x by 0.01%.
# A wider range would be coarser, and a narrower one could miss the best strength.
ABOVE_LARGEST = 10.0
BELOW_SMALLEST = 1e-2
# The iterative routes do not know the smallest singular value. Their default strengths span this
# factor instead, with the same trade-off.
ITERATIVE_SPAN = 1e8
# Weak strengths converge slowly, so an iterative route stops once it is this factor below the best
# strength so far. A smaller factor could stop at a passing dip of the score.
_LEAST_FACTOR_BELOW_BEST = 8.0
# To beat a local minimum, a weaker strength must lower the score by this many standard deviations.
# A smaller value would more often choose amplified noise, and a larger one would damp too much.
_SIGNIFICANCE = 2.0
# The effective unknowns are estimated from enough random vectors to have this many entries in all,
# but from no more vectors than the second number. More would give a steadier score, and each vector
# costs as much as b does.
_PROBE_ENTRIES = 20_000
_MOST_PROBES = 12


class Solutions(NamedTuple):
    """What a route finds, with an entry or a column for each strength."""

    strengths: Array
    x: Array
    unknowns: Array  # the effective unknowns
    converged: Array
    method: str
    iterations: int = 1


def grid(strongest: float, weakest: float) -> Array:
    """The default strengths between these two, falling by a constant factor.

    A zero matrix has no scale, and gets strengths around 1.
    """
    if not 0 < weakest < strongest < np.inf:
        strongest, weakest = 1e2, 1e-2
    return np.geomspace(strongest, weakest, GRID_SIZE)


def scores(residual_norms: Array, unknowns: Array, observations: int) -> Array:
    """The score of generalised cross-validation for each strength: m·‖r‖² / (m − unknowns)².

    m is `observations`. The score is infinite if the fit leaves no degree of freedom.
    """
    freedom = observations - unknowns
    gcv = observations * (residual_norms / freedom) ** 2
    return np.where((freedom > 1e-9 * observations) & ~np.isnan(gcv), gcv, np.inf)


def choose_strength(
    strengths: Array, residual_norms: Array, unknowns: Array, observations: int
) -> int:
    """The index of the best strength.

    That is the one with the least score, unless a stronger one has a local minimum that is higher
    only by chance. The exception is for problems such as a square blur, where the weakest strengths
    leave few degrees of freedom. Their scores are mostly chance, and now and then one is the least,
    although its x is nothing but amplified noise.
    """
    order = np.argsort(-strengths, kind="stable")
    gcv = scores(residual_norms[order] / (residual_norms.max() or 1), unknowns[order], observations)
    freedom, least = observations - unknowns[order], int(np.argmin(gcv))
    for k in range(1, least):
        if gcv[k] <= gcv[k - 1] and gcv[k] < gcv[k + 1]:
            # Each score is like an estimate of the noise's variance. This is the standard deviation
            # of the logarithm of the ratio of two such nested estimates.
            chance = np.sqrt(max(2 / freedom[least] - 2 / freedom[k], 0))
            if gcv[k] <= gcv[least] * np.exp(_SIGNIFICANCE * chance):
                return int(order[k])
    return int(order[least])


def has_passed_minimum(
    strengths: Array, residual_norms: Array, unknowns: Array, observations: int
) -> bool:
    """Whether these falling strengths reach far enough below the best one to stop.

    Under the strongest damping x is nearly 0 and the score is level, so a minimum there means
    nothing. Hence the weakest strength must also have at least one effective unknown.
    """
    if len(strengths) < 2:
        return False
    best = choose_strength(strengths, residual_norms, unknowns, observations)
    return bool(strengths[best] >= _LEAST_FACTOR_BELOW_BEST * strengths[-1] and unknowns[-1] >= 1)


def probes(weights: Array | None, m: int, dtype: np.dtype, is_split: bool) -> Array:
    """Vectors z of random signs, as the rows of an array, for estimating the effective unknowns.

    The mean of zᴴSz is the trace of S (Hutchinson's estimator). A long z averages over many entries
    by itself, so a large m needs fewer vectors. The signs are the same in every call, and are 0 on
    rows of weight 0. With `is_split`, a complex entry stands for two real rows, and gets two signs.
    """
    rng, count = (
        np.random.default_rng(0),
        int(np.clip(_PROBE_ENTRIES // max(m, 1), 1, _MOST_PROBES)),
    )
    signs = rng.choice([-1.0, 1.0], (count, m)).astype(dtype)
    if is_split:
        signs += 1j * rng.choice([-1.0, 1.0], (count, m))
    return signs if weights is None else signs * (weights > 0)
