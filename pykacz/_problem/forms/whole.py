"""Turns the caller's whole objective into one ordinary least-squares problem.

With row weights ω and a penalty L, the objective Σ ωᵢ|bᵢ − aᵢx|² + ‖Lx‖² is the squared residual of
[√ω·A; L]·x ≈ [√ω·b; 0]. The matrix of that system is built from forms, without a copy of A.

A, the weights and L may each be very large or very small. So A and L each get a power of two that
brings them into range. The whole matrix gets a third, and the differences go into the row scales.
"""

import functools
import math
from typing import cast

import numpy as np

from ..._input.loading import require_room_to_load
from ..._input.matrix import is_mapped, with_dtype
from ..._input.objective import Objective
from ..._input.operators import Operator
from ..._input.settings import Settings
from ..._input.stores import Store, stacked
from ..._kernels.group import ALONE, Group
from ..._kernels.stored import Stored
from ..._support import Array
from ..._support.cached import cached_property
from ..._support.scaling import exponent_of, largest_part, safe_exponent, shifted
from ..chunked_matrix import ChunkedMatrix, as_stored
from ..linear_map import GivenMatrix, LinearMap
from ..magnitudes import exponent_needed, is_in_range, rescaled
from ..matrix_free import MatrixFree
from ..problem import Problem, pose
from ..rows import Rows
from ..stored_matrix import StoredMatrix
from .penalty import Stacked, diagonal_matrix
from .real import RealRows
from .weighted import WeightedRows


def pose_objective(
    A: Stored | Operator | Store,
    objective: Objective,
    dtype: np.dtype,
    settings: Settings,
    group: Group = ALONE,
    trust_sample: bool = False,
) -> Problem:
    """The `Problem` for any kind of A, with the row weights and the penalty of `objective`.

    `dtype` is the common type of A and b. `trust_sample` is explained at `pose`.
    """
    weights, penalty, is_real = objective
    if isinstance(A, Stored):
        A = with_dtype(A, dtype, settings)
        if weights is None and penalty is None and not (is_real and dtype.kind == "c"):
            return pose(A, settings, group, trust_sample)
    with np.errstate(all="ignore"):
        return _Ingredients(A, objective, dtype, settings, group).problem(trust_sample)


