"""Chunked stores and streams beside `lstsq`, on a tall Gaussian matrix with a noisy b."""

import argparse
import importlib.util
import math
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pykacz
from pykacz._support.machine import format_bytes

from .measure import PAUSE_SECONDS, ROUNDS, SLOW_SECONDS
from .report import machine_description, markdown_table, replace_section

PAGE = Path(__file__).parents[1] / "docs" / "large-systems.md"
ROWS, COLUMNS, CHUNKS, STREAM_BLOCK = 200_000, 100, 20, 7000
MAX_MEMORY, ACCURACY = 30e6, 1e-8


def timed(run):
    """The best time of a few rounds, and the answer."""
    best = math.inf
    for round_ in range(ROUNDS):
        if round_ > 1 and best > SLOW_SECONDS:
            break
        time.sleep(PAUSE_SECONDS)
        began = time.perf_counter()
        x = run()
        best = min(best, time.perf_counter() - began)
    return best, x


def peak_of(run):
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def stores(A, folder):
    """Those whose packages are installed, each with its data on the disk."""
    chunks = len(A) // CHUNKS, A.shape[1]
    if importlib.util.find_spec("zarr"):
        import zarr

        array = zarr.open_array(
            folder / "A.zarr", mode="w", shape=A.shape, chunks=chunks, dtype="d"
        )
        array[:] = A
        yield "Zarr", array
    if importlib.util.find_spec("h5py"):
        import h5py

        with h5py.File(folder / "A.h5", "w") as file:
            yield "HDF5", (dataset := file.create_dataset("A", data=A, chunks=chunks))
            if importlib.util.find_spec("dask"):
                import dask.array

                yield "Dask", dask.array.from_array(dataset, chunks)


def streamed(A, b):
    stream = pykacz.Stream(A.shape[1])
    for start in range(0, len(A), STREAM_BLOCK):
        stream.add(A[start : start + STREAM_BLOCK], b[start : start + STREAM_BLOCK])
    return stream.solve().x


def dask_lstsq(A, b):
    import dask.array

    # Dask already has a thread on each core. The threads of the BLAS would slow it many times.
    with threadpool_limits(1):
        return dask.array.linalg.lstsq(A, dask.array.from_array(b, A.chunks[:1]))[0].compute()


def run(m):
    """The rows of the table, and the names of the cases whose answers were wrong."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, COLUMNS))
    b = A @ rng.standard_normal(COLUMNS) + rng.standard_normal(m)
    numpy_seconds, exact = timed(lambda: np.linalg.lstsq(A, b, rcond=None)[0])
    rows, wrong = [], []

    def measure(name, solve, peer, peer_seconds):
        seconds, x = timed(solve)
        error, peak = np.linalg.norm(x - exact) / np.linalg.norm(exact), peak_of(solve)
        wrong.extend([] if error < ACCURACY else [name])
        speed = peer_seconds / seconds
        figures = f"{seconds:.2f}", format_bytes(peak), f"{error:.0e}"
        rows.append([name, *figures, f"{speed:.1f}× `{peer}`"])

    with tempfile.TemporaryDirectory() as folder:
        for name, store in stores(A, Path(folder)):
            peer = "numpy.linalg.lstsq", numpy_seconds
            if name == "Dask":
                seconds = timed(lambda store=store: dask_lstsq(store, b))[0]
                peer = "dask.array.linalg.lstsq", seconds
            measure(
                name, lambda store=store: pykacz.solve(store, b, max_memory=MAX_MEMORY).x, *peer
            )
    measure("`Stream`", lambda: streamed(A, b), "numpy.linalg.lstsq", numpy_seconds)
    return rows, wrong


def main(arguments=None):
    """Returns 1 if any answer was wrong."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chunks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    parser.add_argument("--write", action="store_true", help="put the table into the page")
    options = parser.parse_args(arguments)
    m = ROWS // 10 if options.quick else ROWS
    rows, wrong = run(m)
    header = ["from", "seconds", "allocated", "error of x", "speed"]
    text = (
        f"A is {m} × {COLUMNS} in {CHUNKS} chunks, `max_memory` is {format_bytes(MAX_MEMORY)}, "
        f"and the stream takes blocks of {STREAM_BLOCK} rows. "
        f"{machine_description(['h5py', 'zarr', 'dask'])}\n\n"
        f"{markdown_table(header, rows)}"
    )
    print(text)
    if wrong:
        print(f"Wrong answers: {wrong}", file=sys.stderr)
        return 1
    if options.write:
        replace_section(PAGE, "chunks", text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
