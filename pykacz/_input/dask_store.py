"""A Dask array as a store. Each chunk is worked on where it lives, by Dask's own scheduler."""

import contextlib
import copy
import functools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from .arrays import working_dtype
from .containers import as_scipy_if_sparse
from .settings import Settings
from .stores import COPIES_WHILE_READING, OnProgress, Step, Store, checked_block, parts_of, stacked

# The blocks' totals are merged in a tree, and one task merges this many. The tree is fixed, so the
# bits of the result do not depend on the scheduler. More branches hold more totals in memory at
# once, and fewer make more tasks. `python -m benchmarks.chunks` runs it, on 20 chunks.
_TOTALS_PER_MERGE = 8
# While a cluster computes, the time limit and Ctrl-C are checked this often. A longer wait delays
# both, and a shorter one polls the tasks more often. No benchmark uses a cluster.
_CLUSTER_POLL_SECONDS = 0.05
# Vectors of more bytes in all are sent to a cluster's workers directly, not inside the task graph.
# With a larger value Dask would warn of a large graph, and with a smaller one short vectors would
# take an extra round trip. tests/data/test_stores.py covers it.
_MOST_BYTES_IN_A_GRAPH = 4e6


class DaskStore(Store):
    """A Dask array. Each block is one row of Dask's grid of chunks, joined side by side."""

    is_remote = True

    def __init__(self, source: Any, settings: Settings) -> None:
        self.source, self.dtype = source, working_dtype(np.dtype(source.dtype))
        if any(map(math.isnan, source.shape)):  # as after a filter, or from a data frame
            source = source.copy().compute_chunk_sizes()
        self.shape = int(source.shape[0]), int(source.shape[1])
        self.entries = math.prod(self.shape)
        rows = zip(source.chunks[0], source.to_delayed().tolist(), strict=True)
        kept = [(height, chunks) for height, chunks in rows if height]
        self._chunks = [chunks for _, chunks in kept]
        self.edges = np.cumsum([0] + [height for height, _ in kept]).tolist()
        self._threads = 1
        if not self.entries:
            return
        # The chunks may be sparse. Compute the middle block to find out, and to estimate the
        # entries.
        if not isinstance(source._meta, np.ndarray):
            self.is_sparse, per_row = self.apply(self.count // 2, _kind_and_density)
            self.entries = max(round(per_row * self.shape[0]), 1)
        # Each thread works on a block of its own, so `max_memory` limits the number of threads.
        blocks_that_fit = settings.max_memory / (COPIES_WHILE_READING / 2 * self.block_bytes)
        self._threads = int(max(min(settings.workers, blocks_that_fit), 1))

    def _task(self, k: int, function: Callable[..., Any], *parts: Any) -> Any:
        """The Dask task that computes `function(first_row, block, *parts)` for block k."""
        start, stop = self.edges[k : k + 2]
        call = functools.partial(_on_block, function, start, (stop - start, self.shape[1]))
        return _delayed(call, "block")(self.dtype.str, self._chunks[k], *parts)

    def read(self, k: int) -> Any:
        return self.apply(k, _itself)

    def apply(self, k: int, function: Callable[[int, Any], Any]) -> Any:
        return self._compute([self._task(k, function)], lambda fraction: None)[0]

    def fold(
        self,
        step: Step,
        merge: Callable[[Any, Any], Any],
        vectors: Sequence[Any],
        on_progress: OnProgress,
    ) -> tuple[Any, list[Any]]:
        parts = _scattered_if_large([parts_of(vectors, rows) for rows in self.spans()])
        # Blocks run independently, so each starts without an earlier total.
        alone = functools.partial(step, None)
        done = [self._task(k, alone, *own) for k, own in enumerate(parts)]
        totals, merged = [each[0] for each in done], functools.partial(_merged, merge)
        while len(totals) > 1:
            groups = (
                totals[at : at + _TOTALS_PER_MERGE]
                for at in range(0, len(totals), _TOTALS_PER_MERGE)
            )
            totals = [_delayed(merged, "merge")(*group) for group in groups]
        *outputs, total = self._compute([*(each[1] for each in done), *totals], on_progress)
        return total, outputs

    def load(self, on_progress: OnProgress) -> Any:
        return stacked(
            self._compute([self._task(k, _itself) for k in range(self.count)], on_progress)
        )

    def _compute(self, tasks: list[Any], on_progress: OnProgress) -> Sequence[Any]:
        """The results of the tasks, from the caller's cluster if there is one."""
        on_progress(0.0)
        if client := _client():
            return _on_cluster(client, tasks, on_progress)
        return _in_process(tasks, on_progress, self._threads)


def _delayed(function: Callable[..., Any], name: str) -> Any:
    import dask

    return dask.delayed(_Named(function, f"pykacz-{name}"), pure=False)


class _Named:
    """A function with a name for Dask to show for its tasks. It ignores floating-point errors."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self.__name__ = function, name

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # Dask's threads do not inherit the solve's setting
            return self._function(*arguments)


def _on_block(
    function: Callable[..., Any],
    first_row: int,
    shape: tuple[int, int],
    dtype: str,
    chunks: list[Any],
    *parts: Any,
) -> Any:
    """Join a row of chunks into one checked block, and call `function` on the block."""
    chunks = [as_scipy_if_sparse("A", chunk) for chunk in chunks]
    if len(chunks) == 1:
        raw = chunks[0]
    elif any(map(sparse.issparse, chunks)):
        raw = sparse.hstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")
    else:  # keep any mask, so that `checked_block` can refuse it
        raw = (np.ma if any(map(np.ma.isMaskedArray, chunks)) else np).hstack(chunks)
    # The parts of vectors that have crossed the network may be unaligned; see `_on_cluster`.
    aligned = [None if part is None else np.require(part, requirements="A") for part in parts]
    return function(first_row, checked_block(raw, shape, np.dtype(dtype)), *aligned)


def _itself(first_row: int, block: Any) -> Any:
    return block


def _kind_and_density(first_row: int, block: Any) -> tuple[bool, float]:
    """Whether the block is sparse, and its mean number of stored entries in a row."""
    return sparse.issparse(block), block.size / block.shape[0]


def _merged(merge: Callable[[Any, Any], Any], *totals: Any) -> Any:
    return functools.reduce(merge, totals)


def _client() -> Any:
    """The `distributed.Client` with which the caller's Dask computes, or None."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def _scattered_if_large(parts: list[list[Any]]) -> list[list[Any]]:
    """The blocks' parts of the vectors. If they are large, futures of copies on the cluster."""
    arrays = [part for own in parts for part in own if part is not None]
    if sum(part.nbytes for part in arrays) < _MOST_BYTES_IN_A_GRAPH or not (client := _client()):
        return parts
    futures = iter(client.scatter(arrays, hash=False))
    return [[None if part is None else next(futures) for part in own] for own in parts]


def _on_cluster(client: Any, tasks: list[Any], on_progress: OnProgress) -> Sequence[Any]:
    """Wait for the tasks' results. If a task or `on_progress` raises, the rest are cancelled."""
    from distributed import wait

    futures = client.compute(tasks)
    try:
        while waiting := [future for future in futures if not future.done()]:
            for future in futures:
                if future.status == "error":
                    future.result()
            on_progress(1 - len(waiting) / len(futures))
            with contextlib.suppress(TimeoutError):
                wait(waiting[-1], timeout=_CLUSTER_POLL_SECONDS)
        # An array arrives as a view of a network buffer, at any address. The kernels need aligned
        # arrays, and a copy is aligned.
        return copy.deepcopy(client.gather(futures))
    finally:
        client.cancel(futures)


def _in_process(tasks: list[Any], on_progress: OnProgress, threads: int) -> Sequence[Any]:
    """Compute the tasks without a cluster: on our own threads, or by the caller's scheduler."""
    import dask
    import dask.base
    import dask.threaded
    from dask.callbacks import Callback

    def before_task(key: Any, graph: Any, state: dict[str, Any]) -> None:
        done = len(state["finished"])
        on_progress(
            done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running")))
        )

    callbacks = [*Callback.active, (None, None, before_task, None, None)]
    if dask.base.get_scheduler() not in (None, dask.threaded.get):
        return dask.compute(*tasks, callbacks=callbacks)
    # Python refuses work for a thread pool once the main thread has ended.
    if threads == 1 or not threading.main_thread().is_alive():
        return dask.compute(*tasks, callbacks=callbacks, scheduler="synchronous")
    # After an error, Dask's own pool would go on with its tasks. Leaving this block waits for them,
    # so that no work outlives the call.
    with ThreadPoolExecutor(threads) as pool:
        return dask.compute(*tasks, callbacks=callbacks, pool=pool)
