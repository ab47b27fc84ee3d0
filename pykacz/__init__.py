"""Fast Kaczmarz solvers for dense and sparse linear systems."""

import importlib
from typing import TYPE_CHECKING, Any

from ._api import Solver, solve
from ._findings import Diagnosis
from ._kernels import backends as _backends
from ._kernels.backends import show_config
from ._methods import (
    CGLS,
    GBK,
    GDBK,
    GMBK,
    GRK,
    GRMK,
    RK,
    SART,
    SIRT,
    SKM,
    Auto,
    CustomRule,
    Cyclic,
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

__all__ = [
    "CGLS",
    "GBK",
    "GDBK",
    "GMBK",
    "GRK",
    "GRMK",
    "RK",
    "SART",
    "SIRT",
    "SKM",
    "Auto",
    "ConvergenceWarning",
    "CustomRule",
    "Cyclic",
    "DampingPath",
    "Diagnosis",
    "History",
    "MaxDistance",
    "Motzkin",
    "Plan",
    "Quantile",
    "Result",
    "Solver",
    "Stage",
    "Status",
    "Stream",
    "damping_path",
    "show_config",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Load the parts that sit on top of the solver only when they are used."""
    if name in ("io", "mpi", "plot", "problems", "theory"):
        return importlib.import_module(f".{name}", __name__)
    if name == "__version__":
        return _backends.version()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
