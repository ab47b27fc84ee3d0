"""The rate that runs really show."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._result import History, Result
from .._support import Array


def observed_rate(results: Result | Iterable[Result]) -> Array:
    """The average factor by which each of the first k steps multiplied the squared error.

    It is rho_k = (E||x_k - x*||^2 / ||x_0 - x*||^2)^(1/k), where E is the mean over `results`.

    Parameters
    ----------
    results : Result or iterable of Result
        Runs of one method with different seeds, each solved with `x_true` and ``history=True``.

    Returns
    -------
    ndarray
        rho_k for each recorded k >= 1 that all the runs share, so with ``report_every=1`` entry
        k - 1 is rho_k. It ends with the shortest run: solve with ``rtol=0`` and `maxiter` to set
        its length. If b has several columns, so has the array.

    Examples
    --------
    >>> import pykacz
    >>> run = pykacz.solve(np.eye(2), [3, 4], "grmk", x_true=[3, 4], history=True)
    >>> observed_rate(run).round(2)
    array([0.36, 0.  ])
    """
    runs = list(results) if isinstance(results, Iterable) else [results]
    if not runs:
        raise ValueError("results is empty: a rate needs at least one run")
    histories = [history_of("results", run) for run in runs]
    shared = histories[0].iteration
    for history in histories:
        shared = np.intersect1d(shared, history.iteration)
    fractions = [_fraction_left(history, shared[1:]) for history in histories]
    if len({fraction.shape for fraction in fractions}) > 1:
        raise ValueError("results must all have the same number of right-hand sides")
    return (np.mean(fractions, axis=0).T ** (1 / shared[1:])).T


def history_of(name: str, result: Any) -> History:
    if not isinstance(result, Result):
        raise TypeError(f"{name} must come from solve, and not be a {type(result).__name__}")
    if result.history is None:
        raise ValueError(f"{name} must have a history: solve with history=True")
    return result.history


def _fraction_left(history: History, iterations: Array) -> Array:
    """Return the squared error at each of `iterations`, divided by that at the start."""
    errors = history.error_norm
    if errors is None:
        raise ValueError("results must have recorded the error: solve with x_true")
    if not errors[0].all():
        raise ValueError("results holds a run that starts at x_true, so it has no rate")
    return (errors[np.searchsorted(history.iteration, iterations)] / errors[0]) ** 2
