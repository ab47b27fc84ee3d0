"""Fast Kaczmarz solvers for dense and sparse linear systems."""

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