class _Ingredients:
    """A, L and the row scales, before they are joined into one matrix.

    The caller's A is `plain` · 2**plain_exponent, and their L is `penalty` · 2**penalty_exponent.
    `penalty_size` is the magnitude of L, or of a scalar damp, in the caller's units. `scales` are
    the square roots of the row weights.
    """

    def __init__(
        self,
        A: Stored | Operator | Store,
        objective: Objective,
        dtype: np.dtype,
        settings: Settings,
        group: Group,
    ) -> None:
        self.settings, self.group, self.inexact_adjoint = settings, group, ""
        weights, L, is_real = objective
        self.is_real = is_real and dtype.kind == "c"
        self.scales = None if weights is None else np.sqrt(weights)
        self.plain, self.plain_exponent = self._as_map(A, dtype)
        self.penalty: GivenMatrix | None = None
        self.penalty_exponent, self.penalty_size = 0, settings.damp
        if L is not None:
            self._add_penalty(
                Stored.from_csr(diagonal_matrix(L)) if isinstance(L, np.ndarray) else L
            )

    def _as_map(self, given: Stored | Operator | Store, dtype: np.dtype) -> tuple[GivenMatrix, int]:
        """A matrix and an exponent, such that `given` is the matrix times 2**exponent."""
        settings = self.settings
        if isinstance(given, Stored):
            stored = with_dtype(given, dtype, settings)
            return StoredMatrix(stored, settings.backend, settings.workers), 0
        if isinstance(given, Store):
            return ChunkedMatrix(given, dtype, settings.backend), 0
        free = MatrixFree(given, dtype, self.is_real, settings.backend)
        self.inexact_adjoint = self.inexact_adjoint or free.inexact_adjoint
        return free, free.exponent

    def _add_penalty(self, L: Stored | Operator) -> None:
        dtype = self.plain.dtype
        if self.is_real and L.dtype.kind != "c":
            dtype = np.finfo(dtype).dtype
        if isinstance(L, Operator):
            self.penalty, self.penalty_exponent = self._as_map(L, dtype)
            self.penalty_size = math.ldexp(self.penalty.sample[0] ** 0.5, self.penalty_exponent)
            return
        self.penalty_size = largest_part(L.data)
        if abs(size := exponent_of(self.penalty_size)) >= safe_exponent(dtype):
            L, self.penalty_exponent = L._replace(data=shifted(L.data, -size)), size
        self.penalty, _ = self._as_map(L, dtype)

    def problem(self, trust_sample: bool) -> "WholeProblem":
        """Join the ingredients. With `trust_sample`, skip the check of A if its sample is safe."""
        plain, sampled = self.plain, sum(self.plain.sample)
        heaviest = 1.0 if self.scales is None else float(self.scales.max(initial=0))
        if isinstance(plain, ChunkedMatrix):  # its blocks are checked as the passes read them
            problem = WholeProblem(self, self.check())
            problem.is_checked = plain.is_checked
            return problem
        if (
            trust_sample
            and plain.is_stored
            and is_in_range(sampled, 0.0, plain.dtype)
            and is_in_range(sampled * heaviest * heaviest, self.penalty_size, plain.dtype)
        ):
            problem = WholeProblem(self, 0)
            problem.is_checked = False
            return problem
        return WholeProblem(self, self.check())

    def check(self) -> int:
        """Check A, and return the exponent e such that the whole matrix should be divided by 2**e.

        This rescales `plain` if A itself is out of range. A stored A is read in full. A matrix in a
        store is judged by the blocks read so far, and an operator by its probes.
        """
        plain, scales = self.plain, 1.0 if self.scales is None else self.scales
        if isinstance(plain, StoredMatrix):
            if exponent := exponent_needed(plain, 0.0, self.group):
                self.plain = plain = rescaled(plain, exponent, self.settings)
                self.plain_exponent += exponent
            weights = plain.row_weights
        elif isinstance(plain, ChunkedMatrix):
            largest = plain.largest_seen()
            if not is_in_range(largest * largest, 0.0, plain.dtype):
                self.plain = plain = plain.rescaled(exponent := exponent_of(largest))
                self.plain_exponent += exponent
            weights = np.array([plain.largest_seen() ** 2])
        else:
            weights = np.array(plain.sample)
        (rows,) = self.group.summarise(float((np.sqrt(weights) * scales).max(initial=0)))
        (penalty,) = self.group.summarise(self.penalty_size)
        sizes = [exponent_of(rows) + self.plain_exponent] if rows else []
        size = max([*sizes, exponent_of(penalty)] if penalty else sizes, default=0)
        # Where it is safe, keep the exponent of A, so that A needs no row scales to make up the
        # difference.
        is_near = abs(size - self.plain_exponent) < safe_exponent(plain.dtype)
        return self.plain_exponent if is_near else size


