"""The options of ``pykacz solve`` for robust losses, diagnoses and the choice of damping."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._findings import Diagnosis
from .._methods import Method
from .._path import damping_path
from .._path_result import DampingPath
from .._result import Result
from .._support.tables import table
from .report import in_command_terms
from .task import Task

# The options that `damping_path` takes, and the fields that go into the JSON.
_PATH_OPTIONS = "row_weights real backend workers max_memory rtol maxiter max_time"
_PATH_FIELDS = "strengths residual_norms penalty_norms effective_unknowns gcv converged"
_DIAGNOSIS_FIELDS = (
    "rank condition noise degrees_of_freedom indices standard_errors unidentified at_bound "
    "estimated"
)
_MOST_DISCOUNTED_ROWS_LISTED = 10


def add_judging(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("judging the fit").add_argument
    add(
        "--loss",
        choices=("squares", "huber", "absolute"),
        default="squares",
        help="what to minimise; huber and absolute give outliers less weight (default: squares)",
    )
    add("--diagnose", action="store_true", help="show the rank, the condition and standard errors")
    add(
        "--diagnose-entries",
        metavar="I,J,...",
        type=_list_of(int, "whole numbers"),
        help="like --diagnose, with standard errors for only these entries of x, counted from 0",
    )
    add(
        "--choose-damp",
        action="store_true",
        help="choose s in the penalty ||sLx||^2 by cross-validation; L is I, or the file of --damp",
    )
    add(
        "--strengths",
        metavar="S,T,...",
        type=_list_of(float, "numbers"),
        help="like --choose-damp, trying only these values of s",
    )


def _list_of(kind: type, name: str) -> Any:
    def parse(text: str) -> list[Any]:
        try:
            return [kind(word) for word in text.split(",")]
        except ValueError:
            message = f"expected {name} with commas between them, not {text.strip()!r}"
            raise argparse.ArgumentTypeError(message) from None

    return parse


class Judging:
    """Solves as --loss, --diagnose and --choose-damp ask, and reports their extra results."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._chooses = args.choose_damp or args.strengths is not None
        self._strengths = args.strengths
        self._path: DampingPath | None = None
        self._options = {"loss": args.loss, "diagnose": args.diagnose_entries or args.diagnose}
        others = {
            "--loss": args.loss != "squares",
            "--method": args.method != "auto",
            "--bounds": args.bounds,
            "--stop": args.stop != "residual",
            "--x0": args.x0,
            "--atol": args.atol,
            "--preconditioner": args.preconditioner != "auto",
            "a number for --damp": args.damp and not isinstance(args.damp, Path),
        }
        if self._chooses and (clashes := [name for name, is_given in others.items() if is_given]):
            raise ValueError(f"--choose-damp and --strengths cannot go with {clashes[0]}")

    def solve(self, task: Task, method: Method, **changes: Any) -> Result:
        if not self._chooses:
            return task.solve(method, **self._options | changes)
        L = task.options["damp"] if np.ndim(task.options["damp"]) else None
        options = {name: task.options[name] for name in _PATH_OPTIONS.split()}
        with in_command_terms():
            path = self._path = damping_path(task.A, task.b, self._strengths, penalty=L, **options)
        if not self._options["diagnose"]:
            return path.best
        damp = path.best_strength * (1.0 if L is None else L)
        # The path has no diagnosis, so solve once more at its best strength.
        return task.solve(method, **self._options, damp=damp, x0=path.best.x)

    def fields(self, result: Result) -> dict[str, Any]:
        """Return the extra fields of the JSON report."""
        fields: dict[str, Any] = {}
        if self._path:
            fields["path"] = _json_fields(self._path, f"{_PATH_FIELDS} best_strength is_estimated")
        if result.diagnosis:
            fields["diagnosis"] = _json_fields(result.diagnosis, _DIAGNOSIS_FIELDS)
        if result.robust_weights is not None:
            fields["robust_weights"] = _for_json(result.robust_weights)
        return fields

    def text(self, result: Result) -> str:
        """Return the extra sections of the text report."""
        parts = [str(self._path)] if self._path else []
        if result.robust_weights is not None and result.robust_weights.ndim == 1:
            parts += _most_discounted(result.robust_weights)
        if result.diagnosis:
            parts.append(result.diagnosis.to_string())
        return "".join(f"\n{part}\n" for part in parts)


def _most_discounted(weights: Any) -> list[str]:
    """Return a table of the rows with the lowest robust weights, in a list of 0 or 1."""
    rows = np.flatnonzero((weights > 0) & (weights < 1))
    rows = rows[np.argsort(weights[rows], kind="stable")][:_MOST_DISCOUNTED_ROWS_LISTED]
    lines = [(str(row), f"{weights[row]:.3g}") for row in rows]
    return [table([("most discounted rows", "weight"), *lines])] if lines else []


def _json_fields(source: DampingPath | Diagnosis, names: str) -> dict[str, Any]:
    return {name: _for_json(getattr(source, name)) for name in names.split()}


def _for_json(value: Any) -> Any:
    """Return the value with arrays as lists, and with None for NaN and infinity."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return list(map(_for_json, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
