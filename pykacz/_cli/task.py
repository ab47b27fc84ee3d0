"""The system that the command line describes, and the options to solve it with."""

import argparse
import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, sparse

from .._api import Solver, solve
from .._input.arrays import working_dtype
from .._input.interval import Interval
from .._methods import Method
from .._result import Result
from .._support import Array
from ..problems import Problem
from ..problems._names import NAMES_HELP, from_name
from .files import (
    read_matrix_and_b,
    read_matrix_or_diagonal,
    read_other_vector,
    read_rhs,
    read_table_to_fit,
)
from .fit import INTERCEPT, check_fit_options, printable, with_intercept
from .methods import Choice
from .report import in_command_terms
from .terminal import ticking

# A .npy matrix of at least this size is memory-mapped, and a smaller one is read. A larger value
# takes more memory, and a smaller one puts more files under the limits of a mapped matrix (see
# docs/command.md). tests/cli/test_solve.py covers mapping, with a lower value.
_LEAST_BYTES_TO_MAP = 64 * 10**6
# A random b = Ax is computed in slabs of about this many entries of A. Larger slabs take more
# memory if they have to be converted, and smaller ones more calls. No benchmark runs the command.
_ENTRIES_IN_A_SLAB = 2**20
# The options that go to `pykacz.solve` unchanged.
_PLAIN_OPTIONS = "real backend workers max_memory rtol atol maxiter max_time stop"


@dataclasses.dataclass(frozen=True)
class Task:
    """A loaded system, with the options to solve it and with descriptions for the report."""

    A: Any
    b: Array
    options: dict[str, Any]  # for `pykacz.solve`
    matrix_source: str  # where A came from, in words
    rhs_source: str  # where b came from, in words
    rhs_is_random: bool  # b is Ax for a random x
    names: list[str] | None = None  # of the unknowns, if a table is fitted
    interval: Interval | None = dataclasses.field(default=None, kw_only=True)  # in place of b

    def solve(self, method: Method, **changes: Any) -> Result:
        with in_command_terms():
            return solve(self.A, self.interval or self.b, method, **self.options | changes)

    def error_norm(self, x: Array) -> Any:
        """Return ‖x − x_true‖ for each right-hand side, or None without x_true."""
        x_true = self.options["x_true"]
        if x_true is None:
            return None
        errors = x.T - x_true.T
        return linalg.norm(errors) if x.ndim == 1 else np.array(list(map(linalg.norm, errors)))

    def facts(self) -> dict[str, str]:
        """Return the report's lines about A and b."""
        m, n = self.A.shape
        storage = f"sparse with {self.A.nnz} entries" if sparse.issparse(self.A) else "dense"
        mapped = ", memory-mapped" if isinstance(self.A, np.memmap) else ""
        columns = f" ({self.b.shape[1]} columns)" if self.b.ndim == 2 else ""
        return {
            "A": f"{self.matrix_source}: {m} x {n}, {self.A.dtype.name}, {storage}{mapped}",
            "b": self.rhs_source + columns,
        }


def refuse_to_overwrite(output: str, args: argparse.Namespace, choices: Iterable[Choice]) -> None:
    """Raise a ValueError if `output` is one of the command's input files."""
    parameters = (value for choice in choices for value in choice.parameters.values())
    for path in (*vars(args).values(), *(args.bounds or ()), *(args.interval or ()), *parameters):
        both_exist = isinstance(path, Path) and path.exists() and os.path.exists(output)
        if both_exist and path.samefile(output):
            raise ValueError(f"{output}: writing it would overwrite the input {path}")


def load_task(args: argparse.Namespace) -> Task:
    task = _load_equations(args)
    if not args.interval:
        return task
    sides = [read_other_vector(s, args) if isinstance(s, Path) else s for s in args.interval]
    interval = Interval(*(task.b if isinstance(side, str) else side for side in sides))
    source, uses_b = "{} <= Ax <= {}".format(*args.interval), "b" in args.interval
    return dataclasses.replace(
        task,
        interval=interval,
        rhs_source=f"{task.rhs_source}, for {source}" if uses_b else source,
        rhs_is_random=task.rhs_is_random and uses_b,
    )


