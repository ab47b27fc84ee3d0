"""The interface that both backends implement.

These modules hold signatures, and the types and constants that the backends have in common. To
learn what a kernel computes, read its namesake in `fallback`. The compiled twin has the same name
too.
"""

from collections.abc import Callable
from typing import Protocol

from ..._support import Array
from . import active_set, control, family, greedy, least_squares, matrix, panels, sparse, sweeps


class Backend(Protocol):
    """What a backend's package exports. A kernel that is None exists only when compiled."""

    NAME: str
    IS_NATIVE: bool  # its row loops are machine code, and run without the GIL
    STEP_OVERHEAD: float  # the estimated seconds of a step, however short its row
    ActiveSet: type[active_set.ActiveSet]
    AverageStep: type[greedy.AverageStep]
    BelowQuantile: type[sweeps.BelowQuantile]
    BlockStep: type[greedy.BlockStep]
    CalledRule: type[greedy.CalledRule]
    ColumnUpdate: type[greedy.ColumnUpdate]
    ConjugateGradients: type[least_squares.ConjugateGradients]
    CosineUpdate: type[greedy.CosineUpdate] | None
    Cosines: type[greedy.Cosines] | None
    Drawn: type[sweeps.Drawn]
    GramUpdate: type[greedy.GramUpdate]
    Greedy: type[greedy.Greedy]
    GreedyRule: type[greedy.GreedyRule]
    InTurn: type[sweeps.InTurn]
    ResidualUpdate: type[greedy.ResidualUpdate]
    LargestOfSample: type[sweeps.LargestOfSample]
    Matrix: type[matrix.Matrix]
    Panels: type[panels.Panels]
    RoundedRows: type[greedy.RoundedRows] | None
    ScreenedUpdate: type[greedy.ScreenedUpdate] | None
    SparseCholesky: type[sparse.SparseCholesky]
    SparseTriangle: type[sparse.SparseTriangle]
    Step: type[greedy.Step]
    Sweeper: type[sweeps.Sweeper]
    Monitor: type[control.Monitor]
    ChangeKeeper: type[family.ChangeKeeper]
    ColumnKeeper: type[family.ColumnKeeper]
    Composed: type[family.Composed]
    Equations: type[family.Equations]
    FittedEquations: type[family.FittedEquations]
    GramKeeper: type[family.GramKeeper]
    Inequalities: type[family.Inequalities]
    Keeper: type[family.Keeper]
    Mover: type[family.Mover]
    absolute_sums: Callable[[matrix.Matrix], tuple[Array, Array]]
    add_column_weights: Callable[[matrix.Matrix, int, int, Array | None, Array], None]
    add_narrow_gram: Callable[[Array, Array], None]
    add_scaled: Callable[[Array, float, Array], None]
    add_sparse_gram: Callable[[matrix.Matrix, Array, int, int, Array], tuple[int, int]]
    elimination_tree: Callable[[Array, Array, Array, sparse.Check], sparse.Tree]
    minimum_degree: Callable[[Array, Array, float, sparse.Check], tuple[Array | None, float]]
    sparse_gram: Callable[[sparse.Compressed, int, Array, sparse.Check], sparse.Compressed]
    dense_columns: Callable[[matrix.Matrix, Array], Array]
    nonempty_columns: Callable[[matrix.Matrix], Array]
    inner: Callable[[Array, Array], float]
    norm2: Callable[[Array], float]
    solve_weighted_batch: Callable[[Array, Array, Array, float, Array, Array], None]
    survey_indices: Callable[[Array, Array, int], tuple[bool, bool]]
