"""Chooses between the compiled backend and the NumPy fallback, and reports the choice."""

import functools
import importlib.metadata
import os
import platform
from typing import cast

import numpy as np
import scipy

from .._support.machine import allotted_cores, thread_limit, usable_cores
from .._support.warn import warn_caller
from . import fallback
from .interface import Backend

_NAMES = ("auto", "compiled", "python")
_HOW_TO_COMPILE = (
    "Install a C compiler and the Python headers, then install pykacz again. If Python was started "
    "in a source checkout, leave that folder or install it with `pip install -e .`."
)


def choose_backend(name: object) -> Backend:
    """The backend that `name` asks for. If "auto" finds no compiled backend, it warns once."""
    wanted = _resolve(name)
    if wanted == "python":
        return cast(Backend, fallback)
    compiled = _load_compiled()
    if not isinstance(compiled, ImportError):
        return compiled
    if wanted == "compiled":
        raise ImportError(f"The compiled backend is missing ({compiled}). {_HOW_TO_COMPILE}")
    _warn_of_fallback()
    return cast(Backend, fallback)


def show_config() -> None:
    """Print the backend and the vector instructions in use, and the versions that matter."""
    wanted = _resolve("auto")
    compiled = None if wanted == "python" else _load_compiled()
    if compiled is None:
        backend, instructions = "python (set by PYKACZ_BACKEND)", "NumPy's"
    elif isinstance(compiled, ImportError):
        backend, instructions = f"python (the NumPy fallback: {compiled})", "NumPy's"
    else:
        from .compiled.simd import vectors

        backend, instructions = "compiled", vectors.instructions_in_use()
    facts = {
        "pykacz": version(),
        "backend": backend,
        "vector instructions": instructions,
        "threads": _threads(),
        "Python": platform.python_version(),
        "NumPy": np.__version__,
        "SciPy": scipy.__version__,
        "platform": platform.platform(),
    }
    for label, fact in facts.items():
        print(f"{label}: {fact}")


def _threads() -> str:
    """The number of threads that a solve uses, with the effect of OMP_NUM_THREADS if it is set."""
    setting = os.environ.get("OMP_NUM_THREADS")
    if not setting:
        return str(usable_cores())
    effect = "" if thread_limit() else " is ignored"
    return f"{usable_cores()} (OMP_NUM_THREADS={setting}{effect}; cores: {allotted_cores()})"


def version() -> str:
    try:
        return importlib.metadata.version("pykacz")
    except importlib.metadata.PackageNotFoundError:
        return "0+not.installed"


def _resolve(name: object) -> str:
    """The checked name of a backend. For "auto", the variable PYKACZ_BACKEND decides if set."""
    source = "backend"
    if isinstance(name, str) and name == "auto":
        source, name = "PYKACZ_BACKEND", os.environ.get("PYKACZ_BACKEND") or "auto"
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f"{source} must be 'auto', 'compiled' or 'python', not {name!r}")
    return name


@functools.cache
def _load_compiled() -> Backend | ImportError:
    """The compiled backend, or the error from importing it. Applies PYKACZ_INSTRUCTIONS."""
    try:
        from . import compiled
        from .compiled.simd import vectors
    except ImportError as error:
        return error
    if instructions := os.environ.get("PYKACZ_INSTRUCTIONS"):
        try:
            vectors.use_instructions(instructions)
        except ValueError as error:
            raise ValueError(f"PYKACZ_INSTRUCTIONS: {error}") from None
    return cast(Backend, compiled)


@functools.cache
def _warn_of_fallback() -> None:
    warn_caller(
        "pykacz's compiled backend is missing, so the much slower NumPy fallback runs. "
        f"{_HOW_TO_COMPILE} Pass backend='python' to silence this.",
        RuntimeWarning,
    )
