"""Reading the command's input files, as --header, --index and related flags direct."""

import argparse
import contextlib
import functools
from pathlib import Path
from typing import Any

from .._support import Array
from ..io._columns import Fit, Selection
from ..io._read import load_vector, read_fit, read_system
from ..io._text_options import TextOptions


def read_matrix_and_b(
    args: argparse.Namespace, mmap: bool, wants_b: bool
) -> tuple[Any, Array | None]:
    """Return the matrix in MATRIX, and the b stored with it or None."""
    path = args.matrix
    options = TextOptions(args.header, args.index, args.format, spell=_as_flag)
    b = None
    if wants_b and args.rhs_variable is not None:
        b, wants_b = load_vector(path, args.rhs_variable, options), False
    A, stored = read_system(path, args.variable, options, mmap=mmap, wants_b=wants_b)
    return A, stored if b is None else b


def read_table_to_fit(args: argparse.Namespace) -> Fit:
    options = TextOptions(args.header, args.index, args.format, spell=_as_flag)
    selection = Selection(args.target, args.columns, args.exclude)
    return read_fit(args.matrix, args.variable, options, selection)


def read_rhs(args: argparse.Namespace) -> Array:
    options = TextOptions(
        args.rhs_header,
        args.rhs_index,
        if_in_doubt=_labels_of_matrix(args),
        spell=functools.partial(_as_flag, prefix="rhs-"),
    )
    return load_vector(args.rhs, args.rhs_variable, options)


def read_other_vector(path: Path, args: argparse.Namespace) -> Array:
    """Read a vector from a file other than MATRIX and RHS, such as that of --x0."""
    return load_vector(path, None, TextOptions(if_in_doubt=_labels_of_matrix(args), spell=_as_flag))


def read_matrix_or_diagonal(path: Path, args: argparse.Namespace) -> Any:
    """Return the file's matrix, or a vector if it has a single row or column."""
    options = TextOptions(if_in_doubt=_labels_of_matrix(args), spell=_as_flag)
    with contextlib.suppress(ValueError):  # a real fault is raised again by load_vector
        matrix, _ = read_system(path, None, options, wants_b=False)
        if min(matrix.shape) > 1:
            return matrix
    return load_vector(path, None, options)


def _labels_of_matrix(args: argparse.Namespace) -> dict[str, bool | None]:
    """Return --header and --index, for use on another file that is ambiguous.

    The files of one system tend to be saved in the same way.
    """
    return {"header": args.header, "index": args.index}


def _as_flag(keyword: str, value: object, prefix: str = "") -> str:
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{prefix}{keyword}"
    return f"--{keyword} {value}"
