"""What `diagnose=` finds out about a fit. Pickles name this module."""

import dataclasses
from typing import Any

import numpy as np

from ._support import Array
from ._support.tables import label, shown_rows, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """How well the data determine x. ``solve(A, b, diagnose=True)`` puts one in `Result.diagnosis`.

    Print it to see a table of the entries of x with their standard errors.

    Attributes
    ----------
    rank : int
        The numerical rank of A, after the row weights are applied and each column is scaled to norm
        1. Damping and bounds have no part in it.
    condition : float
        The condition number of that scaled matrix: its largest singular value over the smallest of
        the `rank` that count.
    unidentified : ndarray of bool, shape (n,)
        True for an entry of x that can change without changing the fit, as when two columns of A
        are equal. The value of such an entry means nothing by itself.
    standard_errors : ndarray
        For each entry in `indices`, how much it would scatter if the noise in b were drawn again.
        This is NaN for an entry that is unidentified or on a bound, and for all entries if there
        are no more rows than unknowns.
    indices : ndarray of int
        The entries of x that `standard_errors` covers: all, or those that `diagnose` listed.
    values : ndarray
        ``x[indices]``.
    at_bound : ndarray of bool, shaped as x
        True for an entry that lies on a bound. The errors of the others assume that it stays there.
    noise : float
        The standard deviation of the noise in a row of weight 1, estimated from the residual.
    degrees_of_freedom : float
        The number of rows with a nonzero weight, minus the effective number of unknowns.
    estimated : tuple of str
        The names of those attributes that are only estimates, as some are on a large matrix.
    names : tuple or None
        The labels of all columns of A, if A is a data frame.

    Notes
    -----
    If b has k columns, the attributes that depend on b have a last axis of length k. If each column
    of b has its own row weights, `rank`, `condition` and `unidentified` have that axis too.
    """

    rank: Any
    condition: Any
    unidentified: Array
    standard_errors: Array
    indices: Array
    values: Array
    at_bound: Array
    noise: Any
    degrees_of_freedom: Any
    estimated: tuple[str, ...] = ()
    names: tuple[Any, ...] | None = None

    def __repr__(self) -> str:
        return self.to_string(whole=False)

    def to_string(self, whole: bool = True) -> str:
        """The table as text. With ``whole=False``, the middle rows of a long table are left out."""
        if self.values.ndim == 1:
            return self._table((), whole)
        count = self.values.shape[1]
        shown = count if whole else min(count, 3)
        tables = [f"Column {k} of b: {self._table((k,), whole)}" for k in range(shown)]
        return "\n\n".join(tables + [f"... and {count - shown} more columns"] * (shown < count))

    def _table(self, column: tuple[int, ...], whole: bool) -> str:
        def figure(name: str, style: str) -> str:
            value = np.asarray(getattr(self, name))
            return "about " * (name in self.estimated) + format(value[column[: value.ndim]], style)

        unidentified = self.unidentified
        if unidentified.ndim == 2:
            unidentified = unidentified[:, column[0]]
        summary = (
            f"rank {figure('rank', 'd')} of {len(unidentified)}, "
            f"condition {figure('condition', '.3g')} on unit columns, "
            f"noise {figure('noise', '.4g')} "
            f"from {figure('degrees_of_freedom', '.7g')} degrees of freedom"
        )
        rows = [("entry", "value", "standard error", "")]
        for place in shown_rows(len(self.indices), whole):
            if place is None:
                rows.append(("...", "", "", ""))
                continue
            j, error = self.indices[place], self.standard_errors[(place, *column)]
            notes = ["unidentified"] * bool(unidentified[j])
            notes += ["at a bound"] * bool(self.at_bound[(j, *column)])
            name = f"x[{j}]" if self.names is None else label(self.names[j])
            value = self.values[(place, *column)]
            rows.append((name, f"{value:.6g}", f"{error:.4g}", ", ".join(notes)))
        estimates = f"\nEstimated: {', '.join(self.estimated)}." if self.estimated else ""
        return f"{summary}\n{table(rows)}{estimates}"
