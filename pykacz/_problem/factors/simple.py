"""Preconditioners that need no factorisation: unit columns, and the caller's own.

Neither is exact, and neither proves anything. Their steps can leave the row space of A, so on a
rank-deficient A they need not lead to the minimum-norm solution.
"""

from typing import Any

import numpy as np

from ..._support import Array
from ..problem import Problem
from ..system import System
from .base import Factor, inverse_or_zero
from .costs import APPLY_CALL_SECONDS

# The estimated seconds for scaling a gradient: for the call, and for each entry. They add to the
# cost of an iteration, so larger figures leave fewer iterations before a direct route. The `real`
# benchmark shows it, where `auto` ran unit-columns.
_SCALING_CALL_SECONDS = 2e-6
_SCALING_ENTRY_SECONDS = 1e-9
# The caller's M is tested only on gradients with an entry above this size. The squares of smaller
# entries come near underflow in single precision, where a good M could fail the test. A larger
# value would let a bad M pass for longer. No test covers the value.
_LEAST_TESTED_GRADIENT = 1e-18


class ColumnScaling(Factor):
    """The diagonal of H as a preconditioner, which amounts to iterating on unit columns."""

    name = "unit-columns"
    is_diagonal, is_exact, keeps_row_space = True, False, False

    def __init__(self, problem: Problem, norms: Array | None = None) -> None:
        """If `norms` is given, it stands in for the column norms. Only its ratios matter."""
        norms = problem.column_norms if norms is None else norms
        # The norms are divided by the largest, so that single precision can hold the weights.
        squares = inverse_or_zero(norms / (norms.max(initial=0) or 1)) ** 2
        real = np.finfo(problem.dtype)
        self._inverse_weights = np.minimum(squares, float(real.max) ** 0.5).astype(real.dtype)
        self.apply_seconds = _SCALING_CALL_SECONDS + _SCALING_ENTRY_SECONDS * problem.n

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._inverse_weights * gradient


class GivenPreconditioner(Factor):
    """The caller's argument `M`, which is close to a positive multiple of H⁻¹.

    As in SciPy, this M is the inverse of the M of `Factor`. Each product is checked, and an error
    is raised if it has the wrong size or type, or shows that M is not positive definite.
    """

    name = "preconditioned-cgls"
    is_exact = keeps_row_space = False

    def __init__(self, M: Any, problem: Problem) -> None:
        self._apply = M.matvec if hasattr(M, "matvec") else M.__matmul__
        self.apply_seconds = APPLY_CALL_SECONDS + problem.pass_seconds

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        z = np.asarray(self._apply(gradient.copy()))
        if z.size != gradient.size or z.dtype.kind not in "biufc":
            raise ValueError(
                f"M must return {gradient.size} numbers, but returned {z.dtype} of shape {z.shape}"
            )
        if z.dtype.kind == "c" and gradient.dtype.kind != "c":
            if system.problem.rows_per_equation == 1:
                raise TypeError("M is complex, but x is real")
            z = z.real  # the real part of a Hermitian positive definite matrix is one too
        z = z.reshape(-1)
        along = np.einsum("i,i", z, gradient.conj()).real
        if (
            not along > 0
            and np.isfinite(gradient).all()
            and np.abs(gradient).max() > _LEAST_TESTED_GRADIENT
        ):
            cause = "is not positive definite" if np.isfinite(z).all() else "gave NaN or infinity"
            raise ValueError(f"M {cause}: it should be close to the inverse of A^H A")
        return z


def requested_preconditioner(problem: Problem) -> Factor | None:
    """Return the preconditioner that the argument `M` names, or None if it names none."""
    M = problem.settings.M
    if M is None or isinstance(M, str):
        return problem.shared(ColumnScaling) if M == "columns" else None
    return GivenPreconditioner(M, problem)
