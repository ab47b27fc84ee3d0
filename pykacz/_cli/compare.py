"""``pykacz compare``."""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np

from .._methods import Method
from .._result import Result, Status
from .figure import check_figure_path, save_figure
from .methods import choose_methods, split_methods
from .reference import solve_with_lsqr
from .report import as_json, as_lines, as_table, duration, reworded, scalar_fields
from .task import Task, has_bounds, load_task, refuse_to_overwrite
from .terminal import complain, ticking, write
from .timing import fastest

_POINTS_ON_A_CURVE = 200


def compare_command(args: argparse.Namespace) -> bool:
    """Returns whether all the methods converged. The reference does not count."""
    choices = choose_methods(_method_names(args), args)
    methods = {choice.label: choice.build(args.damp, has_bounds(args)) for choice in choices}
    if args.plot is not None:
        refuse_to_overwrite(args.plot, args, choices)
        check_figure_path(args.plot)
    task = load_task(args)
    _check_before_timing(task, methods)
    results = {}
    for place, (label, method) in enumerate(methods.items(), 1):
        with ticking(f"{label} ({place} of {len(methods)})", args.progress):
            results[label] = fastest(functools.partial(task.solve, method))
    rows = dict(results)
    is_plain = not (args.row_weights or args.real or isinstance(args.damp, Path))
    if is_plain and not has_bounds(args) and args.stop != "noise":
        with ticking("lsqr", args.progress):
            rows["lsqr"] = solve_with_lsqr(task, next(iter(results.values())).x.dtype)
    if args.json:
        if task.rhs_is_made:
            complain(f"b was {task.rhs_source}")
        write(sys.stdout, _json(task, rows))
    else:
        write(sys.stdout, _text(task, rows))
    if args.plot is not None:
        with ticking("plotting", args.progress):
            runs = {
                label: _recorded(task, methods[label], results[label], args.stop)
                for label in methods
            }
            save_figure(args.plot, runs, args.stop, task.matrix_source)
    return all(result.converged for result in results.values())


def _method_names(args: argparse.Namespace) -> list[str]:
    needs_least_squares = isinstance(args.damp, Path) or args.preconditioner not in ("auto", None)
    if args.methods is None and needs_least_squares:
        return ["auto"] if has_bounds(args) else ["cgls", "auto"]
    if args.methods is None and args.stop == "noise":
        return ["cyclic", "rk", "auto"]
    if args.methods is None and has_bounds(args):
        return ["auto"] if args.damp else ["cyclic", "rk", "auto"]
    names = split_methods(args.methods or ["grk", "grmk", "gdbk", "gmbk", "auto"])
    names = [name for name in names if name.lower() != "lsqr"]  # it has a row anyway
    if not names:
        raise ValueError("--methods must name a method to compare with lsqr")
    return names


def _check_before_timing(task: Task, methods: dict[str, Method]) -> None:
    if task.b.ndim == 2 and not task.b.shape[1]:
        raise ValueError("b has no columns, so there is nothing to compare")
    for method in methods.values():
        method._check_rows(task.A.shape[0])


def _recorded(task: Task, method: Method, timed: Result, stop: str) -> Result:
    """The timed run again, with a history, whose cost would have distorted the table."""
    every = max(1, timed.iterations // _POINTS_ON_A_CURVE)
    limit = {"maxiter": timed.iterations} if timed.status == Status.MAX_TIME else {}
    history = "error" if stop == "error" else True  # which is all that the figure shows
    return task.solve(method, history=history, report_every=every, max_time=None, **limit)


def _json(task: Task, results: dict[str, Result]) -> str:
    return as_json(
        [
            {"label": label} | scalar_fields(result, task.error_norm(result.x))
            for label, result in results.items()
        ]
    )


def _text(task: Task, results: dict[str, Result]) -> str:
    reference = results.get("lsqr")
    rows = [_row(task, label, result, reference) for label, result in results.items()]
    facts = task.facts() | {"backend": next(iter(results.values())).backend}
    notes = {label: reworded(run.message) for label, run in results.items() if not run.converged}
    if reference is None:
        notes["lsqr"] = (
            "Left out, as it takes no bounds, weights, --real, --stop noise or file for --damp."
        )
    parts = [as_lines(facts), as_table(rows, flush_left=("method", "status"))]
    return "\n".join([*parts, as_lines(notes)] if notes else parts)


def _row(task: Task, label: str, result: Result, reference: Result | None) -> dict[str, str]:
    row = {"method": label, "iterations": str(result.iterations), "time": duration(result.elapsed)}
    if reference is not None:
        comparable = result.converged and reference.converged
        row["time/lsqr"] = f"{result.elapsed / reference.elapsed:.2f}" if comparable else "-"
    row["residual"] = f"{np.max(result.residual_norm):.2e}"
    if (error := task.error_norm(result.x)) is not None:
        row["error"] = f"{np.max(error):.2e}"
    return row | {"status": result.status.value}
