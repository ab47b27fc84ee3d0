"""The two ways to make a row method fit a noisy b: extend it, or run it on the columns."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from .._engines.base import Engine, Goal
from .._engines.family.fitting import coordinate_engine, extended_engine
from .._problem.system import System
from .base import Method
from .stepping import SteppingMethod
from .sweeps import RK


class Wrapper(Method):
    """A method that holds another, and is named after it, as in "extended-grk"."""

    method: Any
    _prefix: ClassVar[str]
    # Maps the name of a held method to the name that the literature gives the pair: "rk" to "rek".
    _known_as: ClassVar[dict[str, str]]
    # `check_method`. The package's __init__ sets it, since importing it here would make a circle.
    _check_method: ClassVar[Callable[[Any], Method]]
    _takes_damp = False
    _finds_least_squares = True

    def __post_init__(self) -> None:
        method = Wrapper._check_method(self.method)
        if not isinstance(method, SteppingMethod) or method._trusted_share() is not None:
            raise ValueError(
                f"{type(self).__name__} does not take method {method._name!r}: use 'rk', 'cyclic', "
                "'skm', 'rbk' or a greedy method"
            )
        self._set("method", method)

    @property
    def _name(self) -> str:  # type: ignore[override]
        held = self.method._name
        return self._known_as.get(held, f"{self._prefix}-{held}")

    @property
    def _iteration(self) -> Any:  # type: ignore[override]
        return self.method._iteration

    @property
    def _is_greedy(self) -> bool:  # type: ignore[override]
        return bool(self.method._is_greedy)

    def _across_processes(self, is_named: bool) -> Method:
        raise ValueError(
            f"method {self._name!r} does not run across MPI ranks: use 'auto' or 'cgls'"
        )


@dataclasses.dataclass(frozen=True)
class Extended(Wrapper):
    """Extended Kaczmarz (Zouzias and Freris), which reaches the least-squares solution.

    A plain row method cannot converge if b has a part that no x can fit. This one estimates that
    part in a vector z, which starts as b. Each iteration draws a column of A in proportion to its
    squared norm, and removes from z its component along that column. It then takes one step of
    `method` on Ax = b - z. It needs the memory for a second copy of A, stored by columns.

    Parameters
    ----------
    method : str or method object
        The row or block method that takes the steps. The name "rek" means ``Extended("rk")``.
    """

    method: str | Method = "rk"
    _prefix = "extended"
    _known_as: ClassVar[dict[str, str]] = {"rk": "rek"}

    def __post_init__(self) -> None:
        super().__post_init__()
        if getattr(self.method, "momentum", 0) == "adaptive":
            raise ValueError(
                "Extended does not go with momentum='adaptive', which needs a right-hand side "
                "that stays as it is: give momentum a number"
            )

    def _check_rows(self, m: int) -> None:
        held: Any = self.method
        held._check_rows(m)

    def _split_parameter(self, value: Any) -> Any:
        return value._on_split_rows()

    def _engine(self, system: System, goal: Goal) -> Engine:
        held: Any = self.method
        return extended_engine(self._name, held._parts(system), RK()._parts, system, goal)


@dataclasses.dataclass(frozen=True)
class Coordinate(Wrapper):
    """Coordinate descent, or Gauss-Seidel on the normal equations, with a row method's rule.

    The rule of `method` chooses a column j instead of a row. It is given s = A^H (b - Ax) in place
    of the residual, and the squared column norms in place of the squared row norms. The step is
    x_j += s_j / ||A_j||^2. This reaches a least-squares solution, but not always the one of minimum
    norm. It needs the memory for a second copy of A, stored by columns.

    Parameters
    ----------
    method : str or method object
        A row or block method, whose parameters then refer to the columns. "rgs" is
        ``Coordinate("rk")``, and "grcd" is ``Coordinate("grk")``.
    """

    method: str | Method = "rk"
    _prefix = "coordinate"
    _known_as: ClassVar[dict[str, str]] = {"rk": "rgs", "grk": "grcd"}

    def __post_init__(self) -> None:
        super().__post_init__()
        held: Any = self.method
        if held.shrink:
            raise ValueError("Coordinate does not go with shrink: use Extended")
        if callable(getattr(held, "update", None)):
            raise ValueError("Coordinate does not go with a function as update: use Extended")

    def _check_columns(self, n: int) -> None:
        held: Any = self.method
        try:
            held._check_rows(n)
        except ValueError as error:
            raise ValueError(f"in Coordinate, {str(error).replace('row', 'column')}") from None

    def _resumes(self, is_damped: bool) -> bool:
        held: Any = self.method
        return bool(held._resumes(is_damped))

    def _engine(self, system: System, goal: Goal) -> Engine:
        held: Any = self.method
        return coordinate_engine(self._name, held._parts, system, goal)
