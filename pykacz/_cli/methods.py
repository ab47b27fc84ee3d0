"""Methods as the command line names them: ``gmbk``, or ``gmbk:xi=0.5,update=average``."""

import argparse
import dataclasses
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._methods import METHODS, WRAPPERS, Method, check_method
from .._support import Array
from . import values
from .files import read_other_vector
from .report import in_command_terms


class Parameter(NamedTuple):
    """The option for a method's parameter: its parser, and its two texts in --help."""

    parse: Callable[[str], Any]
    metavar: str
    meaning: str


PARAMETERS = {
    "ill_posed": Parameter(
        values.yes_or_no, "{yes,no}", "whether A is ill-posed, like a blur or a tomographic scan"
    ),
    "theta": Parameter(values.number, "X", "in [0, 1]; larger is greedier"),
    "xi": Parameter(values.number, "X", "take the rows with r^2 >= xi * max r^2; replaces theta"),
    "eta": Parameter(values.number, "X", "in (0, 1]; larger gives smaller blocks"),
    "update": Parameter(
        str, "{project,average}", "project onto a block, or average the steps of its rows"
    ),
    "weights": Parameter(values.weights, "{uniform,FILE}", "the rows' weights in --update average"),
    "order": Parameter(values.order, "{shuffle,FILE}", "the order of the rows, counted from 0"),
    "blocks": Parameter(values.blocks, "{N,FILE}", "rows in a block, or each row's block number"),
    "relaxation": Parameter(values.number, "X", "in (0, 2); multiplies each step"),
    "momentum": Parameter(
        values.momentum, "{X,adaptive}", "in [0, 1); add this fraction of the previous move"
    ),
    "shrink": Parameter(values.number, "X", "the weight of ||x||_1, for a sparse x"),
    "skip_below": Parameter(values.number, "X", "skip rows with a norm below X times the largest"),
    "p": Parameter(values.file, "FILE", "draw the rows in proportion to these numbers"),
    "sample_size": Parameter(values.whole_number, "N", "how many rows are sampled for each step"),
    "q": Parameter(
        values.number, "X", "the quantile; keep it below the fraction of b that is not corrupted"
    ),
}
# If a command lists any of these methods, --relaxation goes only to them, and not to the other
# methods that take it. That is released behaviour, which tests/cli/test_compare.py covers.
_PREFERRED_FOR_RELAXATION = ("cyclic", "rk", "sirt", "sart")


class Choice(NamedTuple):
    """A method as the command line names it. `build` reads any files among its parameters."""

    label: str
    kind: type[Method]
    parameters: dict[str, Any]
    args: argparse.Namespace
    wrapper: Any = None  # Extended or Coordinate, around the method

    def build(self, damp: float | Path, has_bounds: bool) -> Method:
        parameters = {
            name: _read_parameter(name, value, self.args) if isinstance(value, Path) else value
            for name, value in self.parameters.items()
        }
        method = self.kind(**parameters)
        method = self.wrapper(method) if self.wrapper else method
        with in_command_terms():
            # A file for --damp cannot be checked before it is read. It may hold a constant
            # diagonal, which acts as a number, and more methods take a number than take a matrix.
            method._check_damp(0.0 if isinstance(damp, Path) else damp)
            method._check_bounds(has_bounds)
        return method


def option_of(parameter: str) -> str:
    return "--" + parameter.replace("_", "-")


def defaults_of(kind: Any) -> dict[str, Any]:
    return {field.name: field.default for field in dataclasses.fields(kind)}


def takers_of(parameter: str) -> list[str]:
    """Return the names of the methods that have this parameter."""
    return [name for name, kind in METHODS.items() if parameter in defaults_of(kind)]


def split_methods(texts: Iterable[str]) -> list[str]:
    """Split lists such as "rk,gmbk:xi=0.5,update=average" into distinct methods.

    A comma starts another method, unless a parameter such as ``update=`` follows it.
    """
    parts = (part for text in texts for part in re.split(r",(?!\s*[\w-]+=)", text))
    return list(dict.fromkeys(filter(None, map(str.strip, parts))))


def choose_methods(texts: list[str], args: argparse.Namespace) -> list[Choice]:
    """Return a `Choice` for each text, with the options that apply to its method.

    An option such as --theta goes to each method that takes it, unless the method's text sets it,
    as "grmk:theta=0.9" does. An option that no method takes is an error.
    """
    options = {name: value for name in PARAMETERS if (value := getattr(args, name)) is not None}
    names = [check_method(text.partition(":")[0])._name for text in texts]
    others = dict(options)
    if any(name in _PREFERRED_FOR_RELAXATION for name in names):
        others.pop("relaxation", None)
    choices = [
        _choose(text, options if name in _PREFERRED_FOR_RELAXATION else others, args)
        for text, name in zip(texts, names, strict=True)
    ]
    for name in options:
        if not any(name in choice.parameters for choice in choices):
            raise ValueError(
                f"{option_of(name)} belongs to {', '.join(takers_of(name))}, "
                f"not to {', '.join(choice.label for choice in choices)}"
            )
    return choices


def _choose(text: str, options: dict[str, Any], args: argparse.Namespace) -> Choice:
    name, _, settings = text.partition(":")
    named: Any = check_method(name)
    wrapper = type(named) if isinstance(named, WRAPPERS) else None
    kind = type(named.method if wrapper else named)
    known = defaults_of(kind)
    parameters = {key: value for key, value in options.items() if key in known}
    for setting in filter(None, settings.split(",")):
        key, equals, value = setting.partition("=")
        key = key.strip().replace("-", "_")
        if not equals:
            raise ValueError(f"{text}: write parameters as in gmbk:xi=0.5,update=average")
        if key not in known:
            raise ValueError(f"{text}: {name} takes {', '.join(known) or 'nothing'}, not {key}")
        try:
            parameters[key] = PARAMETERS[key].parse(value)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"{text}: {error}") from None
    return Choice(text, kind, parameters, args, wrapper)


def _read_parameter(name: str, path: Path, args: argparse.Namespace) -> Array | list[Array]:
    vector = read_other_vector(path, args)
    if name not in ("order", "blocks"):
        return vector
    if vector.dtype.kind == "c" or not ((vector == vector.round()) & (abs(vector) < 2**53)).all():
        wanted = "row numbers, counted from 0" if name == "order" else "whole numbers"
        raise ValueError(f"{path}: the {name} must be {wanted}")
    if name == "order":
        return vector.astype(np.int64)
    rows = np.argsort(vector, kind="stable")
    return np.split(rows, np.flatnonzero(np.diff(vector[rows])) + 1)
