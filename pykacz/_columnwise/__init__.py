"""Least squares with separate row weights for each right-hand side.

Each right-hand side then has its own weighted matrix, so no factor can be shared. b may have gaps:
entries with the weight 0, which may be NaN.
"""

from .fit import fit_columns
from .gaps import fill_gaps

__all__ = ["fill_gaps", "fit_columns"]
