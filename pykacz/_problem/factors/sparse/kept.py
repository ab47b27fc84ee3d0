"""Analyses that are kept for as long as their matrix lives."""

import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar

from ...deadline import Deadline
from ...linear_map import LinearMap
from ...problem import Problem
from ...shared_work import SharedWork

Analysis = TypeVar("Analysis")

# An analysis must not refer to its matrix or its problem, or it would keep them alive.
_ANALYSES: weakref.WeakKeyDictionary[LinearMap, SharedWork] = weakref.WeakKeyDictionary()


def kept_for_matrix(
    problem: Problem, key: Hashable, make: Callable[[], Analysis], deadline: Deadline | None = None
) -> Analysis:
    """Return what `make` returns, which is computed once for each matrix and `key`.

    The result is kept with the matrix and not with the problem, so the copies from `with_damp`
    share it. It must therefore not depend on the damping.
    """
    return _ANALYSES.setdefault(problem.matrix, SharedWork()).once(key, make, deadline)
