"""The route that gets all strengths from one dense factorisation.

Each factorisation here finds directions in which the problem separates. If x is the sum of y times
each direction, then each y minimises (σy − β)² + s²λ²y² on its own, and y = σβ/(σ² + s²λ²). Here σ
comes from A, λ from the penalty, β from b, and s is the strength.

The quickest factorisation is an eigendecomposition of AᴴA. If that would lose too many digits, A is
reduced to a triangle R by QR, and the SVD of R is taken. A penalty takes the generalised SVD.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._model.products import adjoint_times, safe_norms, triangle, triangle_bytes, wide_dtype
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

# tests/judging/test_damping_path.py covers these constants. The `judging` benchmark runs only the
# eigendecomposition.

# An SVD cannot be interrupted. So for a k×n triangle, k²n must be at most this, which takes about a
# second. A larger limit would delay Ctrl-C and `max_time`. A smaller one would send more problems
# to the iterative routes, whose scores are estimates.
_MOST_SVD_WORK = 1200**3
# At most this many arrays of the triangle's size exist at once. A smaller count could overrun
# `max_memory`, and a larger one would refuse problems that fit.
_COPIES_OF_THE_TRIANGLE = 12
# AᴴA is used if its condition number with the weakest damping is below this, which leaves x seven
# digits. A larger limit would lose digits, and a smaller one would take the slower SVD more often.
_MOST_GRAM_CONDITION = 1e9
# If the column norms differ by more than this factor, the columns are scaled first, which takes the
# slower generalised SVD. With a larger limit, rounding could hide the short columns.
_MOST_COLUMN_NORM_RATIO = 1e5
# The default strengths span at most this factor. A wider span would make them coarser, and a
# narrower one could miss the best strength.
_WIDEST_SPAN = 1e14
# A λ counts as 0 if it is at most this many times its rounding error. With a smaller margin, a
# direction that the penalty leaves free could seem penalised, and its huge σ/λ would set the
# default strengths. With a larger one, a weakly penalised direction would go undamped.
_PENALTY_ROUNDING_MARGIN = 100


class _Separated(NamedTuple):
    """The problem in its separated form, with an entry of σ, λ and σβ for each direction."""

    directions: Array  # a column for each y
    sigma: Array
    lam: Array
    pull: Array  # σβ
    method: str


def suits(data: Problem, penalty: Problem | None) -> bool:
    """Whether a dense factorisation is affordable, in time and in memory."""
    matrix, side = data.matrix, data.n if penalty else min(data.m, data.n)
    memory = _COPIES_OF_THE_TRIANGLE * wide_dtype(matrix).itemsize * side * data.n + triangle_bytes(
        matrix
    )
    memory += triangle_bytes(penalty.matrix) if penalty else 0
    # Listing an operator's entries costs n products. That is cheaper than a solve for each
    # strength, but not than the one Krylov run that serves if there is no penalty.
    may_list = matrix.is_stored or penalty is not None
    return may_list and side * side * data.n <= _MOST_SVD_WORK and data.settings.allows(memory)


def factored_path(
    data: Problem, penalty: Problem | None, b: Array, strengths: Array | None, deadline: Deadline
) -> Solutions:
    """The solutions for these strengths, or for the default ones.

    b, the strengths and x are all in the units of the problems' own, scaled matrices.
    """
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
        # At strength 0 there is no penalty, and `solve` gives the minimum-norm solution.
        null_space, free = orthonormal(directions[:, sigma == 0], deadline), strengths == 0
        x[:, free] -= null_space @ (null_space.conj().T @ x[:, free])
    return Solutions(strengths, x, unknowns, np.ones(len(strengths), bool), method)


def _by_gram(data: Problem, b: Array, weakest: float, deadline: Deadline) -> _Separated | None:
    """Separate by the eigenvectors of AᴴA.

    Returns None if A is wide, in single precision or too ill-conditioned, or if AᴴA does not fit.
    """
    if data.m < data.n or not data.is_double or not data.settings.allows(gram_cost(data).memory):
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
    """Separate by the SVD or the generalised SVD of R, where A = QR and c = Qᴴb."""
    n, cutoff, reduced = data.n, rounding_cutoff(data), triangle(data.matrix, deadline, b)
    R, c = reduced[:n, :n], reduced[:n, n]
    norms = safe_norms(R)
    if penalty:
        return _generalised(R, c, triangle(penalty.matrix, deadline), cutoff, deadline)
    is_uneven = norms.max() > _MOST_COLUMN_NORM_RATIO * norms.min(initial=math.inf, where=norms > 0)
    if (
        is_uneven
        and n**3 <= _MOST_SVD_WORK
        and data.settings.allows(_COPIES_OF_THE_TRIANGLE * R.itemsize * n * n)
    ):
        return _generalised(R, c, np.eye(n), cutoff, deadline)
    U, sigma, V = svd(R, deadline)
    # As in `solve`, a direction counts as null if it is lost in rounding on unit columns.
    sigma[
        sigma
        <= cutoff * np.maximum(safe_norms(V * norms[:, None]), sigma[0] / _MOST_COLUMN_NORM_RATIO)
    ] = 0
    sigma[sigma <= 8 * np.finfo(float).eps * sigma[0]] = 0
    pull = sigma * stepwise.product(U, c, deadline, adjoint=True)
    return _Separated(V, sigma, np.ones(len(sigma)), pull, "svd")


def _generalised(R: Array, c: Array, L: Array, cutoff: float, deadline: Deadline) -> _Separated:
    """Separate by the generalised SVD of R and L.

    L is scaled to about the size of R, and Q is an orthonormal basis of the columns of [R; L]. The
    top and the bottom of Q have the same right singular vectors W. Their singular values are σ and
    λ, with σ² + λ² = 1.
    """
    norms, of_penalty = safe_norms(R), safe_norms(L)
    ratios = (norms / of_penalty)[(norms > 0) & (of_penalty > 0)]
    balance = math.sqrt(ratios.min()) * math.sqrt(ratios.max()) if len(ratios) else 1.0
    stacked = np.vstack([R, balance * L])
    scales = inverse_or_zero(safe_norms(stacked))
    Q, values, V = svd(stacked * scales, deadline, full=len(stacked) < len(scales))
    rank = np.count_nonzero(values > cutoff * values.max(initial=0))
    top, bottom = Q[: len(R), :rank], Q[len(R) :, :rank]
    _, sigma, W = svd(top, deadline, full=True)
    # Where σ is near 1 the top cannot tell the directions apart, but the bottom can.
    near = np.count_nonzero(sigma > math.sqrt(0.5))
    turn = svd(stepwise.product(bottom, W[:, :near], deadline), deadline, full=True)[2]
    W[:, :near] = stepwise.product(W[:, :near], turn, deadline)
    images = stepwise.product(top, W, deadline)
    sigma, lam = safe_norms(images), safe_norms(stepwise.product(bottom, W, deadline))
    on_unit_columns = stepwise.product(V[:, :rank] / values[:rank], W, deadline)
    directions = on_unit_columns * scales[:, None]
    # A σ or a λ counts as 0 if rounding errors can explain it.
    rounding = 8 * np.finfo(float).eps * safe_norms(on_unit_columns)
    sigma[sigma <= np.maximum(rounding, cutoff * safe_norms(directions * norms[:, None]))] = 0
    rounding = np.maximum(rounding, cutoff * safe_norms(directions * balance * of_penalty[:, None]))
    lam[(lam <= _PENALTY_ROUNDING_MARGIN * rounding) & (sigma > 0)] = 0
    if rank < len(scales):  # keep the common null space of R and L out of x
        unseen = V[:, rank:] * np.where(scales > 0, scales, 1)[:, None]
        unseen = orthonormal(unseen, deadline)
        directions -= unseen @ (unseen.conj().T @ directions)
    pull = stepwise.product(images, c, deadline, adjoint=True) * (sigma > 0)
    return _Separated(directions, sigma, lam / balance, pull, "gsvd")
