"""`diagnose=`: the rank, the condition number, the unidentified entries and the standard errors."""

from .entry import check_entries, diagnose, diagnose_reduced, on_bounds, side_by_side

__all__ = ["check_entries", "diagnose", "diagnose_reduced", "on_bounds", "side_by_side"]
