"""The methods: frozen parameters, checked when they are made.

The formulas use r = b − Ax, wᵢ = ‖aᵢ‖² and dᵢ = |rᵢ|²/wᵢ, over the nonzero rows.
"""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._input.arrays import as_numbers, require_finite
from ._input.scalars import choice, integer, real
from ._kernels.interface.greedy import Pick, Rule


class Method:
    """The base of the method classes."""

    _name: ClassVar[str]
    _takes_bounds: ClassVar[bool] = False
    _takes_damp: ClassVar[bool] = True

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _check_rows(self, m: int) -> None:
        """Check the parameters that refer to the rows of A."""


class GreedyMethod(Method):
    def _rule(self) -> Rule:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class GRMK(GreedyMethod):
    """Greedy randomized Motzkin-Kaczmarz (Zhang and Li).

    Of the rows with |rᵢ|² ≥ θ·max|r|² + (1−θ)·Σwⱼ|rⱼ|²/Σw, one is drawn in proportion to dᵢ.

    Parameters
    ----------
    theta : float in [0, 1]
        Larger is greedier.
    """

    theta: float = 0.5
    _name = "grmk"

    def __post_init__(self) -> None:
        self._set("theta", real("theta", self.theta, "[0, 1]"))

    def _rule(self) -> Rule:
        return Rule(False, self.theta, 1 - self.theta, Pick.DRAW)


@dataclasses.dataclass(frozen=True)
class GRK(GreedyMethod):
    """Greedy randomized Kaczmarz (Bai and Wu).

    Of the rows with dᵢ ≥ θ·max d + (1−θ)·‖r‖²/Σw, one is drawn in proportion to |rᵢ|².

    Parameters
    ----------
    theta : float in [0, 1]
        Larger is greedier.
    """

    theta: float = 0.5
    _name = "grk"

    def __post_init__(self) -> None:
        self._set("theta", real("theta", self.theta, "[0, 1]"))

    def _rule(self) -> Rule:
        return Rule(True, self.theta, 1 - self.theta, Pick.DRAW)


@dataclasses.dataclass(frozen=True)
class Motzkin(GreedyMethod):
    """The row with the largest |rᵢ|; of several, the one with the largest dᵢ."""

    _name = "motzkin"

    def _rule(self) -> Rule:
        return Rule(False, 1, 0, Pick.FARTHEST)


@dataclasses.dataclass(frozen=True)
class MaxDistance(GreedyMethod):
    """The row with the largest dᵢ; of several, the first."""

    _name = "max-distance"

    def _rule(self) -> Rule:
        return Rule(True, 1, 0, Pick.FARTHEST)


class BlockMethod(GreedyMethod):
    update: str
    weights: ArrayLike | None

    def _check_update(self) -> None:
        choice("update", self.update, "project", "average")
        if self.weights is None:
            return
        if self.update != "average":
            raise ValueError("weights belong to update='average', not to update='project'")
        if isinstance(self.weights, str):
            choice("weights, if a string,", self.weights, "uniform")
        else:
            self._set("weights", _row_values("weights", self.weights))

    def _check_rows(self, m: int) -> None:
        _require_one_per_row("weights", self.weights, m)


@dataclasses.dataclass(frozen=True)
class GMBK(BlockMethod):
    """Greedy Motzkin block Kaczmarz (Zhang and Li): one step on all the rows of GRMK's set.

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRMK`.
    xi : float in (0, 1], optional
        Take the rows with |rᵢ|² ≥ ξ·max|r|² instead; `theta` is then not used.
    update : {"project", "average"}
        The pseudoinverse step, or the weighted average of the single-row projections.
    weights : None, "uniform" or array_like of shape (m,)
        For the average: the best step along the averaged direction, 1/|τ|, or a weight for each
        row of A, used as given.
    """

    theta: float = 0.5
    xi: float | None = None
    update: str = "project"
    weights: ArrayLike | None = None
    _name = "gmbk"

    def __post_init__(self) -> None:
        self._set("theta", real("theta", self.theta, "[0, 1]"))
        if self.xi is not None:
            self._set("xi", real("xi", self.xi, "(0, 1]"))
        self._check_update()

    def _rule(self) -> Rule:
        if self.xi is not None:
            return Rule(False, self.xi, 0, Pick.ALL)
        return Rule(False, self.theta, 1 - self.theta, Pick.ALL)


@dataclasses.dataclass(frozen=True)
class GDBK(BlockMethod):
    """Greedy distance block Kaczmarz (Zhang and Li): one step on all the rows of GRK's set.

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRK`.
    update, weights
        As for `GMBK`.
    """

    theta: float = 0.5
    update: str = "project"
    weights: ArrayLike | None = None
    _name = "gdbk"

    def __post_init__(self) -> None:
        self._set("theta", real("theta", self.theta, "[0, 1]"))
        self._check_update()

    def _rule(self) -> Rule:
        return Rule(True, self.theta, 1 - self.theta, Pick.ALL)


@dataclasses.dataclass(frozen=True)
class GBK(BlockMethod):
    """Greedy block Kaczmarz (Niu and Zheng): one step on all the rows with dᵢ ≥ η·max d.

    Parameters
    ----------
    eta : float in (0, 1]
        Larger gives smaller blocks.
    update, weights
        As for `GMBK`.
    """

    eta: float = 0.5
    update: str = "project"
    weights: ArrayLike | None = None
    _name = "gbk"

    def __post_init__(self) -> None:
        self._set("eta", real("eta", self.eta, "(0, 1]"))
        self._check_update()

    def _rule(self) -> Rule:
        return Rule(True, self.eta, 0, Pick.ALL)


class SweepMethod(Method):
    """A single-row method that keeps no residual."""

    _takes_bounds = True


