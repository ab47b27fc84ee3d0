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
    _minimises: ClassVar[bool] = False  # it needs no exact solution, and no row norms
    _fits_noisy_b: ClassVar[bool] = False  # it takes rows, and yet needs no exact solution
    _takes_interval: ClassVar[bool] = False
    _weights_residual: ClassVar[bool] = False  # what it minimises is not ‖b − Ax‖
    _shares_passes: ClassVar[bool] = False  # its rows do not depend on b
    _is_greedy: ClassVar[bool] = False
    _bounds_expectation: ClassVar[bool] = False  # it has an `_expected_gain`

    def _engine(self, system: System, goal: Goal) -> Engine:
        raise NotImplementedError

    def _rule(self) -> Rule | None:
        """The threshold by which it takes rows, if it has one of the usual greedy form."""
        return None

    def _update(self) -> Update:
        """The step on the rows that it takes."""
        return Update()

    def _expected_gain(self, weights: Array) -> float:
        """On average a step takes at least this times λmin(AᴴA), as a share, off ‖x − x*‖²."""
        raise NotImplementedError

    def _first_name(self, request: Request) -> str:
        """For `Result.method`, if no iteration has run."""
        return self._name

    def _resumes(self, is_damped: bool) -> bool:
        """Whether x is all of its state, so that short runs from x0=result.x are sure to arrive."""
        return False

    def _may_go_back(self, is_damped: bool) -> bool:
        """Whether a run that is cut short may return an earlier iterate with a smaller residual."""
        return False

    def _preconditions(self, settings: Settings) -> bool:
        """Whether it turns to a factor by itself."""
        return False

    def _direct_start(
        self, problem: Problem, request: Request, deadline: Deadline, reserved_memory: float
    ) -> DirectStart | None:
        """The direct route with which it would begin, if any."""
        return None

    def _heeds_rest(self, system: System, request: Request) -> bool:
        """Whether rtol also applies to what is left of b without a part that dwarfs the rest."""
        return False

    def _reads_in_order(self) -> bool:
        """Whether it only ever goes through A from top to bottom, so that A can stay in a store."""
        return self._minimises

    def _trusted_share(self) -> float | None:
        """The share of the rows that it trusts, if it takes the others for outliers."""
        return None

    def _across_processes(self, is_named: bool) -> "Method":
        """The method to run under MPI, where a name stands for whichever variant can."""
        raise ValueError(
            f"method {self._name!r} takes one row at a time, so it cannot run across MPI "
            "ranks: use 'auto', 'cgls', or 'gmbk', 'gdbk' or 'gbk' with the averaged update"
        )

    def _check_rows(self, m: int) -> None:
        """Check the parameters that refer to the rows of A."""

    def _check_columns(self, n: int) -> None:
        """Check the parameters that refer to the columns of A."""

    def _variation(self) -> str:
        """The first parameter by which its steps depart from those that its theory is for."""
        return ""

    def _on_split_rows(self: Any) -> "Method":
        """The method to run where each complex row has become two real ones, side by side."""
        split = copy.copy(self)
        for field in dataclasses.fields(self):
            split._set(field.name, self._split_parameter(getattr(self, field.name)))
        return split

    def _split_parameter(self, value: Any) -> Any:
        """By default a tuple has a value for each row."""
        return _Values(np.repeat(value, 2).tolist()) if isinstance(value, tuple) else value

    def _check_problem(self, is_operator: bool, has_penalty: bool, settings: Settings) -> None:
        if is_operator and not self._minimises:
            raise TypeError(
                f"A is a LinearOperator, but method {self._name!r} needs its rows: use 'auto' or "
                "'cgls', or pass a dense array or a sparse matrix"
            )
        if has_penalty and not self._minimises:
            self._refuse("damp as a vector, a matrix or an operator", "'auto' or 'cgls'")
        self._check_damp(settings.damp)
        if settings.names_preconditioner and not self._minimises:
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
    """`subject` is what has to list rows: the argument, or each of its items."""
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
