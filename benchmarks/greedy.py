"""The sections on the greedy methods."""

import dataclasses

import kaczmarz
import numpy as np
from scipy import sparse

import pykacz

from . import cases, contenders
from .cells import duration, geometric_mean_row, megabytes, times
from .measure import Contender
from .report import markdown_table

_BRIEF_STEPS = 200


def _against_numpy(bench, methods):
    header = [
        *("problem", "method", "steps", "pykacz", "NumPy loop", "ratio"),
        *("lsqr", "ratio to lsqr", "peak MB, pykacz / loop"),
    ]
    rows, ratios = [], []
    for name, system in cases.built(bench, cases.paper_problems(bench)):
        (lsqr,) = bench.compare(
            name, system.is_solved_by, [contenders.scipy_solver(system, "lsqr")]
        )
        for method in methods:
            entrants = [contenders.ours(system, method), contenders.numpy_loop(system, method)]
            ours, loop = bench.compare(
                f"{name}, {method}", system.is_solved_by, entrants, memory=True
            )
            ratios.append(loop.seconds / ours.seconds)
            # The two take the same rows, unless rounding breaks a tie differently.
            steps = dict.fromkeys(str(each.answer.iterations) for each in (ours, loop))
            rows.append(
                [
                    *(name, method, " / ".join(steps)),
                    *(duration(ours.seconds), duration(loop.seconds), times(ratios[-1])),
                    *(duration(lsqr.seconds), times(lsqr.seconds / ours.seconds)),
                    megabytes(ours.memory, loop.memory),
                ]
            )
    return markdown_table(header, [*rows, geometric_mean_row(header, ratios)])


def single_row(bench):
    """GRMK and GRK against a NumPy loop"""
    return _against_numpy(bench, ("grmk", "grk"))


def against_gram(bench):
    """a whole GRMK solve against the product A @ A.T alone"""
    rows = []
    for name, system in cases.built(bench, [cases.gaussian(bench, 5000, 1000)]):
        A = system.A

        def is_right(answer, system=system):
            return answer.ndim == 2 or system.is_solved_by(answer)

        entrants = [contenders.ours(system, "grmk"), Contender("A @ A.T", lambda A=A: A @ A.T)]
        ours, product = bench.compare(name, is_right, entrants, memory=True)
        rows.append(
            [
                *(name, duration(ours.seconds), duration(product.seconds)),
                times(product.seconds / ours.seconds),
                megabytes(ours.memory, product.memory),
            ]
        )
    return markdown_table(["problem", "grmk", "`A @ A.T`", "ratio", "peak MB"], rows)


def blocks(bench):
    """GMBK and GDBK against a NumPy loop"""
    return _against_numpy(bench, ("gmbk", "gdbk"))


def max_distance(bench):
    """`max-distance` against the package kaczmarz-algorithms"""
    header = [
        *("problem", "steps", "pykacz, a step", "kaczmarz-algorithms, a step"),
        *("ratio", "peak MB, pykacz / peer"),
    ]
    rows, ratios = [], []
    for name, system in cases.built(bench, cases.paper_problems(bench)):
        contender = contenders.ours(system, "max-distance")
        steps = contender.run().iterations
        (ours,) = bench.compare(name, system.is_solved_by, [contender], memory=True)
        # Ties can send the peer along other rows, so it may end a little short after these steps.
        nearly = dataclasses.replace(system, rtol=2 * system.rtol)
        (peer,) = bench.compare(
            f"{name}, peer", nearly.is_solved_by, [_their_max_distance(system, steps)], memory=True
        )
        ratios.append(peer.seconds / ours.seconds)
        rows.append(
            [
                *(name, steps, duration(ours.seconds / steps), duration(peer.seconds / steps)),
                times(ratios[-1]),
                megabytes(ours.memory, peer.memory),
            ]
        )
    return markdown_table(header, [*rows, geometric_mean_row(header, ratios)])


