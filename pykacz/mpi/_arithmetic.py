"""The same rounding on every rank.

Each rank updates its own copy of x and decides for itself when to stop. A difference in the last
bit could send ranks into different collectives.
"""

import contextlib
import functools
import platform
from typing import Any

import numpy as np

from .._kernels.interface import Backend
from ._agreement import require_same
from ._ranks import Ranks


def match_arithmetic(
    ranks: Ranks, backend: Backend, threads: int, cleanup: contextlib.ExitStack
) -> None:
    """Until `cleanup` closes, use vector instructions and BLAS threads that every rank has."""
    is_compiled, blas = backend.NAME == "compiled", _blas()
    libraries = blas.info() if blas else []
    facts = {"backend": backend.NAME, "the processor's architecture": platform.machine()}
    instructions = []
    if is_compiled:
        from .._kernels.compiled.simd import vectors

        in_use, runnable = vectors.instructions_in_use(), vectors.instruction_sets()
        instructions = runnable[: runnable.index(in_use) + 1]
    elif blas is None:
        raise ImportError(
            "pykacz.mpi needs threadpoolctl for the NumPy backend: `pip install threadpoolctl`"
        )
    else:
        kernels = {f"{each['internal_api']} {each.get('architecture')}" for each in libraries}
        facts["NumPy's version"] = np.__version__
        facts["the BLAS kernel, with the NumPy backend,"] = ", ".join(sorted(kernels))
    threads = min([threads, *(library["num_threads"] for library in libraries)])
    all_facts, all_instructions, all_threads = zip(
        *ranks.gather((facts, instructions, threads)), strict=True
    )
    require_same(all_facts)
    if is_compiled and (common := min(all_instructions, key=len)[-1]) != in_use:
        vectors.use_instructions(common)
        cleanup.callback(vectors.use_instructions, in_use)
    if blas:
        # The NumPy backend's inner products depend on how many threads share them.
        cleanup.enter_context(blas.limit(limits=threads if is_compiled else min(all_threads)))


@functools.cache
def _blas() -> Any:
    """None without threadpoolctl, which the compiled backend can do without: it calls no BLAS."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")
