"""The sections on `auto`, against SciPy's lsqr and lsmr."""

import dataclasses

import numpy as np
from scipy import sparse

import pykacz

from . import cases, contenders
from .cells import duration, geometric_mean_row, megabytes, times
from .measure import Contender
from .report import markdown_table

_HEADER = [
    *("problem", "auto", "lsqr", "lsmr", "ratio"),
    *("auto ran", "iterations", "lsqr iterations", "peak MB, auto / lsqr"),
]
_RIGHT_HAND_SIDES = 8


def _against_scipy(bench, name, system):
    """A row of the table, and its ratio."""
    entrants = [contenders.scipy_solver(system, peer) for peer in ("lsqr", "lsmr")]
    ours, lsqr, lsmr = bench.compare(
        name, system.is_solved_by, [contenders.ours(system), *entrants], memory=True
    )
    ratio = np.fmin(lsqr.seconds, lsmr.seconds) / ours.seconds
    row = [
        name,
        *(duration(each.seconds) for each in (ours, lsqr, lsmr)),
        times(ratio),
        *(ours.answer.method, ours.answer.iterations, lsqr.answer.iterations),
        megabytes(ours.memory, lsqr.memory),
    ]
    return row, ratio


def auto(bench):
    """`auto` against lsqr and lsmr on generated problems"""
    chosen = [
        *cases.paper_problems(bench),
        cases.gaussian(bench, 100_000, 200),
        cases.scaled_rows(bench),
        cases.large_sparse(bench),
        cases.tomography(bench, digits=2),
        cases.tomography(bench, digits=4),
        cases.noisy(bench),
    ]
    return _with_mean(
        [_against_scipy(bench, name, system) for name, system in cases.built(bench, chosen)]
    )


def matrices(bench):
    """`auto` against lsqr and lsmr on the files in --matrices"""
    if bench.matrices is None:
        return None
    results = [
        _against_scipy(bench, "{} {}×{}".format(name, *system.A.shape), system)
        for name, system in cases.built(bench, cases.matrix_files(bench.matrices))
    ]
    return _with_mean(results)


def _with_mean(results):
    mean = geometric_mean_row(_HEADER, [ratio for _, ratio in results])
    return markdown_table(_HEADER, [*(row for row, _ in results), mean])


def scaled_by_hand(bench):
    """`auto` against an lsqr whose user has scaled the rows"""
    lines = []
    for name, system in cases.built(bench, [cases.scaled_rows(bench)]):
        entrants = [contenders.ours(system), contenders.lsqr_on_unit_rows(system)]
        ours, lsqr = bench.compare(name, system.is_solved_by, entrants)
        lines.append(
            f"With the rows scaled by hand, `lsqr` takes {lsqr.answer.iterations} iterations and "
            f"{duration(lsqr.seconds)}. The ratio is then {times(lsqr.seconds / ours.seconds)}."
        )
    return "\n".join(lines)


def overhead(bench):
    """the fixed cost of a call, on tiny systems"""
    gaussian = np.random.default_rng(cases.SEED).standard_normal((20, 10))
    tiny = {
        "identity 3×3": np.eye(3),
        "identity 3×3, CSR": sparse.csr_array(np.eye(3)),
        "Gaussian 20×10": gaussian,
        "Gaussian 20×10, CSR": sparse.csr_array(gaussian),
    }
    rows = []
    for name in filter(bench.wants, tiny):
        system = cases.consistent(tiny[name])
        solver = pykacz.Solver(system.A)
        entrants = [
            contenders.ours(system),
            Contender("Solver.solve", lambda solver=solver, b=system.b: solver.solve(b)),
            *(contenders.scipy_solver(system, peer) for peer in ("lsqr", "lsmr")),
            contenders.lstsq(system),
        ]
        results = bench.compare(name, system.is_solved_by, entrants)
        ours, _, lsqr, lsmr, _ = results
        ratio = np.fmin(lsqr.seconds, lsmr.seconds) / ours.seconds
        timings = [duration(each.seconds) for each in results]
        rows.append([name, *timings, times(ratio)])
    header = ["problem", "solve", "Solver.solve", "lsqr", "lsmr", "dense lstsq", "ratio"]
    return markdown_table(header, rows)


def several(bench):
    """several right-hand sides in one call, against one call for each"""
    wide = cases.gaussian(bench, 1000, 5000)
    runs = [
        (cases.gaussian(bench, 5000, 1000), "auto"),
        (wide, "auto"),
        (cases.mk9_b3(), "auto"),
        (wide, "grmk"),
    ]
    rows = []
    for case, method in runs:
        if not bench.wants(case.name):
            continue
        system = cases.consistent(case.build().A, _RIGHT_HAND_SIDES)
        columns = [dataclasses.replace(system, b=b.copy()) for b in system.b.T]
        entrants = [
            contenders.ours(system, method),
            _one_by_one([contenders.ours(column, method) for column in columns]),
            _one_by_one([contenders.scipy_solver(column, "lsqr") for column in columns]),
        ]
        together, apart, lsqr = (
            each.seconds for each in bench.compare(case.name, system.is_solved_by, entrants)
        )
        timings = map(duration, (together, apart, lsqr))
        rows.append([case.name, method, *timings, times(apart / together), times(lsqr / together)])
    header = [
        *("problem", "method", "one call", f"{_RIGHT_HAND_SIDES} calls"),
        *(f"{_RIGHT_HAND_SIDES} of lsqr", "gain from one call", "ratio to lsqr"),
    ]
    return markdown_table(header, rows)


def _one_by_one(parts):
    return Contender(
        f"{parts[0].name}, column by column",
        lambda: np.column_stack([part.run().x for part in parts]),
        brief=parts[0].run,
    )
