"""Fitting one column of a table to the others: the options, the intercept and the report."""

import argparse
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._result import Result
from .._support import Array
from ..io._arrays import require_room_for_dense
from .report import as_table, brief

INTERCEPT = "intercept"
# Limits that keep the text report readable. The JSON has all coefficients and their whole names.
_MOST_COEFFICIENTS_LISTED = 100
_MOST_LETTERS_IN_A_NAME = 60


def add_fit_options(add: Any) -> None:
    add(
        "--target",
        metavar="COLUMN",
        help="use this column of MATRIX as b: its name, or its number from 1 (-1 is the last)",
    )
    lists: dict[str, Any] = {"metavar": "A,B,...", "action": "append", "default": []}
    add("--columns", **lists, help="the columns of A, as in age,dose or 2-5 (default: the rest)")
    add("--exclude", **lists, help="columns to leave out of A")
    add("--intercept", action="store_true", help="add a first column of ones to A")


def check_fit_options(args: argparse.Namespace) -> None:
    if args.target is None:
        if args.columns or args.exclude:
            raise ValueError(f"{'--columns' if args.columns else '--exclude'} needs --target")
    elif args.rhs is not None or args.rhs_variable is not None or args.random_rhs:
        raise ValueError(
            "--target names b, so it cannot go with RHS, --rhs-variable or --random-rhs"
        )


def with_intercept(A: Any) -> Any:
    ones = np.ones((A.shape[0], 1), A.dtype)
    if sparse.issparse(A):
        return sparse.hstack([sparse.csr_array(ones), A], format="csr")
    require_room_for_dense(A.shape, A.dtype.itemsize)
    return np.hstack([ones, A])


def printable(name: str) -> str:
    """Return a column's name, shortened and with its control characters escaped.

    The name comes from a file, and could otherwise steer the terminal or break a line.
    """
    if len(name) > _MOST_LETTERS_IN_A_NAME:
        name = name[: _MOST_LETTERS_IN_A_NAME - 3] + "..."
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in name)


def with_names(result: Result, names: Sequence[str] | None) -> Result:
    """Return the result with the columns' names added to its diagnosis, if it has one."""
    if not (names and result.diagnosis):
        return result
    diagnosis = dataclasses.replace(result.diagnosis, names=tuple(map(printable, names)))
    return dataclasses.replace(result, diagnosis=diagnosis)


def coefficient_table(names: Sequence[str], x: Array) -> str:
    rows = [
        {"column": printable(name), "coefficient": brief(value, 10)}
        for name, value in zip(names[:_MOST_COEFFICIENTS_LISTED], x, strict=False)
    ]
    rest = f"... and {len(names) - len(rows)} more\n" if len(names) > len(rows) else ""
    return as_table(rows, ["column"]) + rest


def coefficient_fields(names: Sequence[str], x: Array) -> dict[str, Any]:
    """Return the JSON fields for the names and the coefficients.

    They are two lists, not a mapping, since names may repeat. A complex number becomes a pair.
    """
    values = np.stack([x.real, x.imag], axis=-1) if x.dtype.kind == "c" else x
    return {"columns": list(names), "coefficients": values.tolist()}
