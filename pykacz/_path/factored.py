"""All strengths from one dense factorisation.

Each factorisation here finds directions in which the problem falls apart into single unknowns y:
minimise (σy − β)² + s²λ²y², which gives y = σβ/(σ² + s²λ²).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._model.products import adjoint_times, lengths, triangle, triangle_bytes, wide_dtype
from .._model.svd import svd
from .._problem.deadline import Deadline
from .._problem.factors import stepwise
from .._problem.factors.base import inverse_or_zero
from .._problem.factors.costs import rounding_cutoff
from .._problem.factors.gram import gram_cost, gram_matrix
from .._problem.factors.triangular import orthonormal
from .._problem.problem import Problem
from .._support import Array
from .choice import ABOVE_LARGEST, BELOW_SMALLEST, Solutions, grid

# An SVD cannot be interrupted. For a k×n triangle, k²n is kept below this: about a second.
_MOST_WORK = 1200**3
_COPIES = 12  # of the triangle, at most, that are alive at once
# A Gram matrix serves if its eigenvalues, with the weakest damping, span less than this. Rounding
# then leaves x seven digits.
_MOST_GRAM_CONDITION = 1e9
# Columns whose lengths span more than this are scaled first, which takes the generalised SVD.
_MOST_SPREAD = 1e5
# The default strengths span at most this factor.
_WIDEST_SPAN = 1e14
# A direction that a penalty leaves free must not seem penalised, or it would set the default
# strengths. So its λ counts as 0 up to this many times its rounding error.
_MARGIN = 100


class _Separated(NamedTuple):
    directions: Array  # a column for each y
    sigma: Array
    lam: Array
    pull: Array  # σβ
    method: str


def suits(data: Problem, penalty: Problem | None) -> bool:
    matrix, side = data.matrix, data.n if penalty else min(data.m, data.n)
    memory = _COPIES * wide_dtype(matrix).itemsize * side * data.n + triangle_bytes(matrix)
    memory += triangle_bytes(penalty.matrix) if penalty else 0
    # An operator's entries cost n products. That beats a solve for each strength, but not one run.
    may_list = matrix.is_stored or penalty is not None
    return may_list and side * side * data.n <= _MOST_WORK and data.settings.allows(memory)


def factored_path(
    data: Problem, penalty: Problem | None, b: Array, strengths: Array | None, deadline: Deadline
) -> Solutions:
    """In the units of the problems' matrices."""
    weakest = 0.0 if strengths is None else float(strengths.min())
    parts = None if penalty else _by_gram(data, b, weakest, deadline)
    directions, sigma, lam, pull, method = parts or _by_triangle(data, penalty, b, deadline)
    if strengths is None:
        ratios = (sigma / lam)[(sigma > 0) & (lam > 0)]
        top = ABOVE_LARGEST * ratios.max(initial=0)
        strengths = grid(top, max(BELOW_SMALLEST * ratios.min(initial=top), top / _WIDEST_SPAN))
    sizes = np.hypot(sigma[:, None], lam[:, None] * strengths)
    inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    x = stepwise.product(directions, pull[:, None] * inverse * inverse, deadline)
    unknowns = np.sum((sigma[:, None] * inverse) ** 2, axis=0)
    if method == "gsvd" and not strengths.all() and not sigma.all():
        # Without damping the penalty has no say, and the shortest x is the one that `solve` gives.
        null_space, free = orthonormal(directions[:, sigma == 0], deadline), strengths == 0
        x[:, free] -= null_space @ (null_space.conj().T @ x[:, free])
    return Solutions(strengths, x, unknowns, np.ones(len(strengths), bool), method)


def _by_gram(data: Problem, b: Array, weakest: float, deadline: Deadline) -> _Separated | None:
    if data.m < data.n or data.epsilon > 1e-10 or not data.settings.allows(gram_cost(data).memory):
        return None
    gram = gram_matrix(data, deadline)
    values, V = linalg.eigh(gram, lower=False, overwrite_a=True, check_finite=False, driver="evd")
    if not values[-1] < _MOST_GRAM_CONDITION * (values[0] + weakest**2):
        return None
    pull = stepwise.product(
        V, adjoint_times(data.matrix, b[:, None], deadline)[:, 0], deadline, True
    )
    return _Separated(V, np.sqrt(np.maximum(values, 0)), np.ones(data.n), pull, "eigh")


