"""Preconditioners that need no factorisation: unit columns, and the caller's own."""

from typing import Any

import numpy as np

from ..._support import Array
from ..problem import Problem
from ..system import System
from .base import Factor, inverse_or_zero


class UnitColumns(Factor):
    name = "unit-columns"
    is_diagonal, is_exact, keeps_row_space = True, False, False

    def __init__(self, problem: Problem, norms: Array | None = None) -> None:
        """`norms` may stand in for those of the columns, at any scale."""
        norms = problem.column_norms if norms is None else norms
        # Relative to the largest, so that single precision can hold them.
        squares = inverse_or_zero(norms / (norms.max(initial=0) or 1)) ** 2
        real = np.finfo(problem.dtype)
        self._inverse_weights = np.minimum(squares, float(real.max) ** 0.5).astype(real.dtype)
        self.apply_seconds = 2e-6 + 1e-9 * problem.n

    def precondition(self, system: System, x: Array, r: Array, gradient: Array) -> Array:
        return self._inverse_weights * gradient


class Given(Factor):
    """The caller's M, which stands for the inverse of the Gram matrix, at any scale."""

    name = "preconditioned-cgls"
    is_exact = keeps_row_space = False

    def __init__(self, M: Any, problem: Problem) -> None:
        self._apply = M.matvec if hasattr(M, "matvec") else M.__matmul__
        self.apply_seconds = 2e-5 + problem.pass_seconds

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
        if not along > 0 and np.isfinite(gradient).all() and np.abs(gradient).max() > 1e-18:
            cause = "is not positive definite" if np.isfinite(z).all() else "gave NaN or infinity"
            raise ValueError(f"M {cause}: it should be close to the inverse of A^H A")
        return z


def asked_for(problem: Problem) -> Factor | None:
    """The preconditioner that the argument M names, if it names one."""
    M = problem.settings.M
    if M is None or isinstance(M, str):
        return problem.shared(UnitColumns) if M == "columns" else None
    return Given(M, problem)
