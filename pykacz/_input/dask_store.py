"""A Dask array as a store. Each chunk is worked on where it lives, by Dask's own scheduler."""

import contextlib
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
from .stores import COPIES_WHILE_READING, Step, Store, Tick, checked_block, parts_of, stacked

# So many totals are merged by one task. The tree is fixed, so the scheduler cannot change the bits.
_BRANCHES = 8
# A cluster is asked this often whether it has finished. In between we look at the limits.
_POLL_SECONDS = 0.05
# Larger vectors are sent to a cluster's workers directly, since Dask warns of large graphs.
_MOST_BYTES_IN_A_GRAPH = 4e6


class DaskStore(Store):
    """Its blocks are the rows of chunks."""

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
        if not isinstance(source._meta, np.ndarray):
            self.is_sparse, per_row = self.apply(self.count // 2, _kind_and_density)
            self.entries = max(round(per_row * self.shape[0]), 1)
        room = settings.max_memory / (COPIES_WHILE_READING / 2 * self.block_bytes)
        self._threads = int(max(min(settings.workers, room), 1))

    def _task(self, k: int, function: Callable[..., Any], *parts: Any) -> Any:
        start, stop = self.edges[k : k + 2]
        call = functools.partial(_on_block, function, start, (stop - start, self.shape[1]))
        return _delayed(call, "block")(self.dtype.str, self._chunks[k], *parts)

    def read(self, k: int) -> Any:
        return self.apply(k, _itself)

    def apply(self, k: int, function: Callable[[int, Any], Any]) -> Any:
        return self._compute([self._task(k, function)], lambda share: None)[0]

    def fold(
        self, step: Step, merge: Callable[[Any, Any], Any], vectors: Sequence[Any], tick: Tick
    ) -> tuple[Any, list[Any]]:
        parts = _sent([parts_of(vectors, rows) for rows in self.spans()])
        alone = functools.partial(step, None)
        done = [self._task(k, alone, *own) for k, own in enumerate(parts)]
        totals, merged = [each[0] for each in done], functools.partial(_merged, merge)
        while len(totals) > 1:
            groups = (totals[at : at + _BRANCHES] for at in range(0, len(totals), _BRANCHES))
            totals = [_delayed(merged, "merge")(*group) for group in groups]
        *outputs, total = self._compute([*(each[1] for each in done), *totals], tick)
        return total, outputs

    def load(self, tick: Tick) -> Any:
        return stacked(self._compute([self._task(k, _itself) for k in range(self.count)], tick))

    def _compute(self, tasks: list[Any], tick: Tick) -> Sequence[Any]:
        tick(0.0)
        if client := _client():
            return _on_cluster(client, tasks, tick)
        return _in_process(tasks, tick, self._threads)


def _delayed(function: Callable[..., Any], name: str) -> Any:
    import dask

    return dask.delayed(_Named(function, f"pykacz-{name}"), pure=False)


class _Named:
    """A function under the name that Dask shows for its tasks."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self.__name__ = function, name

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # each thread has a setting of its own
            return self._function(*arguments)


def _on_block(
    function: Callable[..., Any],
    first_row: int,
    shape: tuple[int, int],
    dtype: str,
    chunks: list[Any],
    *parts: Any,
) -> Any:
    chunks = [as_scipy_if_sparse("A", chunk) for chunk in chunks]
    if len(chunks) == 1:
        raw = chunks[0]
    elif any(map(sparse.issparse, chunks)):
        raw = sparse.hstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")
    else:  # a mask has to reach the check that refuses it
        raw = (np.ma if any(map(np.ma.isMaskedArray, chunks)) else np).hstack(chunks)
    return function(first_row, checked_block(raw, shape, np.dtype(dtype)), *parts)


def _itself(first_row: int, block: Any) -> Any:
    return block


def _kind_and_density(first_row: int, block: Any) -> tuple[bool, float]:
    return sparse.issparse(block), block.size / block.shape[0]


def _merged(merge: Callable[[Any, Any], Any], *totals: Any) -> Any:
    return functools.reduce(merge, totals)


def _client() -> Any:
    """That of the cluster on which the caller's Dask computes, or None."""
    import dask.base

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scatter") else None


def _sent(parts: list[list[Any]]) -> list[list[Any]]:
    """The parts of the vectors, or futures of them if they are large and go to a cluster."""
    arrays = [part for own in parts for part in own if part is not None]
    if sum(part.nbytes for part in arrays) < _MOST_BYTES_IN_A_GRAPH or not (client := _client()):
        return parts
    futures = iter(client.scatter(arrays, hash=False))
    return [[None if part is None else next(futures) for part in own] for own in parts]


def _on_cluster(client: Any, tasks: list[Any], tick: Tick) -> Sequence[Any]:
    from distributed import wait

    futures = client.compute(tasks)
    try:
        while waiting := [future for future in futures if not future.done()]:
            for future in futures:
                if future.status == "error":
                    future.result()
            tick(1 - len(waiting) / len(futures))
            with contextlib.suppress(TimeoutError):
                wait(waiting[-1], timeout=_POLL_SECONDS)
        return client.gather(futures)
    finally:
        client.cancel(futures)


def _in_process(tasks: list[Any], tick: Tick, threads: int) -> Sequence[Any]:
    import dask
    import dask.base
    import dask.threaded
    from dask.callbacks import Callback

    def before_task(key: Any, graph: Any, state: dict[str, Any]) -> None:
        done = len(state["finished"])
        tick(done / (done + sum(len(state[kind]) for kind in ("ready", "waiting", "running"))))

    callbacks = [*Callback.active, (None, None, before_task, None, None)]
    if dask.base.get_scheduler() not in (None, dask.threaded.get):
        return dask.compute(*tasks, callbacks=callbacks)
    if threads == 1 or not threading.main_thread().is_alive():  # Python then starts no pool
        return dask.compute(*tasks, callbacks=callbacks, scheduler="synchronous")
    # Dask's own pool would go on with its tasks after an error. This one is waited for.
    with ThreadPoolExecutor(threads) as pool:
        return dask.compute(*tasks, callbacks=callbacks, pool=pool)