def _by_triangle(
    data: Problem, penalty: Problem | None, b: Array, deadline: Deadline
) -> _Separated:
    n, cutoff, reduced = data.n, rounding_cutoff(data), triangle(data.matrix, deadline, b)
    R, c = reduced[:n, :n], reduced[:n, n]
    norms = lengths(R)
    if penalty:
        return _generalised(R, c, triangle(penalty.matrix, deadline), cutoff, deadline)
    is_uneven = norms.max() > _MOST_SPREAD * norms.min(initial=math.inf, where=norms > 0)
    if is_uneven and n**3 <= _MOST_WORK and data.settings.allows(_COPIES * R.itemsize * n * n):
        return _generalised(R, c, np.eye(n), cutoff, deadline)
    U, sigma, V = svd(R, deadline)
    # As in `solve`, it is on unit columns that rounding hides a direction.
    sigma[sigma <= cutoff * np.maximum(lengths(V * norms[:, None]), sigma[0] / _MOST_SPREAD)] = 0
    sigma[sigma <= 8 * np.finfo(float).eps * sigma[0]] = 0
    pull = sigma * stepwise.product(U, c, deadline, adjoint=True)
    return _Separated(V, sigma, np.ones(len(sigma)), pull, "svd")


def _generalised(R: Array, c: Array, L: Array, cutoff: float, deadline: Deadline) -> _Separated:
    """The generalised SVD of R and L, from an orthonormal basis Q of the two stacked.

    The two parts of Q have the same right singular vectors W, with singular values σ² + λ² = 1.
    """
    norms, of_penalty = lengths(R), lengths(L)
    ratios = (norms / of_penalty)[(norms > 0) & (of_penalty > 0)]
    balance = math.sqrt(ratios.min()) * math.sqrt(ratios.max()) if len(ratios) else 1.0
    stacked = np.vstack([R, balance * L])
    scales = inverse_or_zero(lengths(stacked))
    Q, values, V = svd(stacked * scales, deadline, full=len(stacked) < len(scales))
    rank = np.count_nonzero(values > cutoff * values.max(initial=0))
    top, bottom = Q[: len(R), :rank], Q[len(R) :, :rank]
    _, sigma, W = svd(top, deadline, full=True)
    # Where σ is near 1 the top cannot tell the directions apart, but the bottom can.
    near = np.count_nonzero(sigma > math.sqrt(0.5))
    turn = svd(stepwise.product(bottom, W[:, :near], deadline), deadline, full=True)[2]
    W[:, :near] = stepwise.product(W[:, :near], turn, deadline)
    images = stepwise.product(top, W, deadline)
    sigma, lam = lengths(images), lengths(stepwise.product(bottom, W, deadline))
    on_unit_columns = stepwise.product(V[:, :rank] / values[:rank], W, deadline)
    directions = on_unit_columns * scales[:, None]
    # A direction counts as null if rounding can explain what the matrix makes of it.
    rounding = 8 * np.finfo(float).eps * lengths(on_unit_columns)
    sigma[sigma <= np.maximum(rounding, cutoff * lengths(directions * norms[:, None]))] = 0
    rounding = np.maximum(rounding, cutoff * lengths(directions * balance * of_penalty[:, None]))
    lam[(lam <= _MARGIN * rounding) & (sigma > 0)] = 0
    if rank < len(scales):  # what neither matrix sees stays out of x
        unseen = V[:, rank:] * np.where(scales > 0, scales, 1)[:, None]
        unseen = orthonormal(unseen, deadline)
        directions -= unseen @ (unseen.conj().T @ directions)
    pull = stepwise.product(images, c, deadline, adjoint=True) * (sigma > 0)
    return _Separated(directions, sigma, lam / balance, pull, "gsvd")
