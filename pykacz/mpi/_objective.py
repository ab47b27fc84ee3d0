"""One objective, from the weights and the penalty that each rank was given."""

from typing import Any

import numpy as np

from .._input.arrays import as_numbers
from .._input.objective import Objective, check_objective
from .._input.operators import Operator
from .._input.settings import Settings
from .._kernels.stored import Stored
from .._support import Array
from ._agreement import fingerprint, require_same
from ._ranks import Ranks


def agree_on_objective(
    ranks: Ranks, edges: Array, n: int, damp: Any, weights: Any, real: Any, settings: Settings
) -> Objective:
    """This rank's `Objective`, after a check that all ranks have the same damp and `real`.

    The row weights may be given for this rank's rows or for all rows. Either all ranks with rows
    have weights or none has. A rank without rows follows the others.
    """
    start, stop = map(int, edges[ranks.rank : ranks.rank + 2])
    if weights is not None:
        weights = as_numbers("row_weights", weights)
        if weights.shape == (edges[-1],):
            weights = weights[start:stop]
    objective = check_objective((stop - start, n), damp, weights, real, settings)
    facts = {"damp": _describe(objective.penalty) or settings.damp, "real": objective.is_real}
    if stop > start:
        facts["row_weights"] = "None" if weights is None else "given"
    all_facts = ranks.gather(facts)
    require_same(all_facts)
    if stop > start:
        return objective
    is_weighted = any(each.get("row_weights") == "given" for each in all_facts)
    return objective._replace(row_weights=np.empty(0) if is_weighted else None)


def _describe(penalty: Array | Stored | Operator | None) -> str:
    """A text by which ranks can compare their penalties. It is empty if there is no penalty."""
    if isinstance(penalty, Operator):
        return f"an operator of shape {penalty.shape} and type {penalty.dtype}"
    if isinstance(penalty, Stored):
        return fingerprint([array for array in penalty[:3] if array is not None])
    return "" if penalty is None else fingerprint([penalty])
