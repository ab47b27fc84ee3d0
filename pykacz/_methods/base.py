"""What every method declares about itself, so that nobody has to ask for its class."""

import copy
import dataclasses
from typing import Any, ClassVar, NoReturn

import numpy as np

from .._engines.auto.direct_start import DirectStart
from .._engines.base import Engine, Goal, Iteration
from .._engines.greedy.engine import Update
from .._input.arrays import as_numbers, require_finite
from .._input.request import Request
from .._input.settings import Settings
from .._kernels.interface.greedy import Rule
from .._problem.deadline import Deadline
from .._problem.problem import Problem
from .._problem.system import System
from .._support import Array


class Method:
    """The base of the method classes."""

    _name: ClassVar[str]
    _iteration: ClassVar[Iteration]
    _takes_bounds: ClassVar[bool] = False
    _takes_damp: ClassVar[bool] = True
    _takes_prox: ClassVar[bool] = False
    _stops_at_noise: ClassVar[bool] = False
    _takes_interval: ClassVar[bool] = False
    # It can do with products of A alone, without single rows or their norms. So it takes operators,
    # penalty matrices and preconditioners. True for "auto" and "cgls".
    _needs_only_products: ClassVar[bool] = False
    # It converges also if the system has no exact solution. True for "auto", "cgls", `Extended` and
    # `Coordinate`.
    _finds_least_squares: ClassVar[bool] = False
    # It minimises a weighted residual instead of ‖b − Ax‖. True for SIRT and SART.
    _weights_residual: ClassVar[bool] = False
    # The rows that it reads do not depend on b, so several right-hand sides can share a pass.
    _shares_passes: ClassVar[bool] = False
    _is_greedy: ClassVar[bool] = False
    # It has a convergence bound that holds in expectation, and `_expected_gain` gives that bound.
    _bounds_expectation: ClassVar[bool] = False

    def _engine(self, system: System, goal: Goal) -> Engine:
        raise NotImplementedError

    def _rule(self) -> Rule | None:
        """The greedy threshold that chooses the rows, or None if the method has no such rule."""
        return None

    def _update(self) -> Update:
        """The kind of step that the method takes on the chosen rows."""
        return Update()

    def _expected_gain(self, weights: Array) -> float:
        """The g for which a step multiplies ‖x − x*‖² by at most 1 − g·λmin(AᴴA), on average."""
        raise NotImplementedError

    def _first_name(self, request: Request) -> str:
        """The name for `Result.method` if the solve ends before its first iteration."""
        return self._name

    def _resumes(self, is_damped: bool) -> bool:
        """Whether x is all of its state, so that calls from x0=result.x converge in the end."""
        return False

    def _may_go_back(self, is_damped: bool) -> bool:
        """Whether a run that is cut short may return an earlier iterate with a smaller residual."""
        return False

    def _preconditions(self, settings: Settings) -> bool:
        """Whether the method may build a preconditioner without being given one."""
        return False

    def _direct_start(
        self, problem: Problem, request: Request, deadline: Deadline, reserved_memory: float
    ) -> DirectStart | None:
        """The direct route with which the method begins, or None if it begins by iterating."""
        return None

    def _heeds_rest(self, system: System, request: Request) -> bool:
        """Whether rtol must also hold for the rest of b, if one part of b is far larger.

        `_driver/stopping/dominant_part.py` says why, and finds such parts.
        """
        return False

    def _reads_in_order(self) -> bool:
        """Whether the method reads A only from top to bottom, so that A can stay on disk."""
        return self._needs_only_products

    def _trusted_share(self) -> float | None:
        """The fraction of the rows that the method trusts, or None if it skips no outliers."""
        return None

    def _across_processes(self, is_named: bool) -> "Method":
        """The method to run under MPI.

        `is_named` says that the caller gave only a name. The method may then be replaced by a
        variant that works across ranks, such as GMBK with the averaged update.
        """
        raise ValueError(
            f"method {self._name!r} takes one row at a time, so it cannot run across MPI "
            "ranks: use 'auto', 'cgls', or 'gmbk', 'gdbk' or 'gbk' with the averaged update"
        )

    def _check_rows(self, m: int) -> None:
        """Check the parameters that refer to the rows of A."""

    def _check_columns(self, n: int) -> None:
        """Check the parameters that refer to the columns of A."""

    def _variation(self) -> str:
        """The name of a parameter that its convergence bound does not cover, or "" if none."""
        return ""

    def _on_split_rows(self: Any) -> "Method":
        """The method to run where each complex row has become two real ones, side by side."""
        split = copy.copy(self)
        for field in dataclasses.fields(self):
            split._set(field.name, self._split_parameter(getattr(self, field.name)))
        return split

    def _split_parameter(self, value: Any) -> Any:
        """A parameter for the split rows. By default, a tuple's value for each row is repeated."""
        return _Values(np.repeat(value, 2).tolist()) if isinstance(value, tuple) else value

    def _check_problem(self, is_operator: bool, has_penalty: bool, settings: Settings) -> None:
        if is_operator and not self._needs_only_products:
            raise TypeError(
                f"A is a LinearOperator, but method {self._name!r} needs its rows: use 'auto' or "
                "'cgls', or pass a dense array or a sparse matrix"
            )
        if has_penalty and not self._needs_only_products:
            self._refuse("damp as a vector, a matrix or an operator", "'auto' or 'cgls'")
        self._check_damp(settings.damp)
        if settings.names_preconditioner and not self._needs_only_products:
            self._refuse("M", "'auto' or 'cgls'")

    def _check_request(self, request: Request) -> None:
        self._check_bounds(request.has_bounds)
        if request.sides is not None and not self._takes_interval:
            self._refuse("an Interval", "'auto', 'cyclic', 'rk', 'skm' or a greedy method")
        if request.sides is not None and request.stop_on_noise:
            self._refuse("stop='noise' together with an Interval", "stop='residual'")
        if request.prox is not None and not self._takes_prox:
            self._refuse("prox", "'cyclic', 'rk', 'sart' or 'sirt'")
        if request.stop_on_noise and not self._stops_at_noise:
            self._refuse("stop='noise'", "'auto', 'cgls', 'cyclic', 'rk', 'sart' or 'sirt'")

    def _check_damp(self, damp: float) -> None:
        if damp and not self._takes_damp:
            self._refuse("damp", "'auto', 'cgls' or 'rk'")

    def _check_bounds(self, has_bounds: bool) -> None:
        if has_bounds and not self._takes_bounds:
            self._refuse("bounds", "'auto', 'cyclic' or 'rk'")

    def _refuse(self, feature: str, advice: str) -> NoReturn:
        raise ValueError(f"method {self._name!r} does not support {feature}: use {advice}")

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)


