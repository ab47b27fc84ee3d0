"""The section on what a history costs, and how far its clock is from the unrecorded run's."""

import functools

import numpy as np

import pykacz

from . import cases
from .cells import duration, times
from .measure import Contender
from .report import markdown_table

_STEPS = 3000


def cost(bench):
    """a history at every step, against the unrecorded run"""
    m, n = bench.size(2000), bench.size(100)
    name, rows = f"Gaussian {m}×{n}", []
    problem = pykacz.problems.gaussian(m, n, rng=cases.SEED)
    for method in ("rk", "grmk") if bench.wants(name) else ():
        options = dict(rtol=0, maxiter=_STEPS // (30 if bench.quick else 1), rng=cases.SEED)
        solve = functools.partial(
            pykacz.solve, problem.A, problem.b, method, x_true=problem.x_true, **options
        )
        clocks = {"error": [], True: []}
        entrants = [Contender(method, solve)]
        entrants += [
            Contender(f"history={kind!r}", functools.partial(_recorded, solve, kind, seconds))
            for kind, seconds in clocks.items()
        ]
        has_same_bits = functools.partial(np.array_equal, solve().x)
        plain, *recorded = bench.compare(f"{name}, {method}", has_same_bits, entrants)
        for (kind, seconds), result in zip(clocks.items(), recorded, strict=True):
            ratios = result.seconds / plain.seconds, min(seconds) / plain.seconds
            rows.append(
                [
                    *(name, f"`{method}`", f"`{kind!r}`"),
                    *(duration(plain.seconds), duration(result.seconds), *map(times, ratios)),
                ]
            )
    header = ["problem", "method", "`history`", "unrecorded", "recorded", "the call takes"]
    return markdown_table([*header, "`history.time` shows"], rows)


def _recorded(solve, kind, seconds):
    result = solve(history=kind)
    seconds.append(result.history.time[-1])
    return result
