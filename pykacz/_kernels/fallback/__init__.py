"""The NumPy backend: every kernel as its formula, and the reference for the compiled twins."""

from .active_set import ActiveSet
from .columns import add_column_weights
from .conjugate import ConjugateGradients
from .family.loop import Composed
from .family.moves import Mover
from .family.residuals import (
    ChangeKeeper,
    ColumnKeeper,
    Equations,
    FittedEquations,
    GramKeeper,
    Inequalities,
    Keeper,
)
from .gram import add_narrow_gram, add_sparse_gram
from .greedy.compact import dense_columns, nonempty_columns
from .greedy.loop import Greedy
from .greedy.selection import CalledRule, GreedyRule
from .greedy.steps import AverageStep, BlockStep, Step
from .greedy.updates import ColumnUpdate, GramUpdate, ResidualUpdate
from .matrix import Matrix
from .monitor import Monitor
from .panels import Panels, absolute_sums
from .sparse.factors import SparseCholesky, SparseTriangle
from .sparse.fill import elimination_tree
from .sparse.gram import sparse_gram
from .sparse.ordering import minimum_degree
from .structure import survey_indices
from .sweeps import BelowQuantile, Drawn, InTurn, LargestOfSample, Sweeper
from .vectors import add_scaled, inner, norm2
from .weighted_batch import solve_weighted_batch

NAME = "python"
IS_NATIVE = False
STEP_OVERHEAD = 3e-5
# Screening only saves time, and NumPy has no quick product with a matrix of 16-bit integers.
# Nor does the BLAS say in which order it sums, which the error bound of the cosines relies on.
RoundedRows = ScreenedUpdate = Cosines = CosineUpdate = None

__all__ = [
    "IS_NATIVE",
    "NAME",
    "STEP_OVERHEAD",
    "ActiveSet",
    "AverageStep",
    "BelowQuantile",
    "BlockStep",
    "CalledRule",
    "ChangeKeeper",
    "ColumnKeeper",
    "ColumnUpdate",
    "Composed",
    "ConjugateGradients",
    "CosineUpdate",
    "Cosines",
    "Drawn",
    "Equations",
    "FittedEquations",
    "GramKeeper",
    "GramUpdate",
    "Greedy",
    "GreedyRule",
    "InTurn",
    "Inequalities",
    "Keeper",
    "LargestOfSample",
    "Matrix",
    "Monitor",
    "Mover",
    "Panels",
    "ResidualUpdate",
    "RoundedRows",
    "ScreenedUpdate",
    "SparseCholesky",
    "SparseTriangle",
    "Step",
    "Sweeper",
    "absolute_sums",
    "add_column_weights",
    "add_narrow_gram",
    "add_scaled",
    "add_sparse_gram",
    "dense_columns",
    "elimination_tree",
    "inner",
    "minimum_degree",
    "nonempty_columns",
    "norm2",
    "solve_weighted_batch",
    "sparse_gram",
    "survey_indices",
]