def _load_equations(args: argparse.Namespace) -> Task:
    check_fit_options(args)
    is_given = not (args.rhs is None and args.rhs_variable is None and args.target is None)
    if is_given and args.random_rhs:
        raise ValueError("--random-rhs cannot go with RHS or --rhs-variable")
    if args.stop == "error" and args.x_true is None and (is_given or args.random_rhs):
        raise ValueError("--stop error needs --x-true")
    with ticking(f"loading {args.matrix.name}", args.progress):
        # The small files are read first, so that a mistyped name is reported at once.
        options = _options(args)
        if args.target is not None:
            return _table_task(args, options)
        b = read_rhs(args) if args.rhs else None
        problem = _named_problem(args)
        if args.stop == "error" and args.x_true is None:
            if problem is None:
                raise ValueError("--stop error needs --x-true")
            options["x_true"] = problem.x_true
        A, own_b = _system(args, problem, wants_b=not (args.rhs or args.random_rhs))
        A, source = with_intercept(A) if args.intercept else A, str(args.rhs)
        if b is None:
            b, source = own_b, "the test problem's own" if problem else f"stored in {args.matrix}"
        is_random = b is None
        if b is None:
            b, source = _random_rhs(A, args.seed), f"made as Ax from a random x (seed {args.seed})"
    if A.shape[0] == 1 and b.ndim == 1 and len(b) > 1:
        b = b[None]  # a file with one row was taken for a vector
    if len(b) != A.shape[0]:
        raise ValueError(f"b ({source}) has {len(b)} rows, but A ({args.matrix}) has {A.shape[0]}")
    name = f"{args.matrix} (test problem, seed {args.seed})" if problem else str(args.matrix)
    return Task(A, b, options, name, source, is_random)


def _table_task(args: argparse.Namespace, options: dict[str, Any]) -> Task:
    A, b, names, target = read_table_to_fit(args)
    if args.intercept:
        A, names = with_intercept(A), [INTERCEPT, *names]
    if not names:
        raise ValueError(f"{args.matrix}: no column is left to fit {printable(target)} with")
    return Task(
        A, b, options, str(args.matrix), f"{printable(target)} of {args.matrix}", False, names
    )


def _options(args: argparse.Namespace) -> dict[str, Any]:
    def read(value: Any) -> Any:
        return read_other_vector(value, args) if isinstance(value, Path) else value

    if isinstance(M := args.preconditioner, Path):
        M = read_matrix_or_diagonal(M, args)
        M = sparse.diags_array(M) if M.ndim == 1 else M
    return {name: getattr(args, name) for name in _PLAIN_OPTIONS.split()} | {
        "rng": args.seed,
        "M": M,
        "damp": read_matrix_or_diagonal(args.damp, args)
        if isinstance(args.damp, Path)
        else args.damp,
        "row_weights": read(args.row_weights),
        "x0": read(args.x0),
        "x_true": read(args.x_true),
        "bounds": tuple(map(read, args.bounds)) if has_bounds(args) else None,
    }


def has_bounds(args: argparse.Namespace) -> bool:
    return any(bound is not None for bound in args.bounds or ())


def _named_problem(args: argparse.Namespace) -> Problem | None:
    """Return the test problem that MATRIX names, or None if MATRIX is a file.

    A file takes precedence over a test problem of the same name.
    """
    path = args.matrix
    if path.is_file():
        return None
    problem = from_name(str(path), args.seed)
    if problem is None and not (path.exists() or path.suffix or len(path.parts) > 1):
        raise ValueError(f"{path}: no such file or test problem. The problems are {NAMES_HELP}")
    if problem and args.intercept:
        raise ValueError(f"{path} is a test problem: --intercept is for files")
    if problem and (args.variable or (args.rhs_variable and not args.rhs)):
        raise ValueError(f"{path} is a test problem: only .mat and .npz files have variables")
    return problem


def _system(
    args: argparse.Namespace, problem: Problem | None, wants_b: bool
) -> tuple[Any, Array | None]:
    """Return the matrix that MATRIX names, and the b that comes with it or None."""
    if problem:
        return problem.A, problem.b if wants_b else None
    return read_matrix_and_b(args, _is_large_npy(args.matrix), wants_b)


def _is_large_npy(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size < _LEAST_BYTES_TO_MAP:
        return False
    with path.open("rb") as stream:
        return stream.read(6) == b"\x93NUMPY"  # a compressed one cannot be mapped


def _random_rhs(A: Any, seed: int) -> Array:
    # With default_rng(seed), x would equal the first row of a random matrix made with that seed.
    x = np.random.default_rng([seed, 1]).standard_normal(A.shape[1]).astype(working_dtype(A.dtype))
    with np.errstate(all="ignore"):
        if sparse.issparse(A):
            b = A @ x
        else:  # In slabs, so that a mapped matrix of another dtype is never converted whole.
            slabs = np.array_split(A, 1 + A.size // _ENTRIES_IN_A_SLAB)
            b = np.concatenate([np.asarray(slab, x.dtype) @ x for slab in slabs])
    if not np.isfinite(b).all():
        with in_command_terms():
            Solver(A, backend="python")  # raises an error that names any NaN or inf in A
        raise ValueError("A is too large in scale to make b = Ax: give a right-hand side")
    return b
