"""What `damping_path` returns. Pickles name this module."""

import dataclasses

from ._result import Result
from ._support import Array
from ._support.tables import shown_rows, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DampingPath:
    """The solutions for a range of strengths. It prints as a table.

    Each array has an entry for each strength, in the order of `strengths`.

    Attributes
    ----------
    strengths : ndarray
    x : ndarray, shape (n, len(strengths))
    residual_norms : ndarray
        ||b - Ax||, with the weights.
    penalty_norms : ndarray
        ||x||, or ||penalty @ x||. Against the residual norms they make the L-curve.
    effective_unknowns : ndarray
        The trace of the matrix that takes b to Ax.
    gcv : ndarray
        The score of generalised cross-validation: m*||b - Ax||^2 / (m - effective_unknowns)^2.
    converged : ndarray of bool
    best_index : int
        The place of the strength that was chosen.
    best : Result
        The solve with that strength.
    method : str
        How the path was found: "eigh", "svd", "gsvd", "krylov" or "solves".
    is_estimated : bool
        Whether `effective_unknowns`, and so `gcv`, come from random probes.
    """

    strengths: Array
    x: Array
    residual_norms: Array
    penalty_norms: Array
    effective_unknowns: Array
    gcv: Array
    converged: Array
    best_index: int
    best: Result
    method: str
    is_estimated: bool

    @property
    def best_strength(self) -> float:
        return float(self.strengths[self.best_index])

    def __repr__(self) -> str:
        rows = [("strength", "residual norm", "penalty norm", "unknowns", "gcv", "")]
        figures = self.strengths, self.residual_norms, self.penalty_norms, self.effective_unknowns
        for k in shown_rows(len(self.strengths)):
            if k is None:
                rows.append(("...", "", "", "", "", ""))
                continue
            notes = ["best"] * (k == self.best_index) + ["not converged"] * (not self.converged[k])
            s, residual, penalty, unknowns = (f"{each[k]:.4g}" for each in figures)
            rows.append((s, residual, penalty, unknowns, f"{self.gcv[k]:.5g}", ", ".join(notes)))
        estimates = "; the unknowns and gcv are estimates" * self.is_estimated
        return f"best strength {self.best_strength:.4g}, by {self.method}{estimates}\n{table(rows)}"
