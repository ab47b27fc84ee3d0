"""The projection onto any block of rows: dependent, inconsistent, ill-conditioned or huge.

The compiled kernel solves most blocks itself, and hands the others to `project_onto_block`. The
fallback hands over every block. A block of moderate size is solved by an SVD, and a larger one by
LSQR.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from ..._kernels.stored import Stored
from ..._problem.deadline import Deadline
from ..._problem.factors import stepwise
from ..._support import Array
from .nonempty_rows import NonemptyRows

# The work of an SVD is the block's number of entries times its shorter side. A block with more work
# than this is solved by LSQR, which is less accurate but may be much quicker. A larger limit would
# also lengthen the one part of `SingularValues` that cannot be interrupted.
# tests/engines/greedy/test_blocks.py covers the accuracy and the time limit.
_MOST_DIRECT_WORK = 5e8
# No test or benchmark is aimed at the values of the next three constants.
# The SVD is taken only if this many dense copies of the block fit in memory. A smaller count could
# overrun `max_memory`, and a larger one would turn to LSQR sooner than it has to.
_COPIES_IN_A_DIRECT_SOLVE = 8
# LSQR stops after 100 iterations, plus this many times the block's shorter side. Fewer would leave
# an ill-conditioned block unsolved, and more would spend longer on a hopeless one.
_ITERATIONS_PER_RANK = 20
# A singular value is *weak* if it is at most this fraction of the largest. Along a weak direction,
# the step ignores a residual that is as small as rounding errors. A smaller ratio would magnify
# more of those errors, and a larger one would ignore more of the true residual.
_WEAK_SINGULAR_VALUE_RATIO = 1e-3


def project_onto_block(
    rows: NonemptyRows, block: Array, x: Array, b: Array, memory: float, deadline: Deadline
) -> None:
    """x += A[block]⁺·(b − Ax)[block], within `memory` bytes.

    With damping the rows are those of [A, damp·I], and the step on the extra unknowns is taken from
    b. If the deadline passes, this raises `OutOfTime` and leaves x and b unchanged.
    """
    indptr, count, wide = rows.stored.indptr, len(block), np.promote_types(x.dtype, float)
    entries = count * rows.n if indptr is None else int((indptr[block + 1] - indptr[block]).sum())
    width = min(rows.n, entries) + (count if rows.damp else 0)
    size = count * width
    work = size * min(count, width)
    if work <= _MOST_DIRECT_WORK and _COPIES_IN_A_DIRECT_SOLVE * size * wide.itemsize <= memory:
        columns, part = _dense_part(rows, block, wide)
        r = b[block] - stepwise.product(part, x[columns], deadline)
        step = _step_by_svd(part, r, rows, block, _norm(x[columns]), deadline)
    else:
        columns = slice(None)
        copy_fits = 2 * entries * (wide.itemsize + 8) <= memory
        step = _step_by_lsqr(rows, block, x, b, copy_fits, deadline)
    if rows.damp:
        b[block] -= rows.damp * step[-count:]
        step = step[:-count]
    x[columns] += step


def _dense_part(rows: NonemptyRows, block: Array, dtype: np.dtype) -> tuple[Any, Array]:
    """The columns that the block touches, and a dense copy of the block on those columns."""
    data, indices, _, _ = rows.stored
    if indices is None:
        return slice(None), data[block].astype(dtype, copy=False)
    entries, owners = rows.stored.entries_of(block)
    columns, places = np.unique(indices[entries], return_inverse=True)
    part = np.zeros((len(block), len(columns)), dtype)
    part[owners, places] = data[entries]
    return columns, part


def _norm(vector: Array) -> float:
    return float(linalg.norm(vector, check_finite=False))


@np.errstate(all="ignore")
def _step_by_svd(
    part: Array, r: Array, rows: NonemptyRows, block: Array, x_norm: float, deadline: Deadline
) -> Array:
    """part⁺·r. With damping, the step on the extra unknowns follows that on x."""
    if not np.isfinite(r).all():
        return np.full(part.shape[1] + (len(block) if rows.damp else 0), np.nan)
    if rows.damp:
        part = np.hstack([part, rows.damp * np.eye(len(block))])
    epsilon = np.finfo(rows.stored.data.dtype).eps
    cutoff = epsilon * max(8, max(part.shape) ** 0.5)
    # The rows are scaled to norm 1, so that the cutoff does not take a short row for rounding.
    # Scaling changes the answer only if dependent rows contradict each other. That shows as a
    # misfit below, and the SVD is then repeated without scaling.
    scales = rows.weights[block] ** -0.5
    values, coordinates, combination = _truncated_svd(part, r, scales, cutoff, deadline)
    noise = 4 * epsilon * x_norm
    if len(values) < len(block):
        fit = stepwise.product(part, combination(coordinates / values), deadline)
        misfit = _norm(scales * (r - fit))
        if misfit > 1e-9 * _norm(scales * r) + noise * len(block) ** 0.5:
            del combination  # it holds several copies of the block
            values, coordinates, combination = _truncated_svd(
                part, r, np.ones(len(r)), cutoff, deadline
            )
            return combination(coordinates / values)
    # Dividing by a weak singular value would magnify the rounding errors of r.
    coordinates[
        (np.abs(coordinates) < noise) & (values <= _WEAK_SINGULAR_VALUE_RATIO * values[0])
    ] = 0
    return combination(coordinates / values)


def _truncated_svd(
    part: Array, r: Array, scales: Array, cutoff: float, deadline: Deadline
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The SVD UΣVᴴ of `part` with its rows scaled, without the values below cutoff·σ₁.

    Returns the singular values, Uᴴ·(scales·r), and the function c ↦ Vc.
    """
    deadline.check()
    order: Any = "F" if part.shape[0] >= part.shape[1] else "C"  # which spares a copy
    svd = stepwise.SingularValues(np.multiply(part, scales[:, None], order=order), deadline)
    rank = np.count_nonzero(svd.values > cutoff * svd.values[0])
    return svd.values[:rank], svd.coordinates(scales * r)[:rank], svd.combination


