"""The sections on the greedy methods."""

import dataclasses

import kaczmarz
import numpy as np
from scipy import sparse

import pykacz

from . import cases, contenders
from .cells import (
    against_target,
    duration,
    geometric_mean,
    geometric_mean_row,
    marked,
    megabytes,
    times,
    verdict,
)
from .measure import Contender
from .report import markdown_table

# `max_memory` does not count the solver's vectors, so this many of length m + n are let pass.
_VECTORS_BEYOND_BUDGET = 16
_BRIEF_STEPS = 200


def _against_numpy(bench, mean_targets, target):
    """Two methods side by side. The cells with two figures have pykacz's, then the loop's."""
    header, rows, ratios = ["problem", "lsqr"], [], {method: [] for method in mean_targets}
    for name, system in cases.built(bench, cases.paper_problems(bench)):
        (lsqr,) = bench.compare(
            name, system.is_solved_by, [contenders.scipy_solver(system, "lsqr")]
        )
        rows.append([name, duration(lsqr.seconds)])
        for method in mean_targets:
            entrants = [contenders.ours(system, method), contenders.numpy_loop(system, method)]
            ours, loop = bench.compare(
                f"{name}, {method}", system.is_solved_by, entrants, memory=True
            )
            ratios[method].append(loop.seconds / ours.seconds)
            rows[-1] += [
                f"{duration(ours.seconds)} / {duration(loop.seconds)}",
                marked(ratios[method][-1], target),
                f"{ours.answer.iterations} / {loop.answer.iterations}",
                megabytes(ours.memory, loop.memory),
            ]
    means = ["**geometric mean**", ""]
    for method, mean_target in mean_targets.items():
        header += [f"{method} / loop", f"ratio, target {times(target)}", "steps", "peak MB"]
        means += ["", marked(geometric_mean(ratios[method]), mean_target), "", ""]
    return markdown_table(header, [*rows, means])


def single_row(bench):
    """GRMK and GRK against a NumPy loop"""
    return _against_numpy(bench, {"grmk": 50, "grk": 50}, 20)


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
                *against_target(product.seconds / ours.seconds, 1.3),
                *(
                    megabytes(ours.memory, product.memory),
                    verdict(2 * ours.memory <= product.memory),
                ),
            ]
        )
    header = ["problem", "grmk", "`A @ A.T`", "ratio", "target", "met"]
    return markdown_table([*header, "peak MB", "at most half"], rows)


def blocks(bench):
    """GMBK and GDBK against a NumPy loop"""
    return _against_numpy(bench, {"gmbk": None, "gdbk": None}, 5)


def max_distance(bench):
    """`max-distance` against the package kaczmarz-algorithms"""
    header = [
        *("problem", "steps", "pykacz, a step", "kaczmarz-algorithms, a step"),
        *("ratio", "target", "met", "peak MB, pykacz / peer"),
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
                *against_target(ratios[-1], 20),
                megabytes(ours.memory, peer.memory),
            ]
        )
    return markdown_table(header, [*rows, geometric_mean_row(header, "geometric mean", ratios)])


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
            f"{name}: {duration(ours)}, and `lsqr` {duration(lsqr)}: {marked(lsqr / ours, 2)}."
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
        target = ["at most 15×", verdict(growth <= 15)] if m == sizes[-1] else ["", ""]
        rows.append(
            [
                *(name, duration(ours.seconds), ours.answer.iterations, duration(costs[-1])),
                *(times(growth), *target, megabytes(ours.memory)),
            ]
        )
    header = ["size", "time", "steps", "a step", "growth", "target", "met", "peak MB"]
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
        m, n = system.A.shape
        for method, rtol in tolerances.items():
            system.rtol = rtol
            contender = contenders.ours(system, method, max_memory=allowed)
            if method == "grmk":
                contender = _with_brief_run(contender)
            (ours,) = bench.compare(
                f"{case.name}, {method}", system.is_solved_by, [contender], memory=True
            )
            fits = ours.memory <= allowed + _VECTORS_BEYOND_BUDGET * 8 * (m + n)
            rows.append(
                [
                    *(case.name, method, f"{rtol:g}", duration(ours.seconds)),
                    ours.answer.iterations,
                    *map(megabytes, (8 * m * m, allowed, ours.memory)),
                    verdict(fits and not np.isnan(ours.seconds)),
                ]
            )
    header = ["problem", "method", "rtol", "time", "steps", "Gram matrix, MB", "budget, MB"]
    return markdown_table([*header, "peak MB", "met"], rows)


def _with_brief_run(contender):
    """It is stopped by a callback, since a small `maxiter` would change what it allocates."""

    def stop(x):
        raise StopIteration

    return dataclasses.replace(
        contender, brief=lambda: contender.run(callback=stop, report_every=_BRIEF_STEPS)
    )
