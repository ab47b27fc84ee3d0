"""The NumPy backend: every kernel as its formula, and the reference for the compiled twins."""

from .active_set import ActiveSet
from .conjugate import ConjugateGradients
from .fill import cholesky_counts
from .greedy.loop import Greedy
from .greedy.selection import GreedyRule
from .greedy.steps import AverageStep, BlockStep, Step
from .greedy.updates import ColumnUpdate, GramUpdate, ResidualUpdate
from .matrix import Matrix
from .monitor import Monitor
from .panels import Panels, absolute_sums
from .structure import survey_indices
from .sweeps import BelowQuantile, Drawn, InTurn, LargestOfSample, Sweeper
from .vectors import add_scaled, inner, norm2

NAME = "python"
STEP_OVERHEAD = 3e-5

__all__ = [
    "NAME",
    "STEP_OVERHEAD",
    "ActiveSet",
    "AverageStep",
    "BelowQuantile",
    "BlockStep",
    "ColumnUpdate",
    "ConjugateGradients",
    "Drawn",
    "GramUpdate",
    "Greedy",
    "GreedyRule",
    "InTurn",
    "LargestOfSample",
    "Matrix",
    "Monitor",
    "Panels",
    "ResidualUpdate",
    "Step",
    "Sweeper",
    "absolute_sums",
    "add_scaled",
    "cholesky_counts",
    "inner",
    "norm2",
    "survey_indices",
]
