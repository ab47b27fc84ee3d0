"""``pykacz compare``: time several methods and SciPy's lsqr on one system."""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._compare import Comparison, Runs
from .._compare.runs import with_history
from .._compare.tables import mean_and_deviation, statistics
from .._methods import Method
from .._result import WORST_FIRST, Result
from ..io._write import check_writable, write_bytes
from .figure import check_figure_path, save_figure
from .methods import choose_methods, split_methods
from .reference import solve_with_lsqr
from .report import as_json, as_lines, as_table, duration, reworded, scalar_fields
from .task import Task, has_bounds, load_task, refuse_to_overwrite
from .terminal import complain, ticking, write
from .timing import fastest

_TABLE_FORMATS = {".csv": Comparison.to_csv, ".tex": Comparison.to_latex}


def compare_command(args: argparse.Namespace) -> bool:
    """Run the command, and return whether all methods converged. lsqr does not count."""
    choices = choose_methods(_method_names(args), args)
    methods = {choice.label: choice.build(args.damp, has_bounds(args)) for choice in choices}
    if args.plot is not None:
        refuse_to_overwrite(args.plot, args, choices)
        check_figure_path(args.plot)
    if args.table is not None:
        refuse_to_overwrite(args.table, args, choices)
        _check_table_path(args.table)
    if args.runs < 1:
        raise ValueError(f"--runs must be at least 1, not {args.runs}")
    task = load_task(args)
    _check_before_timing(task, methods)
    runs = _timed_runs(task, methods, args)
    rows, first = dict(runs), next(iter(runs.values())).results[0]
    is_plain = not (args.interval or args.row_weights or args.real or isinstance(args.damp, Path))
    if is_plain and not has_bounds(args) and args.stop != "noise":
        with ticking("lsqr", args.progress):
            rows["lsqr"] = Runs((solve_with_lsqr(task, first.x.dtype),), (args.seed,))
    if args.json:
        if task.rhs_is_random:
            complain(f"b was {task.rhs_source}")
        write(sys.stdout, _json(task, rows))
    else:
        write(sys.stdout, _text(task, rows))
    if args.table is not None:
        content = _TABLE_FORMATS[Path(args.table).suffix.lower()](_comparison(rows, args))
        write_bytes(args.table, content.encode())
    if args.plot is not None:
        with ticking("plotting", args.progress):
            quantity = "error" if args.stop == "error" else "residual"
            recorded = {key: _recorded(task, methods[key], runs[key], quantity) for key in methods}
            curves: Any = _comparison(recorded, args)
            if args.runs == 1:
                curves = {label: own.results[0] for label, own in recorded.items()}
            save_figure(args.plot, curves, quantity, task.matrix_source)
    return all(own.converged.all() for own in runs.values())


def _timed_runs(
    task: Task, methods: dict[str, Method], args: argparse.Namespace
) -> dict[str, Runs]:
    """Time each method. Run k, counted from 0, has the seed `--seed` plus k.

    With only one run, a quick solve is repeated and its best time is kept.
    """
    seeds = tuple(range(args.seed, args.seed + args.runs))
    results: dict[str, list[Result]] = {label: [] for label in methods}
    for seed in seeds:
        for place, (label, method) in enumerate(methods.items(), 1):
            run = f", run {seed - args.seed + 1}" if args.runs > 1 else ""
            with ticking(f"{label} ({place} of {len(methods)}{run})", args.progress):
                once = functools.partial(task.solve, method, rng=seed)
                if args.runs > 1 and seed == args.seed:
                    once(maxiter=1)  # so that the first run does not pay for cold caches
                results[label].append(once() if args.runs > 1 else fastest(once))
    return {label: Runs(tuple(own), seeds) for label, own in results.items()}


def _comparison(runs: dict[str, Runs], args: argparse.Namespace) -> Comparison:
    return Comparison({(str(args.matrix), label): own for label, own in runs.items()})


def _check_table_path(path: str) -> None:
    if Path(path).suffix.lower() not in _TABLE_FORMATS:
        raise ValueError(f"{path}: the name must end in {' or '.join(_TABLE_FORMATS)}")
    check_writable(path)


