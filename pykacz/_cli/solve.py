"""``pykacz solve``: solve one system, and print a report."""

import argparse
import importlib
import sys
from typing import Any

from .._methods import Method
from .._result import Result
from ..io._write import check_output_path, write_vector
from .fit import coefficient_fields, coefficient_table, with_names
from .judging import Judging
from .methods import choose_methods
from .report import as_json, as_lines, brief, duration, reworded, scalar_fields
from .task import Task, has_bounds, load_task, refuse_to_overwrite
from .terminal import complain, ticking, write


def solve_command(args: argparse.Namespace) -> bool:
    """Run the command, and return whether the solve converged."""
    (choice,) = choose_methods([args.method], args)
    method = choice.build(args.damp, has_bounds(args))
    judging = Judging(args)
    if args.output is not None:
        refuse_to_overwrite(args.output, args, [choice])
        check_output_path(args.output)
    task = load_task(args)
    result = _solve(task, method, args.progress, judging)
    result = with_names(result, task.names)
    if args.output is not None:
        write_vector(args.output, result.x)
    if args.json:
        if task.rhs_is_random:
            complain(f"b was {task.rhs_source}")
        fields = scalar_fields(result, task.error_norm(result.x))
        if task.names:
            fields |= coefficient_fields(task.names, result.x)
        if args.explain:
            fields["plan"] = [stage._asdict() for stage in result.plan]
        write(sys.stdout, as_json(fields | judging.fields(result)))
    else:
        write(sys.stdout, as_lines(task.facts() | _facts(task, result, args.output)))
        if task.names:
            write(sys.stdout, f"\n{coefficient_table(task.names, result.x)}")
        write(sys.stdout, judging.text(result))
        if args.explain:
            write(sys.stdout, f"\n{reworded(str(result.plan))}\n")
    return result.converged


def _solve(task: Task, method: Method, progress: bool, judging: Judging) -> Result:
    has_bar = progress and _has_tqdm()
    with ticking(f"solving with {method._name}", progress and not has_bar):
        return judging.solve(task, method, progress=has_bar)


def _has_tqdm() -> bool:
    """Whether tqdm is installed. Importing it here keeps the import out of the solve's time."""
    try:
        importlib.import_module("tqdm.auto")
    except ImportError:
        return False
    return True


def _facts(task: Task, result: Result, output: str | None) -> dict[str, Any]:
    x, error = result.x, task.error_norm(result.x)
    shown = brief(x, 6) if x.ndim == 1 else f"{x.shape[0]} x {x.shape[1]}"
    facts = {
        "method": result.method,
        "backend": result.backend,
        "status": result.status.value + ("" if result.converged else " (not converged)"),
        "iterations": result.iterations,
        "residual": brief(result.residual_norm, 3),
        "error": None if error is None else brief(error, 3),
        "time": duration(result.elapsed),
        "x": f"{shown} (save it with -o FILE)" if output is None else f"written to {output}",
        "message": reworded(result.message),
    }
    return {label: fact for label, fact in facts.items() if fact is not None}
