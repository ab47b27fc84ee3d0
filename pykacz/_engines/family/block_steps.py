"""The steps of a composed method that use several rows, and the caller's own step.

A block step is g = Bᴴη for the block's rows B, and η is called its *coefficients*. Most runs need
only g. Damping and coordinate descent need η too, since they add it up in a vector y.
"""

import functools

import numpy as np
from scipy import linalg

from ..._input.arrays import converted, require_finite, returned_like_x
from ..._kernels.interface.family import Blocks
from ..._problem.deadline import Deadline
from ..._problem.system import System
from ..._support import Array
from ..._support.scaling import shifted
from ..greedy.engine import average_step
from ..greedy.hard_blocks import project_onto_block
from ..greedy.nonempty_rows import AllRows
from .parts import CustomStep, Parts

# The coefficients of a block with more rows than this are found by conjugate gradients, and not by
# an eigendecomposition. The decomposition is more accurate but cannot be interrupted, so a larger
# limit would delay Ctrl-C and `max_time`. No benchmark shows it.
_MOST_ROWS_TO_DECOMPOSE = 300


def blocks_of(
    system: System, parts: Parts, x: Array, r: Array, needs_coefficients: bool
) -> Blocks | None:
    """The kernel's description of the method's block step, or None for a single-row method."""
    if not parts.update.is_block:
        return None
    problem, deadline = system.problem, system.deadline
    start, wanted = np.zeros(problem.n, problem.dtype), np.zeros(problem.m, problem.dtype)
    if parts.custom_step:
        call = functools.partial(_call_step, parts.custom_step, system, x, r, start)
        return Blocks(None, start, wanted, None, call)
    rows, coefficients = problem.shared(AllRows), np.zeros_like(wanted)
    partition = parts.partition or (None, None)
    if parts.update.averages:
        step = average_step(parts.update, rows, problem)
        return Blocks(step, start, wanted, coefficients, None, *partition)
    memory = problem.settings.max_memory
    hard_block = functools.partial(
        project_onto_block, rows, x=start, b=wanted, memory=memory, deadline=deadline
    )
    if needs_coefficients:
        hard_block = functools.partial(_find_coefficients, rows, wanted, coefficients, deadline)
    step = problem.backend.BlockStep(rows.kernel, memory, hard_block, deadline.check)
    found = coefficients if needs_coefficients else None
    return Blocks(step, start, wanted, found, None, *partition)


def _find_coefficients(
    rows: AllRows, r: Array, coefficients: Array, deadline: Deadline, block: Array
) -> None:
    """Set coefficients[block] to the η that solves (BBᴴ + damp²I)η = r[block].

    B is the block's rows, which may depend on one another. They are scaled to norm 1 for the solve.
    """
    scales = rows.weights[block] ** -0.5
    part = rows.stored.as_array()[block].astype(np.promote_types(r.dtype, float))
    adjoint, gap = part.conj().T, scales * r[block]
    if not np.isfinite(gap).all():
        coefficients[block] = np.nan
        return
    cutoff = 10 * len(block) * np.finfo(float).eps
    if len(block) <= _MOST_ROWS_TO_DECOMPOSE:
        gram = part @ adjoint
        gram = gram.toarray() if rows.stored.is_sparse else gram
        gram = (gram + rows.damp**2 * np.eye(len(block))) * np.outer(scales, scales)
        cutoff = max(cutoff, (100 * np.finfo(r.dtype).eps) ** 2)
        coefficients[block] = scales * (linalg.pinvh(gram, rtol=cutoff) @ gap)
        return
    # Conjugate gradients. `gap` is their residual.
    solution, direction = np.zeros_like(gap), gap.copy()
    first_gap2 = gap2 = np.vdot(gap, gap).real
    for _ in range(2 * len(block)):
        deadline.check()
        spread = scales * direction
        image = scales * (part @ (adjoint @ spread) + rows.damp**2 * spread)
        curvature = np.vdot(direction, image).real
        is_flat = not curvature > cutoff * np.vdot(direction, direction).real
        if is_flat or gap2 <= (1e3 * np.finfo(r.dtype).eps) ** 2 * first_gap2:
            break
        solution += gap2 / curvature * direction
        gap -= gap2 / curvature * image
        previous_gap2, gap2 = gap2, np.vdot(gap, gap).real
        direction = gap + gap2 / previous_gap2 * direction
    coefficients[block] = scales * solution


def _call_step(
    step: CustomStep, system: System, x: Array, r: Array, move: Array, rows: Array
) -> None:
    """Call the caller's `update(x, rows, r)`, check what it returns, and write that to `move`.

    The function gets copies of x and r, in the caller's units and numbering.
    """
    shown_x, shown_r = system.caller_x(x), np.array(shifted(r, system.b_exponent))
    if system.problem.rows_per_equation == 2:
        shown_r = shown_r.view(np.promote_types(r.dtype, np.complex64))
        rows = np.unique(rows // 2)
    try:
        returned = step(shown_x, rows, shown_r)
    except StopIteration as stop:
        # Python does the same in a generator. A loop further up the stack would take the
        # StopIteration for the end of its own iterator.
        raise RuntimeError("update raised StopIteration") from stop
    given = returned_like_x("update", "x, rows, r", "the move of x", returned, x)
    require_finite("update(x, rows, r)", given)
    move[:] = system.own_x(np.ascontiguousarray(converted(given, x.dtype)))
