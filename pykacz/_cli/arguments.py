"""The command's options and their help texts."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .._api import solve
from .._kernels.backends import version
from .._methods import METHODS, NAMES
from ..io._text_options import FORMATS
from ..problems._names import NAMES_HELP
from . import values
from .fit import add_fit_options
from .judging import add_judging
from .methods import PARAMETERS, defaults_of, option_of, takers_of
from .terminal import stderr_is_terminal

_SOLVE_EXAMPLES = """\
  pykacz solve A.mtx b.mtx -o x.mtx
  pykacz solve houses.csv --target price --intercept
  pykacz solve mk9-b3 --method grmk --seed 1
  pykacz solve A.npy b.npy --method gmbk --xi 0.5 --rtol 1e-8 --json
  pykacz solve tomography-64x90 --bounds 0 inf --rtol 1e-3
"""
_COMPARE_EXAMPLES = """\
  pykacz compare gaussian-2000x200 --methods grk grmk gmbk auto
  pykacz compare A.mtx b.mtx --methods gmbk gmbk:xi=0.5,update=average --plot runs.png
"""
_EXIT_CODES = "exit code: 0 converged, 1 not converged, 2 bad input"


class _Parser(argparse.ArgumentParser):
    def __init__(self, examples: str, **settings: Any) -> None:
        super().__init__(
            epilog=f"examples:\n{examples}\n{_EXIT_CODES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # a new option could make a script's abbreviation ambiguous
            **settings,
        )
        self.add_argument("--version", action="version", version=f"pykacz {version()}")

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    top = _Parser(
        _SOLVE_EXAMPLES + _COMPARE_EXAMPLES,
        prog="pykacz",
        description="Solve Ax = b with Kaczmarz methods.",
    )
    commands = top.add_subparsers(title="commands", metavar="{solve,compare}", required=True)
    _add_solve(commands)
    _add_compare(commands)
    # argparse would take -inf and -1e-3 for options, so they get a leading space.
    words = [f" {word}" if _is_negative_number(word) else word for word in argv]
    if not words or words[0] not in commands.choices:
        top.parse_args(words)
        top.error("the command must come first")
    # Intermixed parsing lets RHS come after an option. It does not work with subcommands, so the
    # subcommand's own parser is called directly.
    args: argparse.Namespace = commands.choices[words[0]].parse_intermixed_args(words[1:])
    args.command = words[0]
    if args.progress is None:
        args.progress = stderr_is_terminal()
    return args


def _is_negative_number(word: str) -> bool:
    return bool(re.fullmatch(r"-(inf(inity)?|[\d.]+(e[-+]?\d+)?)", word, re.IGNORECASE))


def _add_command(commands: Any, name: str, summary: str, examples: str) -> Any:
    parser = commands.add_parser(
        name,
        examples=examples,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        prog=f"pykacz {name}",
        usage="%(prog)s MATRIX [RHS] [options]",
    )
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress on the standard error (default: if that is a terminal)",
    )
    return parser


def _add_solve(commands: Any) -> None:
    parser = _add_command(commands, "solve", "solve one system", _SOLVE_EXAMPLES)
    parser.add_argument("--explain", action="store_true", help="show the stages that ran, and why")
    parser.add_argument("-o", "--output", metavar="FILE", help="write x as .mtx, .npy or .csv")
    parser.add_argument(
        "-m", "--method", default="auto", help=f"{', '.join(NAMES)} (default: auto)"
    )
    _add_common(parser)
    add_judging(parser)


def _add_compare(commands: Any) -> None:
    summary = "time several methods, and SciPy's lsqr, to the same tolerance"
    parser = _add_command(commands, "compare", summary, _COMPARE_EXAMPLES)
    parser.add_argument(
        "-m",
        "--methods",
        "--method",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"any of {', '.join(NAMES)}, each with optional parameters as in grmk:theta=0.9 "
        "(default: grk grmk gdbk gmbk auto)",
    )
    parser.add_argument(
        "--runs",
        metavar="N",
        type=values.whole_number,
        default=1,
        help="run each method with N seeds; show the mean and standard deviation (default: 1)",
    )
    parser.add_argument("--table", metavar="FILE", help="write the table as .tex or .csv")
    parser.add_argument("--plot", metavar="FILE", help="plot convergence as .png, .svg, .pdf, ...")
    _add_common(parser)


def _add_common(parser: argparse.ArgumentParser) -> None:
    _add_system(parser.add_argument_group("the system").add_argument)
    add_fit_options(parser.add_argument_group("fitting a table").add_argument)
    _add_tables(parser.add_argument_group("text files (default: guess from the file)").add_argument)
    _add_stopping(parser.add_argument_group("starting and stopping").add_argument)
    _add_parameters(parser.add_argument_group("parameters of the methods").add_argument)
    _add_resources(parser.add_argument_group("resources").add_argument)


def _add_system(add: Any) -> None:
    add(
        "matrix",
        metavar="MATRIX",
        type=values.file,
        help="a .mtx, .mat, .npy, .npz, Harwell-Boeing, LIBSVM, CSV or Parquet file, or a test "
        f"problem: {NAMES_HELP}",
    )
    add(
        "rhs",
        metavar="RHS",
        nargs="?",
        type=values.file,
        help="a file with b (default: the b stored with the matrix, else Ax for a random x)",
    )
    add("--variable", metavar="NAME", help="which array of a .mat or .npz file is A")
    add(
        "--rhs-variable", metavar="NAME", help="which array of RHS (or of MATRIX, without RHS) is b"
    )
    add("--random-rhs", action="store_true", help="ignore a stored b, and use Ax for a random x")
    add(
        "--damp",
        metavar="{X,FILE}",
        type=values.damp,
        default=0.0,
        help="minimise ||Ax - b||^2 + ||Lx||^2, with L = X*I, or a file with L or its diagonal",
    )
    add(
        "--row-weights", metavar="FILE", type=values.file, help="a weight for each squared residual"
    )
    add("--real", action="store_true", help="find the best real x for a complex system")
    add(
        "--interval",
        nargs=2,
        metavar=("LOWER", "UPPER"),
        type=values.side,
        help="find an x with LOWER <= Ax <= UPPER; each is a number, -inf, inf, none, a file, or b",
    )
    add(
        "--bounds",
        nargs=2,
        metavar=("LOWER", "UPPER"),
        type=values.bound,
        help="keep LOWER <= x <= UPPER; each is a number, -inf, inf, none, or a file",
    )


def _add_tables(add: Any) -> None:
    switch = argparse.BooleanOptionalAction
    for name, part in (("header", "row"), ("index", "column")):
        meaning = f"whether MATRIX's first {part} is labels; also used for other ambiguous files"
        add(f"--{name}", action=switch, help=meaning)
        add(f"--rhs-{name}", action=switch, help=f"whether RHS's first {part} is labels")
    add(
        "--format",
        choices=FORMATS,
        help="the format of MATRIX; triplets are lines of row, column and value",
    )


def _add_stopping(add: Any) -> None:
    add("--x0", metavar="FILE", type=values.file, help="the first iterate (default: zero)")
    add(
        "--seed",
        metavar="N",
        type=values.seed,
        default=0,
        help="seeds the method, a test problem and a random x (default: 0)",
    )
    for name, limit in (("rtol", "rtol ||b||"), ("atol", "atol")):
        default = inspect.signature(solve).parameters[name].default
        text = f"stop when ||b - Ax|| <= {limit} (default: {default:g})"
        add(f"--{name}", metavar="X", type=values.number, default=default, help=text)
    add(
        "--maxiter",
        metavar="N",
        type=values.whole_number,
        help="the most iterations; one is a row, a block or a pass, depending on the method",
    )
    add("--max-time", metavar="SECONDS", type=values.number, help="the time limit of each solve")
    add(
        "--x-true", metavar="FILE", type=values.file, help="the known solution, to report the error"
    )
    add(
        "--stop",
        choices=("residual", "error", "noise"),
        default="residual",
        help="stop at a small residual (the default), at a small error (needs --x-true or a test "
        "problem), or before the noise in b is fitted",
    )


def _add_parameters(add: Any) -> None:
    for name, (parse_value, metavar, meaning) in PARAMETERS.items():
        takers = takers_of(name)
        found = (defaults_of(METHODS[taker])[name] for taker in takers)
        defaults = ", ".join(dict.fromkeys(str(value) for value in found if value is not None))
        text = f"{', '.join(takers)}: {meaning}" + (f" (default: {defaults})" if defaults else "")
        add(option_of(name), metavar=metavar, type=parse_value, help=text)


def _add_resources(add: Any) -> None:
    add(
        "-M",
        "--preconditioner",
        metavar="{auto,none,columns,FILE}",
        type=values.preconditioner,
        default="auto",
        help="for the methods auto and cgls; FILE holds a matrix near (A^H A)^-1, or its diagonal",
    )
    add(
        "--backend",
        choices=("auto", "compiled", "python"),
        default="auto",
        help="which kernels to use (default: auto, the compiled ones if they are installed)",
    )
    add(
        "--workers",
        metavar="N",
        type=values.whole_number,
        help="threads (default: all cores, or OMP_NUM_THREADS)",
    )
    add(
        "--max-memory",
        metavar="SIZE",
        type=values.byte_count,
        help="memory for factors and caches, as in 500MB (default: a quarter of what is available)",
    )
