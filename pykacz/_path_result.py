"""What `damping_path` returns. Pickles name this module."""

import dataclasses

from ._result import Result
from ._support import Array
from ._support.tables import shown_rows, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DampingPath:
    """What `damping_path` returns: the solution for each strength of damping, and the best of them.

    Print it to see a table, or draw it with `pykacz.plot.l_curve`. Each array has an entry for each
    strength, in the order of `strengths`.

    Attributes
    ----------
    strengths : ndarray
        The values of `damp`, or the multiples of `penalty`, that were tried.
    x : ndarray, shape (n, len(strengths))
        The solution for each strength, as a column.
    residual_norms : ndarray
        ``||b - Ax||``, with the row weights if there are any.
    penalty_norms : ndarray
        ``||x||``, or ``||penalty @ x||``. Plotted against `residual_norms`, they make the L-curve.
    effective_unknowns : ndarray
        How many unknowns the fit uses in effect: the trace of the matrix that maps b to Ax. It
        falls from the rank of A as the damping grows.
    gcv : ndarray
        The score of generalised cross-validation,
        ``m * ||b - Ax||^2 / (m - effective_unknowns)^2``. It estimates the error in predicting a
        row that was left out, so lower is better.
    converged : ndarray of bool
        False where a limit cut the solve short. Such a strength is never chosen.
    best_index : int
        The position of the chosen strength in `strengths`.
    best_strength : float
        The chosen strength.
    best : Result
        The solve with the chosen strength. ``best.x`` is the answer that most callers want.
    method : str
        How the path was computed: "eigh", "svd", "gsvd", "krylov" or "solves".
    is_estimated : bool
        Whether `effective_unknowns` and `gcv` were estimated with random vectors, as on a large A.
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
