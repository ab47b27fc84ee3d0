"""The methods that choose their rows from the whole residual. Zero rows are never chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._engines.base import Engine, Goal, Iteration
from .._engines.family.engine import composed_engine
from .._engines.family.parts import CustomStep, Parts
from .._engines.greedy.custom_rule import Select
from .._engines.greedy.engine import GreedyEngine, Update
from .._input.scalars import choice, flag, real
from .._kernels.interface.family import Motion
from .._kernels.interface.greedy import Pick, Rule
from .._problem.system import System
from .base import Method, require_one_per_row, row_values
from .stepping import SteppingMethod


class GreedyMethod(SteppingMethod):
    _iteration = Iteration.ROW
    _is_greedy = _takes_interval = True

    def _rule(self) -> Rule:
        raise NotImplementedError

    def _parts(self, system: System) -> Parts | None:
        if not system.problem.rows.total_weight:
            return None
        return Parts(self._rule(), self._update(), self._motion(system))

    def _engine(self, system: System, goal: Goal) -> Engine:
        return _greedy_engine(self._name, self._parts(system), system, goal)

    def _variation(self) -> str:
        return super()._variation() or ("relaxation" if self.relaxation != 1 else "")

    def _check_plain_across_processes(self) -> None:
        if variation := self._variation():
            raise ValueError(f"method {self._name!r} with {variation} cannot run across MPI ranks")

    def _resumes(self, is_damped: bool) -> bool:
        return not (is_damped or self.shrink)


@dataclasses.dataclass(frozen=True)
class GRMK(GreedyMethod):
    """Greedy randomized Motzkin-Kaczmarz (Zhang and Li).

    Each step projects x onto the equation of one row with a large residual. Let r = b - Ax, and
    let w_i = ||a_i||^2 be the squared norm of row i. The candidates are the rows with

        |r_i|^2 >= theta * max|r|^2 + (1 - theta) * sum(w * |r|^2) / sum(w).

    One of them is drawn, with a probability in proportion to |r_i|^2 / w_i. The system must have
    an exact solution. Use it as ``pykacz.solve(A, b, GRMK(theta=0.8), rng=0)``, or by the name
    "grmk".

    Parameters
    ----------
    theta : float in [0, 1]
        A larger value admits fewer candidates. The default, 0.5, is the published method.
    relaxation, momentum, shrink
    """

    theta: float = 0.5
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "grmk"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("theta", real("theta", self.theta, "[0, 1]"))

    def _rule(self) -> Rule:
        return Rule(False, self.theta, 1 - self.theta, Pick.DRAW)


@dataclasses.dataclass(frozen=True)
class GRK(GreedyMethod):
    """Greedy randomized Kaczmarz (Bai and Wu).

    Each step projects x onto the equation of one row that is far from x. Let r = b - Ax, so that
    d_i = |r_i|^2 / ||a_i||^2 is the squared distance to equation i. The candidates are the
    rows with

        d_i >= theta * max(d) + (1 - theta) * ||r||^2 / ||A||_F^2.

    One of them is drawn, with a probability in proportion to |r_i|^2. The system must have an
    exact solution. The method's name is "grk".

    Parameters
    ----------
    theta : float in [0, 1]
        A larger value admits fewer candidates. The default, 0.5, is the published method.
    relaxation, momentum, shrink
    """

    theta: float = 0.5
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "grk"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("theta", real("theta", self.theta, "[0, 1]"))

    def _rule(self) -> Rule:
        return Rule(True, self.theta, 1 - self.theta, Pick.DRAW)


@dataclasses.dataclass(frozen=True)
class Motzkin(GreedyMethod):
    """Motzkin's method: each step projects x onto the equation with the largest residual.

    With r = b - Ax, that is the row with the largest |r_i|. A tie goes to the row with the largest
    |r_i| / ||a_i||. The system must have an exact solution. The method's name is "motzkin".

    Parameters
    ----------
    relaxation, momentum, shrink
    """

    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "motzkin"

    def _rule(self) -> Rule:
        return Rule(False, 1, 0, Pick.FARTHEST)


@dataclasses.dataclass(frozen=True)
class MaxDistance(GreedyMethod):
    """Each step projects x onto the equation that is farthest from it.

    With r = b - Ax, that is the row with the largest |r_i| / ||a_i||. A tie goes to the first such
    row. The system must have an exact solution. The method's name is "max-distance".

    Parameters
    ----------
    relaxation, momentum, shrink
    """

    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "max-distance"

    def _rule(self) -> Rule:
        return Rule(True, 1, 0, Pick.FARTHEST)


class BlockMethod(GreedyMethod):
    update: str
    weights: ArrayLike | None
    _iteration = Iteration.BLOCK

    def _update(self) -> Update:
        return Update(True, self.update == "average", self.weights)

    def _across_processes(self, is_named: bool) -> Method:
        self._check_plain_across_processes()
        kind: Any = type(self)
        if is_named:
            return kind(update="average")
        if self.update != "average":
            raise ValueError(
                "update='project' needs a block's rows in one place, so it cannot run across MPI "
                f"ranks: use {kind.__name__}(update='average')"
            )
        return self

    def _check_update(self) -> None:
        choice("update", self.update, "project", "average")
        if self.weights is None:
            return
        if self.update != "average":
            raise ValueError("weights belong to update='average', not to update='project'")
        if isinstance(self.weights, str):
            choice("weights, if a string,", self.weights, "uniform")
        else:
            self._set("weights", row_values("weights", self.weights))

    def _check_rows(self, m: int) -> None:
        require_one_per_row("weights", self.weights, m)


@dataclasses.dataclass(frozen=True)
class GMBK(BlockMethod):
    """Greedy Motzkin block Kaczmarz (Zhang and Li).

    Each step uses all the candidate rows of `GRMK` at once, as a block, so nothing is drawn at
    random. The system must have an exact solution. The method's name is "gmbk".

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRMK`.
    xi : float in (0, 1], optional
        If given, the block is the rows with |r_i|^2 >= xi * max|r|^2, and `theta` is not used.
    update : {"project", "average"}
        "project" moves x to the nearest point that satisfies all equations of the block, by the
        block's pseudoinverse. "average" is cheaper: it adds up the block's single-row steps, each
        times a weight.
    weights : None, "uniform" or array_like of shape (m,)
        The weights for "average". None gives all rows the one weight that brings x nearest to the
        solution. "uniform" gives them 1 / (the number of rows in the block). An array has a weight
        for each row of A; these are used as given, and large ones make the method diverge.
    relaxation, momentum, shrink
    """

    theta: float = 0.5
    xi: float | None = None
    update: str = "project"
    weights: ArrayLike | None = None
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "gmbk"

    def __post_init__(self) -> None:
        super().__post_init__()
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
    """Greedy distance block Kaczmarz (Zhang and Li).

    Each step uses all the candidate rows of `GRK` at once, as a block, so nothing is drawn at
    random. The system must have an exact solution. The method's name is "gdbk".

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRK`.
    update, weights
        As for `GMBK`.
    relaxation, momentum, shrink
    """

    theta: float = 0.5
    update: str = "project"
    weights: ArrayLike | None = None
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "gdbk"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("theta", real("theta", self.theta, "[0, 1]"))
        self._check_update()

    def _rule(self) -> Rule:
        return Rule(True, self.theta, 1 - self.theta, Pick.ALL)


@dataclasses.dataclass(frozen=True)
class GBK(BlockMethod):
    """Greedy block Kaczmarz (Niu and Zheng).

    Let r = b - Ax, so that d_i = |r_i|^2 / ||a_i||^2 is the squared distance to equation i. Each
    step uses all the rows with d_i >= eta * max(d) at once, as a block. The system must have an
    exact solution. The method's name is "gbk".

    Parameters
    ----------
    eta : float in (0, 1]
        A larger value gives smaller blocks.
    update, weights
        As for `GMBK`.
    relaxation, momentum, shrink
    """

    eta: float = 0.5
    update: str = "project"
    weights: ArrayLike | None = None
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "gbk"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("eta", real("eta", self.eta, "(0, 1]"))
        self._check_update()

    def _rule(self) -> Rule:
        return Rule(True, self.eta, 0, Pick.ALL)


@dataclasses.dataclass(frozen=True)
class FDBK(GreedyMethod):
    """Fast deterministic block Kaczmarz (Chen and Huang), which needs no pseudoinverse.

    Each step takes the same block of rows as `GDBK`. Let eta equal the residual b - Ax on those
    rows, and 0 on the others. The step is

        x += ||eta||^2 / ||A^H eta||^2 * A^H eta.

    The system must have an exact solution. The method's name is "fdbk".

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRK`.
    relaxation, momentum, shrink
    """

    theta: float = 0.5
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "fdbk"
    _iteration = Iteration.BLOCK

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("theta", real("theta", self.theta, "[0, 1]"))

    def _rule(self) -> Rule:
        return Rule(True, self.theta, 1 - self.theta, Pick.ALL)

    def _update(self) -> Update:
        return Update(is_block=True, averages=True, by_norms=True)

    def _across_processes(self, is_named: bool) -> Method:
        self._check_plain_across_processes()
        return self


@dataclasses.dataclass(frozen=True)
class CustomRule(SteppingMethod):
    """A greedy method with your own rule for choosing rows.

    pykacz keeps the residual r = b - Ax current, takes the steps and tests for convergence. Your
    function only chooses the rows.

    Parameters
    ----------
    select : callable
        ``select(r, weights, rng)`` returns the index of the row for the next step, or an array of
        indices for a block. `r` is the residual, `weights` holds the squared row norms, and `rng`
        is the solve's `numpy.random.Generator`. Both arrays are read-only. The next step overwrites
        `r`, so copy it if you keep it. Zero rows are skipped, and a row that repeats in a block
        counts once.
    update : {"project", "average"} or callable
        The step on a block, as for `GMBK`. Or a function ``update(x, rows, r)`` that returns the
        vector to add to x. It gets copies of x and of the whole residual, and `rows` is always an
        array.
    relaxation, momentum, shrink
    factory : bool
        Set this for a rule that remembers earlier steps, so that no solve inherits the memory of
        another. ``select()`` is then called without arguments for each solve and each right-hand
        side, and must return a fresh rule. A class with ``__call__`` serves. If `update` is a
        function, it is treated in the same way.

    Examples
    --------
    Take the row that is farthest from x:

    >>> def farthest(r, weights, rng):
    ...     return np.argmax(abs(r) ** 2 / weights)
    >>> pykacz.solve([[3, 1], [1, 2]], [9, 8], CustomRule(farthest), rtol=1e-9).x.round(4)
    array([2., 3.])
    """

    select: Select | Callable[[], Select]
    update: str | CustomStep | Callable[[], CustomStep] = "project"
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    factory: bool = False
    _name = "custom"
    _iteration = Iteration.ROW
    _is_greedy = _takes_interval = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("factory", flag("factory", self.factory))
        if not callable(self.select):
            raise TypeError(f"select must be a function of (r, weights, rng), not {self.select!r}")
        if not callable(self.update):
            choice("update", self.update, "project", "average")
        elif self.momentum == "adaptive":
            raise ValueError(
                "momentum='adaptive' does not go with a function as update, since it has to know "
                "the step as a sum of rows: give momentum a number"
            )

    def _check_damp(self, damp: float) -> None:
        super()._check_damp(damp)
        if damp and callable(self.update):
            self._refuse("damp together with a function as update", "one of them")

    def _for_this_run(self, name: str) -> Any:
        function = getattr(self, name)
        if self.factory and not callable(function := function()):
            raise TypeError(f"with factory=True, {name}() must return a function, not {function!r}")
        return function

    def _parts(self, system: System) -> Parts | None:
        if not system.problem.rows.total_weight:
            return None
        update = Update(is_block=True, averages=self.update == "average")
        step = self._for_this_run("update") if callable(self.update) else None
        return Parts(self._for_this_run("select"), update, self._motion(system), custom_step=step)

    def _engine(self, system: System, goal: Goal) -> Engine:
        return _greedy_engine(self._name, self._parts(system), system, goal)

    def _across_processes(self, is_named: bool) -> Method:
        raise ValueError(
            "a CustomRule needs the whole residual in one place, so it cannot run across MPI "
            "ranks: use 'gmbk', 'gdbk' or 'gbk' with the averaged update"
        )


def _greedy_engine(name: str, parts: Parts | None, system: System, goal: Goal) -> Engine:
    """The engine for a greedy rule.

    `GreedyEngine` has the quickest ways to keep the residual current, but takes only the plain step
    on equations. Relaxation, momentum, shrinkage, a custom step and inequalities need the general
    engine.
    """
    if parts and parts.motion == Motion() and not parts.custom_step and system.sides is None:
        return GreedyEngine(name, parts.rule, parts.update, system, goal)
    return composed_engine(name, parts, system, goal)
