"""Fast Kaczmarz and least-squares solvers for dense and sparse linear systems.

Start with `solve`:

>>> result = pykacz.solve([[3, 1], [1, 2]], [9, 8])
>>> result.converged, result.x.round(4)
(True, array([2., 3.]))

Solving
    `solve` solves Ax = b, or fits it by least squares, and returns a `Result`.
    `Solver` does the same for one A and many b that come one by one.
    `Stream` fits rows that arrive over time.
    `damping_path` chooses the strength of a ridge penalty.
    `Interval` takes the place of b in a system of inequalities.
Methods, for the argument `method` of `solve`
    `Auto` (the default) and `CGLS` find least-squares solutions.
    `GRMK`, `GRK`, `Motzkin` and `MaxDistance` choose one row greedily.
    `GMBK`, `GDBK`, `GBK` and `FDBK` choose a block of rows greedily.
    `Cyclic`, `RK`, `SKM`, `Quantile` and `RBK` take rows in turn or at random.
    `SIRT` and `SART` are the averaging methods of tomography.
    `Extended` and `Coordinate` make a row method find a least-squares solution.
    `CustomRule` runs your own rule for choosing rows.
Research
    `compare` times several methods over many seeds, and makes tables.
Modules, each loaded on first use
    `io` (files), `plot`, `problems` (test systems), `theory` (convergence bounds) and `mpi`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._api import Solver, solve
from ._findings import Diagnosis
from ._input.interval import Interval
from ._kernels import backends as _backends
from ._kernels.backends import show_config
from ._methods import (
    CGLS,
    FDBK,
    GBK,
    GDBK,
    GMBK,
    GRK,
    GRMK,
    RBK,
    RK,
    SART,
    SIRT,
    SKM,
    Auto,
    Coordinate,
    CustomRule,
    Cyclic,
    Extended,
    MaxDistance,
    Motzkin,
    Quantile,
)
from ._path import damping_path
from ._path_result import DampingPath
from ._result import ConvergenceWarning, History, Plan, Result, Stage, Status
from ._stream import Stream

if TYPE_CHECKING:
    from . import io as io
    from . import mpi as mpi
    from . import plot as plot
    from . import problems as problems
    from . import theory as theory
    from ._compare import Comparison, Runs, compare

__all__ = [
    "CGLS",
    "FDBK",
    "GBK",
    "GDBK",
    "GMBK",
    "GRK",
    "GRMK",
    "RBK",
    "RK",
    "SART",
    "SIRT",
    "SKM",
    "Auto",
    "Comparison",
    "ConvergenceWarning",
    "Coordinate",
    "CustomRule",
    "Cyclic",
    "DampingPath",
    "Diagnosis",
    "Extended",
    "History",
    "Interval",
    "MaxDistance",
    "Motzkin",
    "Plan",
    "Quantile",
    "Result",
    "Runs",
    "Solver",
    "Stage",
    "Status",
    "Stream",
    "compare",
    "damping_path",
    "show_config",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Load the parts that sit on top of the solver only when they are used."""
    if name in ("io", "mpi", "plot", "problems", "theory"):
        return importlib.import_module(f".{name}", __name__)
    if name in ("Comparison", "Runs", "compare"):
        return getattr(importlib.import_module("._compare", __name__), name)
    if name == "__version__":
        return _backends.version()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