def _method_names(args: argparse.Namespace) -> list[str]:
    """Return the methods of --methods, or default ones that accept the other options."""
    needs_least_squares = isinstance(args.damp, Path) or args.preconditioner not in ("auto", None)
    if args.methods is None and needs_least_squares:
        return ["auto"] if has_bounds(args) else ["cgls", "auto"]
    if args.methods is None and args.interval:
        return ["cyclic", "rk", "skm", "auto"] + ["motzkin"] * (not has_bounds(args))
    if args.methods is None and args.stop == "noise":
        return ["cyclic", "rk", "auto"]
    if args.methods is None and has_bounds(args):
        return ["auto"] if args.damp else ["cyclic", "rk", "auto"]
    names = split_methods(args.methods or ["grk", "grmk", "gdbk", "gmbk", "auto"])
    names = [name for name in names if name.lower() != "lsqr"]  # lsqr is added by itself
    if not names:
        raise ValueError("--methods must name a method to compare with lsqr")
    return names


def _check_before_timing(task: Task, methods: dict[str, Method]) -> None:
    if task.b.ndim == 2 and not task.b.shape[1]:
        raise ValueError("b has no columns, so there is nothing to compare")
    for method in methods.values():
        method._check_rows(task.A.shape[0])
        method._check_columns(task.A.shape[1])


def _recorded(task: Task, method: Method, timed: Runs, quantity: str) -> Runs:
    """Return the timed runs, each with a history from a second solve."""
    kind = "error" if quantity == "error" else True  # the error alone is cheaper to record
    results = (
        with_history(result, functools.partial(task.solve, method, rng=seed), kind)
        for result, seed in zip(timed.results, timed.seeds, strict=True)
    )
    return Runs(tuple(results), timed.seeds)


def _worst(runs: Runs) -> Result:
    return min(runs.results, key=lambda result: WORST_FIRST.index(result.status))


def _json(task: Task, rows: dict[str, Runs]) -> str:
    def fields(result: Result) -> dict[str, Any]:
        return scalar_fields(result, task.error_norm(result.x))

    def entry(label: str, runs: Runs) -> dict[str, Any]:
        found = {"label": label} | fields(_worst(runs))
        if len(runs.results) > 1:
            pairs = zip(runs.seeds, runs.results, strict=True)
            found["runs"] = [{"seed": seed} | fields(result) for seed, result in pairs]
            found["spread"] = {
                "iterations": statistics(runs.iterations),
                "elapsed": statistics(runs.seconds),
            }
        return found

    return as_json([entry(label, runs) for label, runs in rows.items()])


def _text(task: Task, rows: dict[str, Runs]) -> str:
    reference, first = rows.get("lsqr"), next(iter(rows.values()))
    lines = [_row(task, label, runs, reference) for label, runs in rows.items()]
    facts = task.facts() | {"backend": first.results[0].backend}
    if len(first.seeds) > 1:
        facts["runs"] = (
            f"seeds {first.seeds[0]} to {first.seeds[-1]}: the mean +- the standard deviation, "
            "and the worst residual and status"
        )
    failed = {label: _worst(runs) for label, runs in rows.items() if not runs.converged.all()}
    notes = {label: reworded(result.message) for label, result in failed.items()}
    if reference is None:
        notes["lsqr"] = (
            "Left out, as it takes no bounds, weights, --real, --stop noise or file for --damp."
            if task.interval is None
            else "Left out, as it takes no --interval."
        )
    parts = [as_lines(facts), as_table(lines, flush_left=("method", "status"))]
    return "\n".join([*parts, as_lines(notes)] if notes else parts)


def _row(task: Task, label: str, runs: Runs, reference: Runs | None) -> dict[str, str]:
    count, seconds, status = len(runs.results), float(runs.seconds.mean()), _worst(runs).status
    time = duration(seconds) if count == 1 else f"{mean_and_deviation(1000 * runs.seconds)} ms"
    row = {"method": label, "iterations": mean_and_deviation(runs.iterations), "time": time}
    if reference is not None:
        comparable = runs.converged.all() and reference.converged.all()
        row["time/lsqr"] = f"{seconds / reference.seconds[0]:.2f}" if comparable else "-"
    row["residual"] = f"{np.max([result.residual_norm for result in runs.results]):.2e}"
    if (errors := [task.error_norm(result.x) for result in runs.results])[0] is not None:
        row["error"] = f"{np.max(errors):.2e}"
    alike = sum(result.status == status for result in runs.results)
    return row | {"status": status.value + (f" ({alike} of {count})" if alike < count else "")}
