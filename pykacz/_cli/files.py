"""Reading the command's input files, under its flags for tables."""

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
    """MATRIX's matrix, and the b that is stored with it if there is one and it is wanted."""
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
    return load_vector(path, None, TextOptions(if_in_doubt=_labels_of_matrix(args), spell=_as_flag))


def read_matrix_or_diagonal(path: Path, args: argparse.Namespace) -> Any:
    """A matrix, or the diagonal of one if the file has a single row or column."""
    options = TextOptions(if_in_doubt=_labels_of_matrix(args), spell=_as_flag)
    with contextlib.suppress(ValueError):  # reading it as a vector names any other fault too
        matrix, _ = read_system(path, None, options, wants_b=False)
        if min(matrix.shape) > 1:
            return matrix
    return load_vector(path, None, options)


def _labels_of_matrix(args: argparse.Namespace) -> dict[str, bool | None]:
    """The files of one system tend to be saved in one way."""
    return {"header": args.header, "index": args.index}


def _as_flag(keyword: str, value: object, prefix: str = "") -> str:
    if isinstance(value, bool):
        return f"--{'' if value else 'no-'}{prefix}{keyword}"
    return f"--{keyword} {value}"