@dataclasses.dataclass(frozen=True)
class Cyclic(SweepMethod):
    """The classical method: the rows in turn.

    Parameters
    ----------
    order : None, "shuffle" or array_like of row indices
        Storage order, a new random order for each sweep, or the given rows again and again.
    relaxation : float in (0, 2)
        The share of each projection that is taken.
    """

    order: ArrayLike | None = None
    relaxation: float = 1.0
    _name = "cyclic"

    def __post_init__(self) -> None:
        self._set("relaxation", real("relaxation", self.relaxation, "(0, 2)"))
        if isinstance(self.order, str):
            choice("order, if a string,", self.order, "shuffle")
        elif self.order is not None:
            order = as_numbers("order", self.order)
            if order.ndim != 1 or not order.size:
                raise ValueError(
                    f"order must list at least one row, but its shape is {order.shape}"
                )
            if order.dtype.kind not in "iu":
                raise TypeError(f"order must hold integers, not {order.dtype}")
            if order.min() < 0:
                raise ValueError(f"order must not be negative, but it holds {order.min()}")
            self._set("order", _Values(order.tolist()))

    def _check_rows(self, m: int) -> None:
        if isinstance(self.order, tuple) and max(self.order) >= m:
            raise ValueError(f"order holds row {max(self.order)}, but A has {m} rows")


@dataclasses.dataclass(frozen=True)
class RK(SweepMethod):
    """Randomized Kaczmarz (Strohmer and Vershynin): rows drawn in proportion to wᵢ.

    Parameters
    ----------
    p : array_like of shape (m,), optional
        Draw in proportion to these instead.
    relaxation : float in (0, 2)
        The share of each projection that is taken.
    """

    p: ArrayLike | None = None
    relaxation: float = 1.0
    _name = "rk"

    def __post_init__(self) -> None:
        self._set("relaxation", real("relaxation", self.relaxation, "(0, 2)"))
        if self.p is not None:
            self._set("p", _row_values("p", self.p))

    def _check_rows(self, m: int) -> None:
        _require_one_per_row("p", self.p, m)


@dataclasses.dataclass(frozen=True)
class SKM(SweepMethod):
    """Sampling Kaczmarz-Motzkin: the largest |rᵢ| among rows drawn without replacement.

    Parameters
    ----------
    sample_size : int
        All rows are taken if there are fewer.
    """

    sample_size: int = 16
    _name = "skm"

    def __post_init__(self) -> None:
        self._set("sample_size", integer("sample_size", self.sample_size, 1))


@dataclasses.dataclass(frozen=True)
class Quantile(SweepMethod):
    """Quantile randomized Kaczmarz, for a tall system in which part of b is grossly wrong.

    A random row is skipped if its dᵢ is above the q-quantile of a random sample's.

    Parameters
    ----------
    q : float in (0, 1]
        Keep it below the share of b that is right.
    sample_size : int
        All rows are taken if there are fewer.
    """

    q: float = 0.7
    sample_size: int = 100
    _name = "quantile"
    _takes_damp = False

    def __post_init__(self) -> None:
        self._set("q", real("q", self.q, "(0, 1]"))
        self._set("sample_size", integer("sample_size", self.sample_size, 1))


@dataclasses.dataclass(frozen=True)
class CGLS(Method):
    """Conjugate gradients for least squares, with one pass over A an iteration."""

    _name = "cgls"


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Accelerated sweeps where they pay, and conjugate gradients where or when they do not."""

    _name = "auto"
    _takes_bounds = True


METHODS: dict[str, type[Method]] = {
    kind._name: kind
    for kind in (
        *(Auto, GRMK, GRK, GMBK, GDBK, GBK, Motzkin, MaxDistance),
        *(Cyclic, RK, SKM, Quantile, CGLS),
    )
}


def check_method(method: Any) -> Method:
    """The method that a name, an instance or a class stands for."""
    if isinstance(method, str):
        kind = METHODS.get(method.lower().replace("_", "-"))
        if kind is None:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
        return kind()
    if isinstance(method, type) and method in METHODS.values():
        return check_method(method())
    if not (isinstance(method, Method) and isinstance(method, tuple(METHODS.values()))):
        raise TypeError(f"method must be a name or an object such as GRMK(), not {method!r}")
    return method


def check_combination(method: Method, damp: float, has_bounds: bool) -> None:
    name = method._name
    if damp and not method._takes_damp:
        raise ValueError(f"method {name!r} does not support damp: use 'auto', 'cgls' or 'rk'")
    if has_bounds and not method._takes_bounds:
        raise ValueError(f"method {name!r} does not support bounds: use 'auto', 'cyclic' or 'rk'")
    if has_bounds and damp and not isinstance(method, Auto):
        raise ValueError(f"method {name!r} does not support bounds with damp: use 'auto'")


class _Values(tuple[Any, ...]):
    """A copy of an array parameter that keeps a method frozen and hashable, and prints briefly."""

    def __repr__(self) -> str:
        return super().__repr__() if len(self) <= 12 else f"<{len(self)} values>"


def _row_values(name: str, value: Any) -> _Values:
    values = as_numbers(name, value)
    if values.ndim != 1 or values.dtype.kind == "c":
        raise ValueError(f"{name} must be one real number for each row of A")
    require_finite(name, values)
    if (values < 0).any() or (values.size and not values.any()):
        raise ValueError(f"{name} must not be negative, nor all zero")
    return _Values(values.astype(np.float64).tolist())


def _require_one_per_row(name: str, values: Any, m: int) -> None:
    if isinstance(values, tuple) and len(values) != m:
        raise ValueError(f"{name} has {len(values)} entries, but A has {m} rows")