class WholeProblem(Problem):
    """A `Problem` whose `matrix` is [√ω·A; L] / 2**exponent, and whose `plain` is A alone."""

    def __init__(self, given: _Ingredients, exponent: int) -> None:
        self._given = given
        self._scales = _rescaled(given.scales, given.plain.m, given.plain_exponent - exponent)
        matrix = self._formed(given.plain, self._scales)
        self._penalty_rows: LinearMap | None = None
        if (L := given.penalty) is not None:
            shift = given.penalty_exponent - exponent
            self.penalty_floor = _diagonal_below(L, shift)
            if given.group.rank == 0:  # only one process holds L, so that its rows count once
                self._penalty_rows = self._formed(L, _rescaled(None, L.m, shift))
                matrix = Stacked(matrix, self._penalty_rows)
        super().__init__(matrix, given.settings, given.group, exponent)
        self.plain, self.plain_exponent = given.plain, given.plain_exponent
        self.is_weighted, self.inexact_adjoint = given.scales is not None, given.inexact_adjoint
        self.has_penalty, self.rows_per_equation = L is not None, 1 + given.is_real
        self.is_damped |= self.has_penalty
        self.has_plain_residual = self._scales is None and L is None
        (self.epsilon,) = self.group.summarise(max(self.epsilon, matrix.epsilon))

    @cached_property
    def rows(self) -> Rows:
        if isinstance(self.plain, ChunkedMatrix):
            return self._chunked_rows(self.plain)
        assert isinstance(self.plain, StoredMatrix)
        copied = functools.partial(_stored_copy, self.matrix, self.plain, self.settings)
        if self.rows_per_equation > 1:
            return Rows(copied(), self.damp, self.group)
        return Rows(self.plain, self.damp, self.group, self._scales, copied)

    def _chunked_rows(self, plain: ChunkedMatrix) -> Rows:
        """The `Rows` of an A in a store. For a real x and a complex A, this loads all of A."""
        own, _ = self.chunked_parts()
        if own is None:
            require_room_to_load(plain.store, "for a real x this method needs all of it in memory")
            whole = as_stored(stacked(list(self.matrix.blocks(self.m))))
            return Rows(StoredMatrix(whole, self.backend, self.workers), self.damp, self.group)
        # The casts are safe: an engine that accepts a store uses only what `ChunkedMatrix` and
        # `StoredMatrix` both have.
        unscaled, scaled = cast(StoredMatrix, plain), cast(StoredMatrix, own)
        return Rows(unscaled, self.damp, self.group, self._scales, lambda: scaled)

    def chunked_parts(self) -> tuple[LinearMap | None, LinearMap | None]:
        plain, scales = self.plain, self._scales
        if not isinstance(plain, ChunkedMatrix) or self.rows_per_equation > 1:
            return None, self.matrix
        return plain if scales is None else plain.weighted(scales), self._penalty_rows

    def _formed(self, given: GivenMatrix, scales: Array | None) -> LinearMap:
        """A or L, wrapped in the forms that the scales and a real x call for."""
        backend = self._given.settings.backend
        matrix = given if scales is None else WeightedRows(given, scales, backend)
        return RealRows(matrix) if self._given.is_real and given.dtype.kind == "c" else matrix

    def right_hand_side(self, b: Array) -> tuple[Array, int]:
        exponent, whole = self.exponent - self.plain_exponent, np.zeros(self.m, self.dtype)
        top = whole[: len(b) * self.rows_per_equation].view(b.dtype)
        if self._scales is None:
            top[:] = b
            return whole, exponent
        # A row with weight 0 may hold any value in b, which must not influence the scaling.
        b = np.where(self._scales > 0, b, 0).astype(np.promote_types(b.dtype, float), copy=False)
        # Bring b into range twice: before it is multiplied by the scales, and after.
        for scales in (self._scales, None):
            (largest,) = self.group.summarise(largest_part(b))
            if abs(size := exponent_of(largest)) > safe_exponent(self.dtype):
                b, exponent = shifted(b, -size), exponent + size
            if scales is not None:
                b *= scales
        top[:] = b
        return whole, exponent

    def right_hand_sides(self, rows: Array) -> Array:
        whole = np.zeros((len(rows), self.m), self.dtype)
        top = whole[:, : rows.shape[1] * self.rows_per_equation].view(rows.dtype)
        top[:] = rows if self._scales is None else rows * self._scales
        return whole

    def checked(self) -> Problem:
        if not self.is_checked:
            with np.errstate(all="ignore"):
                exponent = self._given.check()
                if (exponent, self._given.plain_exponent) != (self.exponent, self.plain_exponent):
                    return WholeProblem(self._given, exponent)
            self.is_checked = not isinstance(self.plain, ChunkedMatrix) or self.plain.is_checked
        return self


def _stored_copy(matrix: LinearMap, plain: StoredMatrix, settings: Settings) -> StoredMatrix:
    """The entries of `matrix`, which is a form of `plain`, copied into a new stored matrix."""
    if is_mapped(plain.stored.data) and plain.stored.data.nbytes > settings.max_memory:
        raise ValueError(
            "A is memory-mapped, and with row_weights or a real x this method needs a copy that "
            "is larger than max_memory: use method='auto', which needs none"
        )
    whole = next(matrix.blocks(2 * matrix.m + 1), np.empty((0, matrix.n), matrix.dtype))
    is_dense = isinstance(whole, np.ndarray)
    stored = Stored(whole, None, None, whole.shape) if is_dense else Stored.from_csr(whole)
    return StoredMatrix(stored, settings.backend, settings.workers)


def _rescaled(scales: Array | None, m: int, exponent: int) -> Array | None:
    """The scales times 2**exponent. None stands for m ones, as argument and as result."""
    if not exponent:
        return scales
    return shifted(np.ones(m) if scales is None else scales, exponent)


def _diagonal_below(L: GivenMatrix, exponent: int) -> Array | None:
    """A vector d with 2**exponent·‖Lx‖ ≥ ‖diag(d)·x‖ for all x, or None if none is found.

    d comes from the rows of a sparse L that have a single entry.
    """
    if not isinstance(L, StoredMatrix):
        return None
    data, indices, indptr, _ = L.stored
    if indices is None or indptr is None:
        return None
    alone = indptr[:-1][np.diff(indptr) == 1]
    squares = np.bincount(indices[alone], np.square(np.abs(data[alone]), dtype=float), L.n)
    return shifted(np.sqrt(squares), exponent) if len(alone) else None
