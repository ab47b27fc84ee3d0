"""The function `compare`, which runs several methods on several problems."""

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._api import solve
from .._input.scalars import flag, integer, random_generator
from .._methods import Method, check_method
from .._result import ConvergenceWarning, Result
from .comparison import Comparison
from .labels import label_of
from .runs import Runs, independent_seeds, with_history
from .systems import LinearSystem, as_system, is_factory

_OPTIONS_OF_SOLVE = tuple(solve.__kwdefaults__ or ())


def compare(
    problems: Any,
    methods: Any,
    *,
    runs: int = 10,
    rng: Any = None,
    history: bool | str = True,
    report_every: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Run each method on each problem several times, with independent seeds.

    Run k of every method has the same seed and the same system. The methods take turns in a random
    order, so that a change in the machine's load falls on all alike. Each time includes set-up.

    Parameters
    ----------
    problems : mapping from name to problem, or one problem
        A problem is one of these:

        - a matrix A, for which b = Ax is made from a random x;
        - a tuple ``(A, b)`` or ``(A, b, x_true)``;
        - a `pykacz.problems.Problem`;
        - a function that takes a `numpy.random.Generator` and returns one of the above. It is
          called for each run, so each run can have a new matrix.
    methods : sequence of methods, or mapping from label to method
        Names or objects, as for `pykacz.solve`.
    runs : int, default 10
        How many times each method solves each problem.
    rng : optional
        Whatever `numpy.random.default_rng` takes. The seeds are drawn from it.
    history : bool or "error"
        Whether to record curves for `plot.convergence`. Each system is then solved once more,
        untimed. "error" records only the error, which is cheaper.
    report_every : int, optional
        Iterations between the points of a curve. By default a curve has 200 to 400 points.
    progress : bool
        Show a progress bar; needs tqdm.
    **options
        Passed to `solve`, such as `rtol`, `maxiter` or ``stop="error"``. If a problem has no
        x_true, errors are measured against its least-squares solution of minimum norm.

    Returns
    -------
    Comparison
        A run that did not converge is marked in it, and gives no warning.

    Examples
    --------
    >>> table = compare({"identity": np.eye(5)}, ["motzkin", "gbk"], runs=3, rng=0)
    >>> table["identity", "motzkin"].iterations
    array([5, 5, 5])
    """
    named, labelled = _named_problems(problems), _labelled_methods(methods)
    runs, generator = integer("runs", runs, 1), random_generator(rng)
    history = history if isinstance(history, str) else flag("history", history)
    if report_every is not None:
        report_every = integer("report_every", report_every, 1)
    for name in options:
        if name not in _OPTIONS_OF_SOLVE:
            raise TypeError(f"compare() got an unexpected keyword argument {name!r}")
    needs_x_true = history == "error" or options.get("stop") == "error"
    needs_x_true &= options.get("x_true") is None
    seeds = independent_seeds(generator, runs)
    results: dict[tuple[str, str], list[Result]] = {
        (name, label): [] for name in named for label in labelled
    }

    def system(name: str, seed: int) -> LinearSystem:
        # The method will draw from default_rng(seed), so the problem needs another stream.
        problem, own = named[name], np.random.default_rng([seed, 1])
        with _naming(f"problem {name!r}"):
            return as_system(problem(own) if is_factory(problem) else problem, own, needs_x_true)

    with warnings.catch_warnings(), _bar(progress, runs * len(results)) as advance:
        warnings.simplefilter("ignore", ConvergenceWarning)
        systems = {name: system(name, seeds[0]) for name in named}
        # One iteration of each method on each problem finds a bad combination early. It also warms
        # the caches and the threads.
        for name, label in results:
            with _naming(f"{label!r} on {name!r}"):
                trial = {"maxiter": 1, "callback": None, "history": history}
                _solve(systems[name], labelled[label], seeds[0], options, **trial)
        for name in named:
            posed = systems.pop(name)
            for run, seed in enumerate(seeds):
                if run and is_factory(named[name]):
                    posed = system(name, seed)
                for place in np.random.default_rng([seed, 2]).permutation(len(labelled)):
                    label = list(labelled)[place]
                    once = functools.partial(_solve, posed, labelled[label], seed, options)
                    result = once()
                    if history:
                        result = with_history(result, once, history, report_every)
                    results[name, label].append(result)
                    advance()
    return Comparison({key: Runs(tuple(own), seeds) for key, own in results.items()})


def _solve(
    posed: LinearSystem, method: Method, seed: int, options: dict[str, Any], **changes: Any
) -> Result:
    return solve(posed.A, posed.b, method, **{"x_true": posed.x_true} | options | changes, rng=seed)


def _named_problems(problems: Any) -> dict[str, Any]:
    if not isinstance(problems, Mapping):
        name = getattr(problems, "name", None)
        return {name if isinstance(name, str) else "A": problems}
    return _distinct("problems", [(str(name), each) for name, each in problems.items()])


def _labelled_methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), check_method(each)) for label, each in methods.items()]
    else:
        is_several = isinstance(methods, Iterable) and not isinstance(methods, str)
        checked = map(check_method, methods if is_several else [methods])
        pairs = [(label_of(each), each) for each in checked]
    return _distinct("methods", pairs)


def _distinct(argument: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if not pairs:
        raise ValueError(f"{argument} is empty: there is nothing to compare")
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{argument} has {name!r} twice: pass a mapping with distinct names")
    return dict(pairs)


@contextlib.contextmanager
def _naming(subject: str) -> Iterator[None]:
    """Put `subject` before the message of any ValueError or TypeError."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):
            raise  # a subclass is left as it is, since the caller may want to catch it
        raise type(error)(f"{subject}: {error}") from error


@contextlib.contextmanager
def _bar(progress: Any, total: int) -> Iterator[Any]:
    """Show a progress bar if asked to, and yield the function to call after each run."""
    if not flag("progress", progress):
        yield lambda: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: `pip install tqdm`") from None
    with tqdm(total=total, unit="run") as bar:
        yield bar.update
