"""The repeated runs of one method on one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._result import Result, Status
from .._support import Array

# By default a long history has between this many points and twice as many. More points draw a finer
# curve, and make the untimed solve slower. tests/compare/test_comparison.py covers histories.
_POINTS_ON_A_CURVE = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """The runs of one method on one problem. Each array has an entry for each run.

    Attributes
    ----------
    results : tuple of Result
        The results of the timed solves. Recording would have slowed those, so each history comes
        from a second solve with the same seed.
    seeds : tuple of int
        Pass one to `pykacz.solve` as `rng` to repeat that run.
    iterations, seconds, converged : ndarray
        The `iterations`, `elapsed` and `converged` of each result.
    """

    results: tuple[Result, ...]
    seeds: tuple[int, ...]

    @property
    def iterations(self) -> Array:
        return np.array([result.iterations for result in self.results])

    @property
    def seconds(self) -> Array:
        return np.array([result.elapsed for result in self.results])

    @property
    def converged(self) -> Array:
        return np.array([result.converged for result in self.results])

    def __repr__(self) -> str:
        return f"<Runs: {self.converged.sum()} of {len(self.results)} converged>"


def independent_seeds(rng: np.random.Generator, count: int) -> tuple[int, ...]:
    """Return a seed for each run. A larger `count` leaves the first seeds the same."""
    return tuple(rng.integers(2**63, size=count).tolist())


def with_history(
    timed: Result, solve: Callable[..., Result], kind: bool | str = True, every: int | None = None
) -> Result:
    """Return the result `timed`, with a history from a second call of `solve`.

    Recording would have slowed the timed solve. If that solve ran out of time, the second one stops
    at the same iteration.
    """
    # With a power of two, runs of different lengths record mostly the same iterations.
    # `theory.observed_rate` can average only over iterations that all runs have recorded.
    every = every or 2 ** (max(1, timed.iterations // _POINTS_ON_A_CURVE).bit_length() - 1)
    limit: dict[str, Any] = {"maxiter": timed.iterations} if timed.status == Status.MAX_TIME else {}
    again = solve(history=kind, report_every=every, max_time=None, **limit)
    return dataclasses.replace(timed, history=again.history)
