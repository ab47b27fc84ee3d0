"""`diagnose=`: the rank, the condition number, the unidentified entries and the standard errors.

An entry of x is *unidentified* if some null vector of A changes it, so that the data do not fix its
value. The rank and the condition number are those of A with unit columns.

`entry.py` picks one of two analyses. `dense.py` is exact, and serves up to about a thousand
unknowns. `large.py` works by the solves of `normal.py`, and estimates some figures. In both, `data`
is the `Problem` of the weighted A, and `whole` also has the rows of the penalty.
"""

from .entry import check_entries, diagnose, diagnose_reduced, on_bounds, side_by_side

__all__ = ["check_entries", "diagnose", "diagnose_reduced", "on_bounds", "side_by_side"]
