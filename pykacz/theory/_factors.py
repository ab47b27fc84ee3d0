"""Bounds on the factor by which one step multiplies the squared error.

Write wᵢ = ‖aᵢ‖² for the "weight" of row i, F = Σwᵢ, and λ for the smallest positive eigenvalue of
AᴴA. A greedy rule steps on rows whose key, |rᵢ|² or |rᵢ|²/wᵢ, reaches a threshold T. Every greedy
bound follows from three inequalities:

- The step lowers ‖x − x*‖² by at least `_decrease` · T.
- T ≥ `_threshold` · ‖r‖².
- ‖r‖² ≥ λ‖x − x*‖².

So the factor is 1 − gain · λ, where the "gain" is `_decrease` · `_threshold`. A row is "open" if
its residual can be nonzero. A projection closes the rows that it used, for the next step.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engines.greedy.engine import Update
from .._input.arrays import as_numbers, require_finite
from .._input.scalars import flag
from .._kernels.interface.greedy import Rule
from .._methods import Method, check_method
from .._result import History, Result
from .._support import Array
from .._support.scaling import largest_part, shifted
from ._rates import history_of
from ._spectrum import Spectrum


def convergence_factor(
    A: Any, method: str | Method, *, first_step: bool = False, lambda_min: float | None = None
) -> float:
    """A bound on ||x_{k+1} - x*||^2 / ||x_k - x*||^2 for every step k >= 1, whatever b and x_0 are.

    For "grmk" and "gmbk" it is Theorem 1 or 2 of Zhang and Li, for the worst set of rows that a
    step could choose. For "grk" and "gdbk" it is the factor of Bai and Wu, and for "rk" that of
    Strohmer and Vershynin. The system must be consistent. Zero rows are left out.

    Parameters
    ----------
    A : array_like or sparse, shape (m, n)
    method : str or method object
        A greedy method, "rk" or "skm". For the last two the bound is on the expectation.
    first_step : bool
        Give the slightly weaker bound that holds for step 0 too.
    lambda_min : float, optional
        The smallest positive eigenvalue of A^H A, or a lower bound on it. A large matrix needs it:
        see `smallest_positive_eigenvalue`.

    Returns
    -------
    float
        In [0, 1].

    Examples
    --------
    >>> convergence_factor(np.eye(4), "rk"), round(convergence_factor(np.eye(4), "grmk"), 4)
    (0.75, 0.7083)
    """
    method, first_step = _bounded_method(check_method(method)), flag("first_step", first_step)
    spectrum = Spectrum(A)
    method._check_rows(len(spectrum.weights))
    gain = _worst_gain(spectrum, method, first_step)
    return float(_factors(gain, spectrum.lambda_min(lambda_min)))


def step_factors(
    A: Any, result: Result, *, b: Any = None, x0: Any = None, lambda_min: float | None = None
) -> Array:
    """A bound on ||x_{k+1} - x*||^2 / ||x_k - x*||^2 for each step of a run, from its rows.

    No factor exceeds the bound of `convergence_factor`. For "gmbk" the factors are those of
    Theorem 2 of Zhang and Li.

    Parameters
    ----------
    A : array_like or sparse, shape (m, n)
    result : Result
        A run on a consistent system with one right-hand side and no `damp`. It needs
        ``history=True``, and a method that `convergence_factor` takes.
    b, x0 : array_like, optional
        The b and x0 of the run. Theorem 1, for "grmk", uses the longest row in the set that a step
        drew from, but a history holds only the row that was drawn. Without `b` the drawn row is
        used instead, which gives a sharper bound on the step that was really taken. With `b` the
        sets are recomputed, at one pass over A for each step, and the factors are the theorem's.
    lambda_min : float, optional
        As for `convergence_factor`.

    Returns
    -------
    ndarray, shape (result.iterations,)
        Their cumulative product bounds ||x_k - x*||^2 / ||x_0 - x*||^2.

    Examples
    --------
    >>> import pykacz
    >>> A = np.diag([1, 2])
    >>> step_factors(A, pykacz.solve(A, [3, 4], "grmk", history=True)).round(3)
    array([0.95 , 0.775])
    """
    history = history_of("result", result)
    method, spectrum = _bounded_method(history.method), Spectrum(A)
    steps = _rows_of_steps(history, result.x, spectrum)
    method._check_rows(len(spectrum.weights))
    if b is None and x0 is not None:
        raise ValueError("x0 is of use only together with b")
    if (rule := method._rule()) is None:
        gains = [_worst_gain(spectrum, method, first_step=False)] * len(steps)
    elif b is None or method._update().is_block or rule.by_distance:
        gains = list(_gains(spectrum, rule, method._update(), steps, steps))
    else:
        sets = list(_replayed_sets(spectrum, rule, history.rows, b, x0))
        gains = list(_gains(spectrum, rule, method._update(), steps, sets))
    return _factors(np.array(gains), spectrum.lambda_min(lambda_min))


def _factors(gains: Any, lambda_min: float) -> Array:
    # The formulas go below 0 only for steps that would follow an exact solution.
    return np.maximum(1 - gains * lambda_min, 0)


def _bounded_method(method: Method) -> Method:
    """Return the method, or raise a ValueError if no bound is known for it."""
    if not (method._rule() or method._bounds_expectation):
        raise ValueError(
            f"method {method._name!r} has no bound for a single step: there is one for 'grmk', "
            "'grk', 'gmbk', 'gdbk', 'gbk', 'motzkin', 'max-distance', 'rk' and 'skm'"
        )
    if variation := method._variation():
        raise ValueError(f"method {method._name!r} has no bound for a single step with {variation}")
    if method._update().by_norms:
        raise ValueError(f"method {method._name!r} has no bound for a single step here")
    if isinstance(method._update().weights, tuple):
        raise ValueError("method has no bound with weights of your own, which can even diverge")
    return method


def _threshold(rule: Rule, total: float, open_weight: float, least_open: float) -> float:
    """Return a lower bound on T / ‖r‖².

    `total` is F. `open_weight` is at least the sum of the weights of the open rows, and
    `least_open` is at most their smallest weight.
    """
    lift = total / open_weight if open_weight > 0 else np.inf
    coefficient = (rule.of_largest * lift if rule.of_largest else 0.0) + rule.of_mean
    return coefficient / total * (1.0 if rule.by_distance else least_open)


def _decrease(spectrum: Spectrum, rule: Rule, rows: Array, as_block: bool) -> float:
    """Return a lower bound on the fall in the squared error, over T, for a step on `rows`."""
    weights = spectrum.weights[rows]
    if as_block:
        return (weights.sum() if rule.by_distance else len(rows)) / spectrum.lambda_max(rows)
    return 1.0 if rule.by_distance else 1 / weights.max()


def _worst_gain(spectrum: Spectrum, method: Method, first_step: bool) -> float:
    """Return the gain that holds whichever rows a step takes."""
    if (rule := method._rule()) is None:
        return method._expected_gain(spectrum.weights)
    total, least = spectrum.total_weight, spectrum.weights[spectrum.nonzero].min()
    # The previous projection has closed at least one row, which raises the bound on T.
    closed = 0.0 if method._update().averages or first_step else least
    threshold = _threshold(rule, total, total - closed, least)
    return threshold * _decrease(spectrum, rule, spectrum.nonzero, as_block=False)


def _gains(
    spectrum: Spectrum, rule: Rule, update: Update, steps: list[Array], sets: list[Array]
) -> Iterator[float]:
    """Yield the gain of each step.

    `steps` has the rows that each step used, and `sets` the rows that it chose them from.
    """
    weights, total = spectrum.weights, spectrum.total_weight
    as_block = update.is_block and not update.averages
    shortest_first = spectrum.nonzero[np.argsort(weights[spectrum.nonzero])]
    least = weights[shortest_first[0]]
    open_weight, least_open = total, least
    for used, candidates in zip(steps, sets, strict=True):
        threshold = _threshold(rule, total, open_weight, least_open)
        yield threshold * _decrease(spectrum, rule, candidates, as_block)
        if not update.averages:
            shortest = shortest_first[: len(used) + 1]
            least_open = weights[shortest[np.argmin(np.isin(shortest, used))]]
            # Theorem 1 subtracts the least weight of any row from F, and Theorem 2 the block's.
            open_weight = np.delete(weights, used).sum() if as_block else total - least


def _rows_of_steps(history: History, x: Array, spectrum: Spectrum) -> list[Array]:
    """Return the rows that each step used, after checking that the run fits the matrix."""
    if history.damp:
        raise ValueError("result was solved with damp, and the bounds are for Ax = b itself")
    if history.rows is None:
        raise ValueError("result must have recorded its rows: solve with history=True")
    if x.ndim == 2 and x.shape[1] != 1:
        raise ValueError(f"result must have one right-hand side, but it has {x.shape[1]}")
    steps = [np.atleast_1d(rows) for rows in history.rows]
    used = np.concatenate([spectrum.nonzero[:1], *steps])
    m, n = spectrum.matrix.shape
    if len(x) != n or used.max() >= m or not spectrum.weights[used].all():
        raise ValueError("A is not the matrix that result was solved with")
    return steps


def _replayed_sets(spectrum: Spectrum, rule: Rule, rows: Array, b: Any, x0: Any) -> Iterator[Array]:
    """Repeat a run of single rows, and yield the set of rows that each step drew from.

    The rule's key must be |rᵢ|².
    """
    A, weights, nonzero = spectrum.matrix, spectrum.weights, spectrum.nonzero
    m, n = A.shape
    b = shifted(_vector("b", b, m), -spectrum.exponent)
    x = np.zeros(n) if x0 is None else _vector("x0", x0, n)
    w = weights[nonzero]
    for i in rows:
        r = b - A @ x
        keys = np.abs(r[nonzero] / (largest_part(r) or 1)) ** 2
        threshold = rule.of_largest * keys.max() + rule.of_mean * (w @ keys) / spectrum.total_weight
        # Rounding may put the row that was taken on the other side of the threshold.
        yield np.append(nonzero[keys >= threshold], i)
        x = x + A[[i]].conj().T @ (r[[i]] / weights[i])


def _vector(name: str, value: Any, length: int) -> Array:
    vector = as_numbers(name, value)
    if vector.shape not in ((length,), (length, 1)):
        raise ValueError(f"{name} must have shape ({length},), but its shape is {vector.shape}")
    require_finite(name, vector)
    return vector.reshape(length).astype(np.promote_types(vector.dtype, float))
