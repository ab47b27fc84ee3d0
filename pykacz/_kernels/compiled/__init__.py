"""The compiled backend. Each name has a twin in `pykacz._kernels.fallback`, which documents it."""

from .control.monitor import Monitor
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
from .greedy.blocks import BlockStep
from .greedy.compact import dense_columns, nonempty_columns
from .greedy.cosines import Cosines, CosineUpdate
from .greedy.loop import Greedy
from .greedy.rounded import RoundedRows
from .greedy.screening import ScreenedUpdate
from .greedy.selection import CalledRule, GreedyRule
from .greedy.steps import AverageStep, Step
from .greedy.updates import ColumnUpdate, GramUpdate, ResidualUpdate
from .least_squares.active_set import ActiveSet
from .least_squares.conjugate import ConjugateGradients
from .least_squares.gram import add_sparse_gram
from .least_squares.narrow_gram import add_narrow_gram
from .least_squares.weighted_batch import solve_weighted_batch
from .matrix.columns import add_column_weights
from .matrix.matrix import Matrix
from .matrix.structure import survey_indices
from .panels.panels import Panels, absolute_sums
from .simd.vectors import add_scaled, inner, norm2
from .sparse.factors import SparseCholesky, SparseTriangle
from .sparse.fill import elimination_tree
from .sparse.gram import sparse_gram
from .sparse.ordering import minimum_degree
from .sweeps.sweeper import BelowQuantile, Drawn, InTurn, LargestOfSample, Sweeper

NAME = "compiled"
IS_NATIVE = True
# The estimated seconds of any step, however small. The cost model adds them to a step's work.
STEP_OVERHEAD = 1e-7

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
