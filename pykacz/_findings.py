"""What `diagnose=` finds out about a fit. Pickles name this module."""

import dataclasses
from typing import Any

import numpy as np

from ._support import Array
from ._support.tables import label, shown_rows, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """How far the data fix x. It prints as a table.

    If b has k columns, the figures that depend on b have a last axis of length k. With weights for
    each column, `rank`, `condition` and `unidentified` have that axis too.

    Attributes
    ----------
    rank : int
        Of the weighted A on unit columns, without damping or bounds.
    condition : float
        The largest of those `rank` singular values over the smallest.
    unidentified : ndarray of bool, shape (n,)
        The entries of x that can change without changing the fit to the data.
    standard_errors : ndarray
        For the entries `indices`: how much they would scatter if the noise in b were drawn again.
        NaN where an entry is unidentified or on a bound, and if no degree of freedom is left.
    indices : ndarray of int
        All entries of x, or those that were asked for.
    values : ndarray
        Those entries of x.
    at_bound : ndarray of bool, shaped as x
        These entries are held fixed when the errors of the others are worked out.
    noise : float
        The standard deviation of the noise in a row of weight 1, as the residual shows it.
    degrees_of_freedom : float
        The rows with a nonzero weight, less the effective number of unknowns.
    estimated : tuple of str
        The names of the figures above that are only estimates.
    names : tuple or None
        The labels of all columns, if A is a data frame.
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
        """The table. Unless it is `whole`, only the ends of a long one are shown."""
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