def _their_max_distance(system, steps):
    """Without zero rows, which it divides by, and without its test, which costs a second pass."""
    A, b = system.A, system.b
    if sparse.issparse(A):
        filled = np.flatnonzero(abs(A).sum(axis=1))
        A, b = A[filled], b[filled]

    def run(steps):
        return kaczmarz.MaxDistance.solve(A, b, tol=None, maxiter=steps)

    return Contender("kaczmarz-algorithms", lambda: run(steps), brief=lambda: run(10))


def reuse(bench):
    """a second GRMK solve on a Solver, against lsqr"""
    lines = []
    for name, first in cases.built(bench, [cases.gaussian(bench, 1000, 5000)]):
        solver = pykacz.Solver(first.A, "grmk")
        solver.solve(first.b, rng=cases.SEED)
        second = cases.consistent(first.A)
        entrants = [
            Contender("Solver.solve", lambda s=solver, b=second.b: s.solve(b, rng=cases.SEED)),
            contenders.scipy_solver(second, "lsqr"),
        ]
        ours, lsqr = (each.seconds for each in bench.compare(name, second.is_solved_by, entrants))
        lines.append(
            f"On {name} that second solve takes {duration(ours)}, and `lsqr` takes "
            f"{duration(lsqr)}. The ratio is {times(lsqr / ours)}."
        )
    return "\n".join(lines)


def step_cost(bench):
    """how the cost of a sparse GRMK step grows with m"""
    sizes = (10**2, 10**3, 10**4) if bench.quick else (10**4, 10**5, 10**6)
    rows, costs = [], []
    for m in sizes:
        name, system = f"{m}×{m // 5}", cases.consistent(cases.random_rows(m, m // 5, 5))
        system.rtol = 0.1  # the same share of a solve at every size, and seconds at the largest
        contender = _with_brief_run(contenders.ours(system, "grmk"))
        (ours,) = bench.compare(name, system.is_solved_by, [contender], memory=True)
        costs.append(ours.seconds / ours.answer.iterations)
        growth = costs[-1] / costs[0]
        rows.append(
            [
                *(name, duration(ours.seconds), ours.answer.iterations, duration(costs[-1])),
                *(times(growth), megabytes(ours.memory)),
            ]
        )
    header = ["size", "time", "steps", "a step", "growth", "peak MB"]
    return markdown_table(header, rows)


def budget(bench):
    """systems whose Gram matrix is far beyond `max_memory`"""
    budgets = [
        # GRMK would take minutes over five digits of this one.
        (cases.gaussian(bench, 80_000, 1000), 500e6, {"grmk": 1e-2, "gmbk": cases.RTOL}),
        (cases.dense_column(bench), 50e6, {"grmk": cases.RTOL, "gmbk": cases.RTOL}),
    ]
    rows = []
    for case, allowed, tolerances in budgets:
        if not bench.wants(case.name):
            continue
        system, allowed = case.build(), allowed / (25 if bench.quick else 1)
        m = system.A.shape[0]
        for method, rtol in tolerances.items():
            system.rtol = rtol
            contender = contenders.ours(system, method, max_memory=allowed)
            if method == "grmk":
                contender = _with_brief_run(contender)
            (ours,) = bench.compare(
                f"{case.name}, {method}", system.is_solved_by, [contender], memory=True
            )
            rows.append(
                [
                    *(case.name, method, f"{rtol:g}", duration(ours.seconds)),
                    ours.answer.iterations,
                    *map(megabytes, (8 * m * m, allowed, ours.memory)),
                ]
            )
    header = ["problem", "method", "rtol", "time", "steps", "Gram matrix, MB", "`max_memory`, MB"]
    return markdown_table([*header, "peak MB"], rows)


def _with_brief_run(contender):
    """It is stopped by a callback, since a small `maxiter` would change what it allocates."""

    def stop(x):
        raise StopIteration

    return dataclasses.replace(
        contender, brief=lambda: contender.run(callback=stop, report_every=_BRIEF_STEPS)
    )
