"""`Problem`: all that is known before b is given, namely the matrix, damping and processes."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._input.settings import Settings
from .._kernels.group import ALONE, Group
from .._kernels.stored import Stored
from .._support import Array
from .._support.cached import cached_property
from .._support.scaling import (
    column_norms,
    exponent_of,
    largest_part,
    limits,
    shifted,
    shifted_number,
)
from .linear_map import LinearMap
from .magnitudes import exponent_needed, is_in_range, rescaled
from .rows import Rows
from .shared_work import SharedWork
from .stored_matrix import StoredMatrix

Work = TypeVar("Work")

# This lies between the rounding errors of double and of single precision, and tells them apart.
_MOST_EPSILON_OF_DOUBLE = 1e-10
# A smaller sum of squares may have lost terms to underflow, so the norm is taken again with
# scaling. The value follows from the range of double precision, and is not tuned.
_LEAST_ACCURATE_SUM_OF_SQUARES = 1e-280


class Problem:
    """The task to minimise ‖b − Ax‖² + damp²‖x‖² with A = `matrix`, for any b.

    `matrix` and `damp` are the caller's divided by 2**exponent, so that their squares stay in
    range. For data of ordinary size the exponent is 0.

    With row weights, a penalty or a real x, `matrix` is a larger or a scaled matrix that includes
    them; see `forms/whole.py`. `plain` is always the caller's A alone, divided by
    2**plain_exponent.

    Under MPI, `matrix` and `m` cover only this process's rows. `total_rows` and `total_entries` are
    sums over the `group` of processes, and `pass_seconds` is that of the slowest process.
    """

    is_weighted = has_penalty = False
    # Whether the residual of `matrix` has the norm of the caller's b − Ax, apart from the scaling.
    has_plain_residual = True
    # Empty, unless an operator's rmatvec only approximates its adjoint. Then it is a message that
    # says by how much.
    inexact_adjoint = ""
    rows_per_equation = 1  # 2 for a complex equation in a real x: its real and imaginary parts
    # A `Stream` reduces many rows to a triangle. If `matrix` is such a triangle, it carries the
    # rounding errors of this many rows.
    summed_rows = 0
    # A vector d with ‖Lx‖ ≥ ‖diag(d)·x‖ for all x, if one is known for the penalty L.
    penalty_floor: Array | None = None

    def __init__(
        self, matrix: LinearMap, settings: Settings, group: Group = ALONE, exponent: int = 0
    ) -> None:
        self.matrix, self.settings, self.group, self.exponent = matrix, settings, group, exponent
        self.backend, self.workers = settings.backend, settings.workers
        self.m, self.n, self.dtype = matrix.m, matrix.n, matrix.dtype
        self.epsilon, self.tiny = limits(self.dtype)
        self.damp = shifted_number(settings.damp, -exponent)
        self.is_damped = bool(self.damp)  # `WholeProblem` also sets this for a penalty
        self.plain, self.plain_exponent = matrix, exponent
        sampled_weight = sum(matrix.sample) * matrix.m / max(len(matrix.sample), 1)
        self.pass_seconds, rows, entries, weight = group.summarise(
            matrix.pass_seconds, matrix.m, matrix.entries, sampled_weight
        )
        self.holds_all_rows = group.size == 1
        self.total_rows, self.total_entries = int(rows), int(entries)
        self.rough_frobenius = math.sqrt(weight)  # estimated from sampled rows, without a pass
        # False while only a sample of A is known to be finite and in range. See `checked`.
        self.is_checked = True
        self.work = SharedWork()

    def shared(self, make: Callable[["Problem"], Work]) -> Work:
        """`make(self)`, computed once for this problem and shared by all solves and threads."""
        work = self.work
        return work[make] if make in work else work.once(make, lambda: make(self))

    @cached_property
    def rows(self) -> Rows:
        """The rows in the form that the row methods need."""
        assert isinstance(self.matrix, StoredMatrix)
        return Rows(self.matrix, self.damp, self.group)

    @property
    def column_norms(self) -> Array:
        """The column norms of [A; damp·I]. The first use takes a pass."""
        return self.shared(_column_norms)

    def note_column_norms(self, norms: Array) -> None:
        """Keep the `column_norms` that a factorisation has found, which saves their pass."""
        self.work.setdefault(_column_norms, norms)

    def chunked_parts(self) -> tuple[LinearMap | None, LinearMap | None]:
        """`matrix` in two parts: the top rows that are read from a store, and the other rows.

        A part without rows is None. The top part is a `ChunkedMatrix`, with any row weights
        applied.
        """
        return None, self.matrix

    @property
    def is_double(self) -> bool:
        """Whether products with the matrix are as accurate as double precision, or nearly."""
        return self.epsilon < _MOST_EPSILON_OF_DOUBLE

    @property
    def frobenius(self) -> float:
        """The Frobenius norm of [A; damp·I]."""
        return self.norm(self.column_norms)

    @property
    def gradient_error(self) -> float:
        """The estimated rounding error in ‖Aᴴr‖ on unit columns, as a fraction of ‖r‖."""
        return self.epsilon * math.sqrt(self.n + 16)

    @cached_property
    def norm_lower_bound(self) -> float:
        """A lower bound on ‖A‖₂ that takes no pass: the largest norm of a sampled row."""
        return math.sqrt(*self.group.summarise(max(self.matrix.sample, default=0.0)))

    @property
    def sweeps_are_fast(self) -> bool:
        """Whether a compiled loop in this one process can sweep through all the rows."""
        return self.matrix.can_sweep and self.holds_all_rows and self.backend.IS_NATIVE

    def norm(self, vector: Array, over_rows: bool = False) -> Any:
        """The 2-norm of a vector, even if its squares overflow or underflow.

        All processes get the same bits. With `over_rows` the vector has an entry for each row, as b
        has, so each process holds a part of it. Otherwise each process holds a copy, as of x, and
        the first process's copy counts.

        A two-dimensional array, as in a `Block`, gives the norm of each of its columns. Those norms
        are right only if the squares are in range.
        """
        if vector.ndim == 2:
            return column_norms(vector)
        combine = self.group.add if over_rows else self.group.share
        (squared,) = combine(None, self.backend.norm2(vector))
        if _LEAST_ACCURATE_SUM_OF_SQUARES < squared < math.inf or math.isnan(squared):
            return math.sqrt(squared)
        (largest,) = self.group.summarise(largest_part(vector))
        if not largest:
            return 0.0
        exponent = exponent_of(largest)
        (squared,) = combine(None, self.backend.norm2(shifted(vector, -exponent)))
        return shifted_number(math.sqrt(squared), exponent)

    def right_hand_side(self, b: Array) -> tuple[Array, int]:
        """The right-hand side that goes with `matrix`, for the caller's b.

        The result is a vector and an exponent. In the caller's units, the right-hand side is
        vector · 2**exponent.
        """
        return b, 0

    def right_hand_sides(self, rows: Array) -> Array:
        """The right-hand sides that go with `matrix`, for an array with one b in each row.

        Nothing is rescaled, so the problem's exponent must be 0 and the values must be in range.
        """
        return rows

    def plain_residual_norm(self, x: Array, x_exponent: int, b: Array) -> float:
        """‖b − Ax‖ for the caller's A and b, where the caller's x is x · 2**x_exponent."""
        r, exponent = np.empty_like(b), x_exponent + self.plain_exponent
        self.plain.kernel.residual(x.astype(b.dtype, copy=False), None if exponent else b, r)
        return self.norm(b - shifted(r, exponent) if exponent else r, over_rows=True)

    def checked(self) -> "Problem":
        """Read all of A if that has not been done, and return the problem to go on with.

        The result is this problem, or a rescaled copy if the entries of A are very large or very
        small. A NaN or an infinity in A raises a ValueError.
        """
        if self.is_checked:
            return self
        assert isinstance(self.matrix, StoredMatrix)
        if exponent := exponent_needed(self.matrix, self.damp, self.group):
            matrix = rescaled(self.matrix, exponent, self.settings)
            return Problem(matrix, self.settings, self.group, exponent)
        self.is_checked = True
        return self


def pose(
    stored: Stored, settings: Settings, group: Group = ALONE, trust_sample: bool = False
) -> Problem:
    """The problem for a stored matrix without row weights or a penalty.

    Checking A for NaN, infinity and extreme sizes takes a pass. With `trust_sample` that pass is
    skipped if the sampled rows are in range, and the problem has `is_checked` False. Skipping is
    safe because a NaN or infinity in A spoils every residual, and the driver then calls `checked`.
    """
    matrix = StoredMatrix(stored, settings.backend, settings.workers)
    problem = Problem(matrix, settings, group)
    problem.is_checked = False
    if trust_sample and is_in_range(sum(matrix.sample), settings.damp, matrix.dtype):
        return problem
    return problem.checked()


def _column_norms(problem: Problem) -> Array:
    weights = problem.matrix.column_weights()
    problem.group.add(weights)
    return (weights + problem.damp**2) ** 0.5