class _Values(tuple[Any, ...]):
    """A copy of an array parameter that keeps a method frozen and hashable, and prints briefly."""

    def __repr__(self) -> str:
        return super().__repr__() if len(self) <= 12 else f"<{len(self)} values>"


def split_rows(rows: Any) -> _Values:
    """The real and the imaginary row of each of these complex ones."""
    return _Values(2 * row + part for row in rows for part in (0, 1))


def row_values(name: str, value: Any) -> _Values:
    values = as_numbers(name, value)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise ValueError(f"{name} must be one real number for each row of A")
    require_finite(name, values)
    if (values < 0).any() or (values.size and not values.any()):
        raise ValueError(f"{name} must not be negative, nor all zero")
    return _Values(values.astype(np.float64).tolist())


def row_indices(name: str, subject: str, value: Any) -> _Values:
    """Checked row indices. Error messages call the argument `name`, and this list `subject`."""
    rows = as_numbers(name, value)
    if rows.ndim != 1 or not rows.size:
        raise ValueError(f"{subject} must list at least one row, but its shape is {rows.shape}")
    if rows.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {rows.dtype}")
    if rows.min() < 0:
        raise ValueError(f"{name} must not be negative, but it holds {rows.min()}")
    return _Values(rows.tolist())


def require_one_per_row(name: str, values: Any, m: int) -> None:
    if isinstance(values, tuple) and len(values) != m:
        raise ValueError(f"{name} has {len(values)} entries, but A has {m} rows")
