"""Makes a `Result` the same on all ranks, by joining or replacing the parts that differ."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._engines.base import Iteration
from .._result import History, Result
from .._support import Array
from ._ranks import Ranks


def common_result(ranks: Ranks, result: Result, edges: Array, began: float) -> Result:
    """The result with the slowest rank's time, the first rank's plan, and a common history."""
    history = result.history and _common_history(ranks, result.history, edges)
    (elapsed,) = ranks.summarise(time.perf_counter() - began)
    plan = ranks.from_leader(lambda: result.plan)  # its stages hold measured seconds
    return dataclasses.replace(result, elapsed=elapsed, history=history, plan=plan)


def _common_history(ranks: Ranks, history: History, edges: Array) -> History:
    # The ranks' clocks differ. So may their errors, since each rank computes them from its own copy
    # of x. Take both from the first rank.
    times, errors = ranks.from_leader(lambda: (history.time, history.error_norm))
    return dataclasses.replace(
        history,
        time=times,
        error_norm=errors,
        rows=None if history.rows is None else _common_rows(ranks, history, edges),
        method=_with_all_weights(ranks, history.method),
    )


def _common_rows(ranks: Ranks, history: History, edges: Array) -> Any:
    """The rows that each iteration used on any rank, numbered as in the whole of A."""
    assert history.residual_norm is not None
    is_single = history.residual_norm.shape[1:] in ((), (1,))
    columns = [history.rows] if is_single else history.rows
    if history.method._iteration == Iteration.BLOCK:
        rows = [_whole_blocks(ranks, blocks, edges[ranks.rank]) for blocks in columns]
    else:
        every_row = np.arange(edges[-1])
        every_row.flags.writeable = False
        rows = [[every_row] * len(passes) for passes in columns]
    return rows[0] if is_single else rows


def _with_all_weights(ranks: Ranks, method: Any) -> Any:
    """The method with the `weights` of all ranks' rows, if it has one weight for each row."""
    if not isinstance(method._update().weights, tuple):
        return method
    return dataclasses.replace(method, weights=np.concatenate(ranks.gather(method.weights)))


def _whole_blocks(ranks: Ranks, own: Sequence[Array], first_row: Any) -> list[Array]:
    """Each iteration's block of rows, joined from the parts that the ranks hold."""
    by_rank = ranks.gather([block + first_row for block in own])
    return [np.concatenate(pieces) for pieces in zip(*by_rank, strict=True)]
