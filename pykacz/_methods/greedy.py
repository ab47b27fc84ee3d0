"""The methods that choose their rows from the whole residual.

The formulas use r = b − Ax, wᵢ = ‖aᵢ‖² and dᵢ = |rᵢ|²/wᵢ, over the nonzero rows.
"""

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

    With w_i = ||a_i||^2, one of the rows with
    |r_i|^2 >= theta*max|r|^2 + (1-theta)*sum(w*|r|^2)/sum(w)
    is drawn in proportion to |r_i|^2/w_i.

    Parameters
    ----------
    theta : float in [0, 1]
        Larger is greedier.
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

    With d_i = |r_i|^2/||a_i||^2, one of the rows with
    d_i >= theta*max(d) + (1-theta)*||r||^2/||A||_F^2 is drawn in proportion to |r_i|^2.

    Parameters
    ----------
    theta : float in [0, 1]
        Larger is greedier.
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
    """The row with the largest |r_i|; of several, the one with the largest |r_i|/||a_i||.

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
    """The row with the largest |r_i|/||a_i||; of several, the first.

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
    """Greedy Motzkin block Kaczmarz (Zhang and Li): one step on all the rows of GRMK's set.

    Parameters
    ----------
    theta : float in [0, 1]
        As for `GRMK`.
    xi : float in (0, 1], optional
        Take the rows with |r_i|^2 >= xi*max|r|^2 instead; `theta` is then not used.
    update : {"project", "average"}
        The pseudoinverse step, or the weighted average of the single-row projections.
    weights : None, "uniform" or array_like of shape (m,)
        For the average: the best step along the averaged direction, one over the number of
        rows in the block, or a weight for each row of A, used as given.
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
    """Greedy distance block Kaczmarz (Zhang and Li): one step on all the rows of GRK's set.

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

    With d_i = |r_i|^2/||a_i||^2, one step on all the rows with d_i >= eta*max(d).

    Parameters
    ----------
    eta : float in (0, 1]
        Larger gives smaller blocks.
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

    With eta equal to r on the rows of GDBK's set, and 0 elsewhere,
    x += ||eta||^2 / ||A^H eta||^2 * A^H eta.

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
    """A greedy method with your own selection rule.

    Parameters
    ----------
    select : callable
        `select(r, weights, rng)` returns the row of the next step, or an array of rows. It gets
        read-only views of the residual and of the squared row norms, and the run's
        `numpy.random.Generator`. The next step overwrites `r`, so copy what you keep. Zero rows
        are passed over, and a row that repeats in a block counts once.
    update : {"project", "average"} or callable
        The step on an array of rows, as for `GMBK`. Or `update(x, rows, r)`, which returns the move
        of x. It gets copies of x and of the whole residual, and `rows` is always an array.
    relaxation, momentum, shrink
    factory : bool
        For a rule that remembers earlier steps. `select` is then called without arguments at the
        start of each solve and each column, and returns the rule for that run. A class will do. The
        same goes for a function as `update`.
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
    """A plain step on equations has an engine that keeps r in quicker ways."""
    if parts and parts.motion == Motion() and not parts.custom_step and system.sides is None:
        return GreedyEngine(name, parts.rule, parts.update, system, goal)
    return composed_engine(name, parts, system, goal)
