"""The paper's ten experiments. A trial is one of them on the matrix of one seed."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import pykacz
from pykacz import problems, theory

METHODS = ("grk", "grmk", "gdbk", "gmbk")
RTOL = 1e-5  # the paper's RES and RR are squared, and it stops at 1e-10
# On uniform matrices a block run takes from ten steps to thousands, so rates get a fixed count.
BLOCK_STEPS = 20


class Plan(NamedTuple):
    seeds: int
    runs_for_a_rate: int
    timings: int
    shrink: int


FULL = Plan(seeds=8, runs_for_a_rate=10, timings=2, shrink=1)
QUICK = Plan(seeds=2, runs_for_a_rate=3, timings=1, shrink=10)


class RateTrial(NamedTuple):
    """Each mapping goes from a method's name to an array over the steps."""

    rates: dict
    factors: dict
    steps_checked: int
    steps_above_bound: int


@dataclasses.dataclass(frozen=True)
class Rates:
    """A panel of Figure 1 or 2: observed rates on a uniform matrix."""

    figure: int
    shape: tuple[int, int]
    methods: tuple[str, str]

    @property
    def name(self):
        return "uniform {}×{}".format(*self.shape)

    def trial(self, seed, plan):
        problem = problems.uniform(*self.shape, rng=seed)
        lambda_min = theory.smallest_positive_eigenvalue(problem.A)
        rates, factors = {}, {}
        for method in self.methods:
            runs = self._runs(problem, method, seed, plan)
            rates[method] = theory.observed_rate(runs)
            if method != "gdbk":  # the paper gives it no bound
                factors[method] = theory.step_factors(
                    problem.A, runs[0], b=problem.b, lambda_min=lambda_min
                )
        # The theorems are about the second method of each pair, whose runs these are.
        errors = runs[0].history.error_norm ** 2
        above = np.count_nonzero(errors[1:] > factors[method] * errors[:-1] * (1 + 1e-9))
        return RateTrial(rates, factors, len(errors) - 1, above)

    def _runs(self, problem, method, seed, plan):
        solver = pykacz.Solver(problem.A, method)
        options = {"x_true": problem.x_true, "stop": "error", "rtol": RTOL, "history": True}
        if method in ("gdbk", "gmbk"):  # deterministic, so one run is the expectation
            return [solver.solve(problem.b, callback=_stop_after(BLOCK_STEPS), **options)]
        streams = np.random.default_rng(seed).spawn(plan.runs_for_a_rate)
        return [_verified(problem, solver.solve(problem.b, rng=s, **options)) for s in streams]


def _stop_after(steps):
    count = itertools.count(1)

    def callback(x):
        if next(count) >= steps:
            raise StopIteration

    return callback


class Timed(NamedTuple):
    """The mean steps and the least time of a method's runs on one matrix."""

    steps: float
    seconds: float
    runs: pykacz.Runs


@dataclasses.dataclass(frozen=True)
class Race:
    """One of Figures 3 to 10: the four methods, until RES or RR is below 1e-10."""

    figure: int
    family: str
    matrix: str
    make: Callable
    measure: str

    @property
    def name(self):
        return f"{self.matrix}, {self.measure}"

    def trial(self, seed, plan):
        """A `Timed` for each method."""
        problem = self.make(rng=seed)
        stop, history = ("error", "error") if self.measure == "RES" else ("residual", True)
        table = pykacz.compare(
            problem, METHODS, runs=plan.timings, rng=seed, history=history, stop=stop, rtol=RTOL
        )
        trial = {}
        for (_, method), runs in table.items():
            for result in runs.results:
                _verified(problem, result, self.measure)
            trial[method] = Timed(runs.iterations.mean(), runs.seconds.min(), runs)
        return trial


def _verified(problem, result, measure="RES"):
    if measure == "RES":
        left, whole = result.x - problem.x_true, problem.x_true
    else:
        left, whole = problem.b - problem.A @ result.x, problem.b
    if not np.linalg.norm(left) <= RTOL * (1 + 1e-6) * np.linalg.norm(whole):
        raise RuntimeError(f"{result.method} missed its {measure} on {problem}: {result.message}")
    return result


def experiments(plan):
    """In the order of the paper's figures."""

    def small(*shape):
        return tuple(size // plan.shrink for size in shape)

    def race(figure, family, generator, shape, *arguments):
        m, n = small(*shape)

        def make(rng):
            return generator(m, n, *arguments, rng=rng)

        name = f"{generator.__name__} {m}×{n}"
        return Race(figure, family, name, make, "RES" if m > n else "RR")

    return [
        Rates(1, small(2000, 200), ("grk", "grmk")),
        Rates(1, small(5000, 200), ("grk", "grmk")),
        Rates(2, small(1000, 200), ("gdbk", "gmbk")),
        Rates(2, small(5000, 1000), ("gdbk", "gmbk")),
        race(3, "dense", problems.gaussian, (5000, 1000)),
        race(4, "dense", problems.gaussian, (1000, 5000)),
        race(5, "sparse", problems.sprandn, (5000, 500), 0.2, 0.8),
        race(6, "sparse", problems.sprandn, (500, 5000), 0.2, 0.8),
        race(7, "sparse", problems.sprand, (5000, 500), 0.2, 0.8),
        race(8, "sparse", problems.sprand, (500, 5000), 0.2, 0.8),
        Race(9, "mk9-b3", "mk9-b3", problems.mk9_b3, "RES"),
        Race(10, "mk9-b3", "mk9-b3", problems.mk9_b3, "RR"),
    ]
