"""The pseudoinverse step for any block: dependent, inconsistent, ill-conditioned or huge."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from ..._kernels.stored import Stored
from ..._problem.deadline import Deadline
from ..._problem.factors import stepwise
from ..._support import Array
from .nonempty_rows import NonemptyRows

# A block with more work than this is solved iteratively, which is less accurate but may be much
# quicker. The work is the block's size times its shorter side. The limit also keeps the one stage
# of `SingularValues` that cannot be interrupted short.
_MOST_DIRECT_WORK = 5e8
_COPIES_IN_A_DIRECT_SOLVE = 8
_ITERATIONS_PER_RANK = 20
_WEAK = 1e-3


def project_onto_block(
    rows: NonemptyRows, block: Array, x: Array, b: Array, memory: float, deadline: Deadline
) -> None:
    """x += A[block]⁺·(b − Ax)[block], within `memory` bytes. With damping, b changes too.

    If the deadline passes first, nothing has changed.
    """
    indptr, count, wide = rows.stored.indptr, len(block), np.promote_types(x.dtype, float)
    entries = count * rows.n if indptr is None else int((indptr[block + 1] - indptr[block]).sum())
    width = min(rows.n, entries) + (count if rows.damp else 0)
    size = count * width
    work = size * min(count, width)
    if work <= _MOST_DIRECT_WORK and _COPIES_IN_A_DIRECT_SOLVE * size * wide.itemsize <= memory:
        columns, part = _dense_part(rows, block, wide)
        r = b[block] - stepwise.product(part, x[columns], deadline)
        step = _direct(part, r, rows, block, _norm(x[columns]), deadline)
    else:
        columns = slice(None)
        copy_fits = 2 * entries * (wide.itemsize + 8) <= memory
        step = _iterative(rows, block, x, b, copy_fits, deadline)
    if rows.damp:
        b[block] -= rows.damp * step[-count:]
        step = step[:-count]
    x[columns] += step


def _dense_part(rows: NonemptyRows, block: Array, dtype: np.dtype) -> tuple[Any, Array]:
    """The columns that the block touches, and the block on them."""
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
def _direct(
    part: Array, r: Array, rows: NonemptyRows, block: Array, x_norm: float, deadline: Deadline
) -> Array:
    if not np.isfinite(r).all():
        return np.full(part.shape[1] + (len(block) if rows.damp else 0), np.nan)
    if rows.damp:
        part = np.hstack([part, rows.damp * np.eye(len(block))])
    epsilon = np.finfo(rows.stored.data.dtype).eps
    cutoff = epsilon * max(8, max(part.shape) ** 0.5)
    # Rows of unit length keep a short row from being cut off as rounding. They would change the
    # answer only if dependent rows disagree, and then the plain pseudoinverse decides.
    scales = rows.weights[block] ** -0.5
    values, along, combination = _expand(part, r, scales, cutoff, deadline)
    noise = 4 * epsilon * x_norm
    if len(values) < len(block):
        fit = stepwise.product(part, combination(along / values), deadline)
        misfit = _norm(scales * (r - fit))
        if misfit > 1e-9 * _norm(scales * r) + noise * len(block) ** 0.5:
            del combination  # it holds several copies of the block
            values, along, combination = _expand(part, r, np.ones(len(r)), cutoff, deadline)
            return combination(along / values)
    # A weak direction would magnify the rounding errors of r, so it must stand out from them.
    along[(np.abs(along) < noise) & (values <= _WEAK * values[0])] = 0
    return combination(along / values)


def _expand(
    part: Array, r: Array, scales: Array, cutoff: float, deadline: Deadline
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """With the rows scaled: the singular values above the cutoff, Uᴴr for them, and c ↦ Vc."""
    deadline.check()
    order: Any = "F" if part.shape[0] >= part.shape[1] else "C"  # which spares a copy
    svd = stepwise.SingularValues(np.multiply(part, scales[:, None], order=order), deadline)
    rank = np.count_nonzero(svd.values > cutoff * svd.values[0])
    return svd.values[:rank], svd.coordinates(scales * r)[:rank], svd.combination


def _iterative(
    rows: NonemptyRows, block: Array, x: Array, b: Array, copy_fits: bool, deadline: Deadline
) -> Array:
    """LSQR on a copy of the block's rows, or else by passes over A with the other rows masked."""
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
    size = np.abs(r).max()  # LSQR's own tests are not free of scale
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
