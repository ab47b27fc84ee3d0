"""The parts of a `Result` that differ from rank to rank, made the same on all."""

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
    history = result.history and _common_history(ranks, result.history, edges)
    (elapsed,) = ranks.summarise(time.perf_counter() - began)
    plan = ranks.from_leader(lambda: result.plan)  # for its clock
    return dataclasses.replace(result, elapsed=elapsed, history=history, plan=plan)


def _common_history(ranks: Ranks, history: History, edges: Array) -> History:
    # Clocks differ, and so may the last bits of x, from which each rank has taken its errors.
    times, errors = ranks.from_leader(lambda: (history.time, history.error_norm))
    return dataclasses.replace(
        history,
        time=times,
        error_norm=errors,
        rows=None if history.rows is None else _common_rows(ranks, history, edges),
        method=_with_all_weights(ranks, history.method),
    )


def _common_rows(ranks: Ranks, history: History, edges: Array) -> Any:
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
    if not isinstance(method._update().weights, tuple):
        return method
    return dataclasses.replace(method, weights=np.concatenate(ranks.gather(method.weights)))


def _whole_blocks(ranks: Ranks, own: Sequence[Array], first_row: Any) -> list[Array]:
    by_rank = ranks.gather([block + first_row for block in own])
    return [np.concatenate(pieces) for pieces in zip(*by_rank, strict=True)]
