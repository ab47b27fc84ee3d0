"""The result of `compare`."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from . import tables
from .runs import Runs


class Comparison(Mapping[tuple[str, str], Runs]):
    """What `compare` returns. ``table[problem, method]`` gives the `Runs` of that pair of names.

    Print it to see a table of iterations and seconds, or draw it with `pykacz.plot.convergence`. A
    cell has the mean over all runs, and their standard deviation. A run that did not converge still
    counts in the mean, and its cell is marked with a star.
    """

    def __init__(self, runs: Mapping[tuple[str, str], Runs]) -> None:
        self._runs = dict(runs)

    def __getitem__(self, key: tuple[str, str]) -> Runs:
        return self._runs[key]

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def problems(self) -> list[str]:
        """The names of the problems, in order."""
        return list(dict.fromkeys(problem for problem, _ in self))

    @property
    def methods(self) -> list[str]:
        """The labels of the methods, in order."""
        return list(dict.fromkeys(method for _, method in self))

    def of(self, problem: Any) -> "Comparison":
        """A `Comparison` of just the named problem, for example to draw it in its own panel."""
        if (name := str(problem)) not in self.problems:
            raise ValueError(f"unknown problem {problem!r}: choose from {', '.join(self.problems)}")
        return Comparison({key: runs for key, runs in self.items() if key[0] == name})

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table as a LaTeX `tabular`, and also write it to `path` if that is given."""
        return _written(tables.latex(self), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """Return the table as CSV, and also write it to `path` if that is given.

        There is a line for each problem and method, with means, deviations, medians and extremes.
        """
        return _written(tables.comma_separated(self), path)

    def __repr__(self) -> str:
        return tables.text(self)


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, "utf-8", newline="")
    return text
