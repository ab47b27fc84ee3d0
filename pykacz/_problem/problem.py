"""All that is known of a problem before b is: the matrix, the damping and the processes."""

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


class Problem:
    """The caller's A and damp are 2**exponent times `matrix` and `damp`.

    Where the objective has weights or a penalty, or x has to be real, `matrix` includes that.
    """

    is_weighted = has_penalty = False
    has_plain_residual = True  # the residual of `matrix` has the norm of the caller's b − Ax
    inexact_adjoint = ""  # a sentence on the operator whose rmatvec is only near its adjoint
    rows_per_equation = 1  # a complex equation in a real x is two rows
    summed_rows = 0  # if `matrix` is a reduction, the rows whose rounding errors it holds
    penalty_floor: Array | None = None  # a diagonal that penalises no x more than the penalty does

    def __init__(
        self, matrix: LinearMap, settings: Settings, group: Group = ALONE, exponent: int = 0
    ) -> None:
        self.matrix, self.settings, self.group, self.exponent = matrix, settings, group, exponent
        self.backend, self.workers = settings.backend, settings.workers
        self.m, self.n, self.dtype = matrix.m, matrix.n, matrix.dtype
        self.epsilon, self.least_weight = limits(self.dtype)
        self.damp = shifted_number(settings.damp, -exponent)
        self.is_damped = bool(self.damp)  # or has a penalty
        self.plain, self.plain_exponent = matrix, exponent  # the caller's A alone
        sampled_weight = sum(matrix.sample) * matrix.m / max(len(matrix.sample), 1)
        self.pass_seconds, rows, entries, weight = group.summarise(
            matrix.pass_seconds, matrix.m, matrix.entries, sampled_weight
        )
        self.holds_all_rows = group.size == 1
        self.total_rows, self.total_entries = int(rows), int(entries)
        self.rough_frobenius = math.sqrt(weight)  # from the sample, so it needs no pass
        self.is_checked = True  # or else only a sample of A is known to be finite and in range
        self.work = SharedWork()

    def shared(self, make: Callable[["Problem"], Work]) -> Work:
        """`make(self)`, worked out once."""
        work = self.work
        return work[make] if make in work else work.once(make, lambda: make(self))

    @cached_property
    def rows(self) -> Rows:
        assert isinstance(self.matrix, StoredMatrix)
        return Rows(self.matrix, self.damp, self.group)

    @property
    def column_norms(self) -> Array:
        """Of A with the damping below it."""
        return self.shared(_column_norms)

    def note_column_norms(self, norms: Array) -> None:
        """A factor has found them, which saves the pass."""
        self.work.setdefault(_column_norms, norms)

    def chunked_parts(self) -> tuple[LinearMap | None, LinearMap | None]:
        """The top rows of `matrix` if they are a store's, and its other rows if it has any."""
        return None, self.matrix

    @property
    def frobenius(self) -> float:
        return self.norm(self.column_norms)

    @property
    def gradient_error(self) -> float:
        """What rounding adds to the norm of a gradient on unit columns, as a share of ‖r‖."""
        return self.epsilon * math.sqrt(self.n + 16)

    @cached_property
    def norm_lower_bound(self) -> float:
        """For ‖A‖₂, without a pass."""
        return math.sqrt(*self.group.summarise(max(self.matrix.sample, default=0.0)))

    @property
    def sweeps_are_fast(self) -> bool:
        """Whether compiled loops can go through all the rows in turn."""
        return self.matrix.can_sweep and self.holds_all_rows and self.backend.IS_NATIVE

    def norm(self, vector: Array, over_rows: bool = False) -> Any:
        """The 2-norm, also where the squares are out of range, and the same on all processes.

        A vector over the rows spans the processes. Of any other, the leader's copy counts. For the
        columns of a `Block` it is an array, and their squares have to be in range.
        """
        if vector.ndim == 2:
            return column_norms(vector)
        combine = self.group.add if over_rows else self.group.share
        (squared,) = combine(None, self.backend.norm2(vector))
        if 1e-280 < squared < math.inf or math.isnan(squared):
            return math.sqrt(squared)
        (largest,) = self.group.summarise(largest_part(vector))
        if not largest:
            return 0.0
        exponent = exponent_of(largest)
        (squared,) = combine(None, self.backend.norm2(shifted(vector, -exponent)))
        return shifted_number(math.sqrt(squared), exponent)

    def right_hand_side(self, b: Array) -> tuple[Array, int]:
        """That of `matrix` for the caller's b, as a vector and the power of two it is short of."""
        return b, 0

    def right_hand_sides(self, rows: Array) -> Array:
        """The same for a row of each b, where `exponent` is 0 and nothing leaves the range."""
        return rows

    def plain_residual_norm(self, x: Array, x_exponent: int, b: Array) -> float:
        """The caller's ‖b − Ax‖, for their b and an x that is short of that power of two."""
        r, exponent = np.empty_like(b), x_exponent + self.plain_exponent
        self.plain.kernel.residual(x.astype(b.dtype, copy=False), None if exponent else b, r)
        return self.norm(b - shifted(r, exponent) if exponent else r, over_rows=True)

    def checked(self) -> "Problem":
        """This problem once all of A has been read, or a rescaled one if its entries need that."""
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
    """With `trust_sample`, a sample of rows may stand in for the pass that checks A.

    That is safe because a NaN or infinity in A spoils every residual that is computed from it.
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
