"""Weights for each column of b, under which b may have gaps."""

from .fit import fit_columns
from .gaps import fill_gaps

__all__ = ["fill_gaps", "fit_columns"]