def _step_by_lsqr(
    rows: NonemptyRows, block: Array, x: Array, b: Array, copy_fits: bool, deadline: Deadline
) -> Array:
    """The same step as `_step_by_svd`, by LSQR.

    It works on a copy of the block's rows if that fits. Otherwise each product is a pass over all
    of A, of which only the block's rows are used.
    """
    from scipy.sparse.linalg import LinearOperator, lsqr

    count, n, damp, kernel = len(block), rows.n, rows.damp, rows.kernel
    places: Any = block
    if copy_fits:
        part = rows.stored.as_array()[block]
        stored = (
            Stored.from_csr(part) if rows.stored.is_sparse else Stored(part, None, None, part.shape)
        )
        kernel, places = rows.backend.Matrix(*stored, 1), slice(None)
    zeros = np.zeros(count if copy_fits else rows.m, x.dtype)

    def product(v: Array) -> Array:
        deadline.check()
        negated = np.empty_like(zeros)
        kernel.residual(np.ascontiguousarray(v[:n], x.dtype), zeros, negated)
        return damp * v[n:] - negated[places] if len(v) > n else -negated[places]

    def adjoint(u: Array) -> Array:
        spread, total = zeros.copy(), np.empty_like(x)
        spread[places] = u
        kernel.adjoint(spread, total)
        return np.concatenate([total, damp * u]) if damp else total

    r = b[block] - product(x)
    size = np.abs(r).max()  # LSQR's stopping tests depend on the scale, so r is normalised
    shape = (count, n + (count if damp else 0))
    if not 0 < size < np.inf:
        return np.full(shape[1], size, x.dtype)
    scale = rows.weights[block].max() ** -0.5
    unit = LinearOperator(
        shape, lambda v: scale * product(v), lambda u: scale * adjoint(u), dtype=x.dtype
    )
    tolerance, limit = 10 * np.finfo(x.dtype).eps, 100 + _ITERATIONS_PER_RANK * min(shape)
    step = lsqr(unit, r / size, atol=tolerance, btol=tolerance, conlim=0, iter_lim=limit)[0]
    return step * (size * scale)
