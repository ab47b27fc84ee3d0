"""The single-row methods that keep no residual."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._engines.base import Engine, Goal, Iteration
from .._engines.family.engine import composed_engine
from .._engines.family.parts import Parts
from .._engines.sweeps.between import WithinBounds, without_bounds
from .._engines.sweeps.chunked import ChunkedSweepEngine
from .._engines.sweeps.engine import SweepEngine, quantile_rank
from .._input.scalars import choice, integer, real
from .._kernels.interface.sweeps import RowRule
from .._problem.system import System
from .._support import Array
from .base import require_one_per_row, row_indices, row_values, split_rows
from .stepping import SteppingMethod


class SweepMethod(SteppingMethod):
    """A single-row method that keeps no residual."""

    _iteration = Iteration.ROW
    _takes_bounds = _takes_interval = True

    def _usable_rows(self, weights: Array) -> Array:
        """The nonzero rows that the method may take, in its order."""
        return np.flatnonzero(weights > 0)

    def _row_rule(self, system: System, rows: Array) -> RowRule:
        raise NotImplementedError

    def _rows_read(self) -> int:
        """How many rows the method reads in order to choose one."""
        return 0

    def _parts(self, system: System) -> Parts | None:
        rows = self._usable_rows(system.problem.rows.weights)
        if not len(rows):
            return None
        rule, rows_read = self._row_rule(system, rows), min(self._rows_read(), len(rows))
        return Parts(rule, self._update(), self._motion(system), rows, rows_read)

    def _engine(self, system: System, goal: Goal) -> Engine:
        parts, option = self._parts(system), self._option_with_memory()
        is_damped_within_bounds = system.problem.damp and system.lower is not None
        if option and is_damped_within_bounds:
            self._refuse(f"{option} together with both damp and bounds", "'auto'")
        if system.sides is not None and system.problem.rows.unscaled.has_expensive_passes:
            self._refuse("an Interval while A is read from a store", "'auto', or raise max_memory")
        if not parts or parts.rows is None or option or system.sides is not None:
            return composed_engine(self._name, parts, system, goal)
        sweeps: Any = functools.partial(
            SweepEngine, self._name, parts.rule, parts.rows, parts.rows_read, self.relaxation
        )
        if system.problem.rows.unscaled.has_expensive_passes:
            sweeps = functools.partial(ChunkedSweepEngine, self._name, parts.rows, self.relaxation)
        if is_damped_within_bounds:
            return WithinBounds(sweeps(without_bounds(system), goal), system)
        return sweeps(system, goal)


class ObliviousMethod(SweepMethod):
    """A method whose choice of rows depends on neither b nor x."""

    skip_below: float
    _takes_prox = _stops_at_noise = _shares_passes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("skip_below", real("skip_below", self.skip_below, "[0, 1]"))

    def _is_usable(self, weights: Array) -> Array:
        return (weights > 0) & (weights >= self.skip_below**2 * weights.max(initial=0))


class SamplingMethod(SweepMethod):
    """A method that chooses its row by the residuals of a random sample of rows."""

    sample_size: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("sample_size", integer("sample_size", self.sample_size, 1))

    def _rows_read(self) -> int:
        return self.sample_size


@dataclasses.dataclass(frozen=True)
class Cyclic(ObliviousMethod):
    """The classical Kaczmarz method, known as ART in tomography.

    Each step projects x onto the equation of one row, and the rows take turns. An iteration is one
    row, so a sweep over A is m iterations. The method converges only if the system has an exact
    solution. Its name is "cyclic".

    Parameters
    ----------
    order : None, "shuffle" or array_like of row indices
        None takes the rows from first to last. "shuffle" takes them in a new random order for each
        sweep. An array lists the rows of one sweep.
    skip_below : float in [0, 1]
        Skip the rows whose norm is below this fraction of the largest row norm. A step divides a
        row's noise by its norm, so a tiny row, such as a ray that grazes the image, can ruin x.
    relaxation, momentum, shrink
    """

    order: ArrayLike | None = None
    relaxation: float = 1.0
    skip_below: float = 0.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "cyclic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.order, str):
            choice("order, if a string,", self.order, "shuffle")
        elif self.order is not None:
            self._set("order", row_indices("order", "order", self.order))

    def _check_rows(self, m: int) -> None:
        if isinstance(self.order, tuple) and max(self.order) >= m:
            raise ValueError(f"order holds row {max(self.order)}, but A has {m} rows")

    def _reads_in_order(self) -> bool:
        return self == type(self)(relaxation=self.relaxation, skip_below=self.skip_below)

    def _split_parameter(self, value: Any) -> Any:
        return split_rows(value) if isinstance(value, tuple) else value

    def _usable_rows(self, weights: Array) -> Array:
        if not isinstance(self.order, tuple):
            return np.flatnonzero(self._is_usable(weights))
        order = np.array(self.order, np.intp)
        return order[self._is_usable(weights)[order]]

    def _row_rule(self, system: System, rows: Array) -> RowRule:
        return system.problem.backend.InTurn(rows, system.rng, self.order == "shuffle")


@dataclasses.dataclass(frozen=True)
class RK(ObliviousMethod):
    """Randomized Kaczmarz (Strohmer and Vershynin).

    Each step projects x onto the equation of one row, which is drawn with a probability in
    proportion to its squared norm. The method converges only if the system has an exact solution.
    Its name is "rk".

    Parameters
    ----------
    p : array_like of shape (m,), optional
        Draw the rows in proportion to these numbers instead. They need not add up to 1.
    skip_below : float in [0, 1]
        Skip the rows whose norm is below this fraction of the largest row norm. A step divides a
        row's noise by its norm, so a tiny row, such as a ray that grazes the image, can ruin x.
    relaxation, momentum, shrink
    """

    p: ArrayLike | None = None
    relaxation: float = 1.0
    skip_below: float = 0.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "rk"
    _bounds_expectation = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.p is not None:
            self._set("p", row_values("p", self.p))

    def _check_rows(self, m: int) -> None:
        require_one_per_row("p", self.p, m)

    def _usable_rows(self, weights: Array) -> Array:
        return np.flatnonzero(self._is_usable(weights) & (self.p is None or np.array(self.p) > 0))

    def _expected_gain(self, weights: Array) -> float:
        rows = self._usable_rows(weights)
        if len(rows) < np.count_nonzero(weights):
            return 0.0
        p = (weights if self.p is None else np.array(self.p))[rows]
        p = p / p.max()
        return self.relaxation * (2 - self.relaxation) * (p / p.sum() / weights[rows]).min()

    def _row_rule(self, system: System, rows: Array) -> RowRule:
        p = (system.problem.rows.weights if self.p is None else np.array(self.p))[rows]
        return system.problem.backend.Drawn(rows, system.rng, np.cumsum(p / p.max()))


@dataclasses.dataclass(frozen=True)
class SKM(SamplingMethod):
    """Sampling Kaczmarz-Motzkin (De Loera, Haddock and Needell).

    Each step draws a sample of rows without replacement, and projects x onto the equation with the
    largest residual among them. The system must have an exact solution. The method's name is "skm".

    Parameters
    ----------
    sample_size : int
        The number of rows in the sample. If A has fewer, the sample is all of them.
    relaxation, momentum, shrink
    """

    sample_size: int = 16
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "skm"
    _bounds_expectation = True

    def _expected_gain(self, weights: Array) -> float:
        """The gain of one uniformly drawn row, since the best row of a sample is no worse."""
        gain = self.relaxation * (2 - self.relaxation)
        return gain / (np.count_nonzero(weights) * weights.max())

    def _row_rule(self, system: System, rows: Array) -> RowRule:
        size = min(self.sample_size, len(rows))
        return system.problem.backend.LargestOfSample(rows, system.rng, size)


@dataclasses.dataclass(frozen=True)
class Quantile(SamplingMethod):
    """Quantile randomized Kaczmarz, for a tall system in which part of b is grossly wrong.

    Each step draws a row, and projects x onto its equation unless the row looks corrupted. It looks
    so if its distance from x, |b_i - a_i x| / ||a_i||, is above the q-quantile of the distances in
    a random sample of rows. The other entries of b must be exact; for outliers in noisy data, use
    ``loss="huber"`` instead. The method's name is "quantile".

    Parameters
    ----------
    q : float in (0, 1]
        Keep it below the fraction of the entries of b that are right.
    sample_size : int
        The number of rows in the sample. If A has fewer, the sample is all of them.
    relaxation, momentum, shrink
    """

    q: float = 0.7
    sample_size: int = 100
    relaxation: float = 1.0
    momentum: float | str = 0.0
    shrink: float = 0.0
    _name = "quantile"
    _takes_damp = _takes_interval = False

    def __post_init__(self) -> None:
        self._set("q", real("q", self.q, "(0, 1]"))
        super().__post_init__()
        if self.momentum == "adaptive":
            self._refuse("momentum='adaptive', which needs a consistent system", "a number")

    def _row_rule(self, system: System, rows: Array) -> RowRule:
        problem, size = system.problem, min(self.sample_size, len(rows))
        rank = quantile_rank(self.q, size)
        return problem.backend.BelowQuantile(rows, system.rng, size, rank, problem.rows.weights)

    def _trusted_share(self) -> float:
        return self.q
