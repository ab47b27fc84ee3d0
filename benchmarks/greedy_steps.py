"""The section on the cost of a greedy step on tall matrices, and with a rule in Python."""

import functools
import itertools

import numpy as np

import pykacz
from pykacz import io

from . import cases, contenders
from .cells import duration, megabytes, times
from .measure import Contender
from .report import markdown_table

# The methods and their numbers of steps, on matrices in --matrices or in the folder `real` beside
# it.
_FILES = {
    "a9a": [("grmk", 3000), ("gmbk", 17)],
    "cod-rna": [("grmk", 3000), ("gmbk", 17)],
    "mushrooms": [("grmk", 3000), ("gmbk", 17)],
    "well1033": [("gmbk", 300)],
    "illc1033": [("gmbk", 300)],
}


def largest_distance(r, weights, rng):
    return np.argmax(r * r / weights)


def _loop_of_largest_distance(A, b, steps):
    weights, x = np.einsum("ij,ij->i", A, A), np.zeros(A.shape[1])
    for _ in range(steps):
        r = b - A @ x
        i = largest_distance(r, weights, None)
        x += r[i] / weights[i] * A[i]
    return x


def _runs(bench):
    folders = [bench.matrices, bench.matrices.parent / "real"] if bench.matrices else []
    for (name, runs), folder in itertools.product(_FILES.items(), folders):
        if (path := folder / f"{name}.mat").exists():
            yield cases.Case(name, lambda path=path: cases.consistent(io.read_matrix(path))), runs
    yield cases.gaussian(bench, 40_000, 1000), [("grmk", 300)]
    yield cases.gaussian(bench, 1000, 5000), [("CustomRule", 3000)]


def _entrants(system, name, steps):
    A, b = system.A, system.b
    if name == "CustomRule":
        method = pykacz.CustomRule(largest_distance)
        loop = functools.partial(_loop_of_largest_distance, A, b)
    else:
        method, loop = name, functools.partial(contenders.run_numpy_loop, A, b, name, 0)
    ours = functools.partial(pykacz.solve, A, b, method, rtol=0, maxiter=steps, rng=cases.SEED)
    return [Contender("NumPy", lambda: loop(steps), brief=lambda: loop(3)), Contender(name, ours)]


class _SameIterate:
    """The first answer that it is shown, the loop's, is the one that the others must match."""

    expected = None

    def __call__(self, x):
        self.expected = x if self.expected is None else self.expected
        return np.linalg.norm(x - self.expected) <= 1e-7 * np.linalg.norm(self.expected)


def fixed_steps(bench):
    """a fixed number of greedy steps on tall matrices, and with a CustomRule"""
    rows = []
    for case, runs in _runs(bench):
        if not bench.wants(case.name):
            continue
        system = case.build()
        for method, full_steps in runs:
            steps = max(2, full_steps // 30) if bench.quick else full_steps
            entrants = _entrants(system, method, steps)
            loop, ours = bench.compare(f"{case.name}, {method}", _SameIterate(), entrants, True)
            rows.append(
                [
                    *(case.name, method, steps),
                    *(duration(ours.seconds / steps), duration(loop.seconds / steps)),
                    times(loop.seconds / ours.seconds),
                    megabytes(ours.memory),
                ]
            )
    header = ["problem", "method", "steps", "pykacz, a step", "NumPy loop, a step"]
    return markdown_table([*header, "ratio", "peak MB"], rows)
