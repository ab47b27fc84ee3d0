"""Solve a memory-mapped 4 GB matrix, and print the table of docs/large-systems.md."""

import argparse
import mmap
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr
from threadpoolctl import threadpool_limits

import pykacz
from pykacz._support.machine import format_bytes

from .page_watch import PageWatch
from .report import machine_description, markdown_table, replace_section

PAGE = Path(__file__).parent.parent / "docs" / "large-systems.md"
SHAPE, QUICK_SHAPE = (1_000_000, 500), (100_000, 100)
RTOL, NOISE = 1e-5, 0.01
SOLVERS = {"consistent": ["auto", "cgls", "cyclic", "lsqr"], "noisy": ["auto", "lsqr"]}
_ROWS_AT_A_TIME = 10_000


class Outcome(NamedTuple):
    seconds: float
    passes: float
    allocated: int
    products: int  # lsqr's, each of which is one pass
    measure: float  # what RTOL applies to


def write_system(folder, shape):
    rng = np.random.default_rng(0)
    x, pieces = rng.standard_normal(shape[1]), []
    with open(folder / "A", "wb") as file:
        for _ in range(shape[0] // _ROWS_AT_A_TIME):
            rows = rng.standard_normal((_ROWS_AT_A_TIME, shape[1]))
            rows.tofile(file)
            pieces.append(rows @ x)
        file.flush()
        os.fsync(file.fileno())
    # The first reader of a new file is much slower than later ones, so it must not be a solver.
    np.memmap(folder / "A", float, "r").sum()
    b = np.concatenate(pieces)
    np.save(folder / "consistent.npy", b)
    np.save(folder / "noisy.npy", b + NOISE * b.std() * rng.standard_normal(len(b)))


def solve_with(solver, A, b, kind):
    """x, and the number of products with A or its transpose that lsqr asked for."""
    if solver != "lsqr":
        return pykacz.solve(A, b, solver, rtol=RTOL).x, 0
    products = []

    def counted(matrix):
        def product(vector):
            products.append(1)
            # As SciPy does. `@` would keep the GIL for a short result, and blind the page watch.
            return matrix.dot(vector)

        return product

    operator = LinearOperator(A.shape, counted(A), counted(A.T), dtype=A.dtype)
    x = lsqr(operator, b, atol=RTOL if kind == "noisy" else 0, btol=RTOL)[0]
    return x, len(products)


def measure(folder, shape, kind, solver):
    with open(folder / "A", "rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    A, b = np.frombuffer(mapping).reshape(shape), np.load(folder / f"{kind}.npy")
    began = time.perf_counter()
    x, products = solve_with(solver, A, b, kind)
    seconds = time.perf_counter() - began
    # A run of its own, since watching slows it. BLAS threads that split rows would count twice.
    with threadpool_limits(1), PageWatch(mapping) as watch:
        solve_with(solver, A, b, kind)
    r = b - A @ x
    if kind == "noisy":
        reached = np.linalg.norm(A.T @ r) / (np.linalg.norm(A) * np.linalg.norm(r))
    else:
        reached = np.linalg.norm(r) / np.linalg.norm(b)
    return Outcome(seconds, watch.passes, watch.peak_allocated, products, reached)


def run(shape):
    """An outcome for each kind of b and each solver, from a fresh process."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pykacz", "scipy.sparse.linalg"])
    with (
        tempfile.TemporaryDirectory(prefix="pykacz-") as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        write_system(Path(folder), shape)
        return {
            (kind, solver): pool.submit(measure, Path(folder), shape, kind, solver).result()
            for kind, solvers in SOLVERS.items()
            for solver in solvers
        }


def report(outcomes, shape):
    header = [
        "b",
        "solver",
        "passes over A",
        "allocated",
        "seconds",
        "speed beside lsqr",
        "reached",
    ]
    rows = [
        [
            kind,
            f"`{solver}`",
            f"{own.passes:.1f}" + (f" ({own.products} products)" if own.products else ""),
            format_bytes(own.allocated),
            f"{own.seconds:.2f}",
            f"{outcomes[kind, 'lsqr'].seconds / own.seconds:.1f}×",
            f"{own.measure:.1e}",
        ]
        for (kind, solver), own in outcomes.items()
    ]
    return (
        f"A is {shape[0]} × {shape[1]} ({format_bytes(8 * shape[0] * shape[1])}). "
        f"{machine_description()}\n\n"
        f"{markdown_table(header, rows)}"
    )


def main(arguments=None):
    """Returns 1 if any answer was wrong."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.out_of_core", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a matrix of 80 MB")
    parser.add_argument("--write", action="store_true", help="put the table into the page")
    options = parser.parse_args(arguments)
    if sys.platform != "linux":
        parser.error("memory and passes are read from Linux's /proc")
    shape = QUICK_SHAPE if options.quick else SHAPE
    outcomes = run(shape)
    print(text := report(outcomes, shape))
    if wrong := [case for case, own in outcomes.items() if not own.measure <= RTOL]:
        print(f"Wrong answers: {wrong}", file=sys.stderr)
        return 1
    if options.write:
        replace_section(PAGE, "out-of-core", text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
