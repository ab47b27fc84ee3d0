"""The repeated runs of one method on one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._result import Result, Status
from .._support import Array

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
    """A seed for each run. A larger `count` adds seeds, and leaves the first ones the same."""
    return tuple(rng.integers(2**63, size=count).tolist())


def with_history(
    timed: Result, solve: Callable[..., Result], kind: bool | str = True, every: int | None = None
) -> Result:
    """The result `timed`, with a history from a second solve so that recording is not timed."""
    every = every or max(1, timed.iterations // _POINTS_ON_A_CURVE)
    limit: dict[str, Any] = {"maxiter": timed.iterations} if timed.status == Status.MAX_TIME else {}
    again = solve(history=kind, report_every=every, max_time=None, **limit)
    return dataclasses.replace(timed, history=again.history)
