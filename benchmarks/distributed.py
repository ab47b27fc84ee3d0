"""Time two single-threaded MPI ranks against one, for the table in docs/large-systems.md."""

import argparse
import functools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import pykacz

from .report import machine_description, markdown_table, replace_section

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "large-systems.md"
SHAPE, QUICK_SHAPE, ROW_LENGTH = (2_000_000, 100_000), (20_000, 1000), 10
REPEATS, TIME_OUT = 3, 300
METHODS = {
    "cgls": ("cgls", {"rtol": 1e-10}),
    "gmbk": (pykacz.GMBK(update="average"), {"rtol": 0, "maxiter": 40}),
}
_PIECES = 20


def own_rows(shape, rank, size):
    """A slab of a system that is the same for any number of ranks."""
    height, band = shape[0] // _PIECES, shape[1] // ROW_LENGTH
    pieces = []
    for seed in np.array_split(np.arange(_PIECES), size)[rank]:
        rng = np.random.default_rng(seed)
        columns = rng.integers(band, size=(height, ROW_LENGTH)) + band * np.arange(ROW_LENGTH)
        indptr = ROW_LENGTH * np.arange(height + 1, dtype=np.int32)
        arrays = rng.standard_normal(columns.size), columns.ravel().astype(np.int32), indptr
        pieces.append(sparse.csr_array(arrays, (height, shape[1])))
    A = sparse.vstack(pieces, format="csr")
    return A, A @ np.random.default_rng(_PIECES).standard_normal(shape[1])


def measure_as_rank(shape, repeats):
    """Rank 0 prints the figures as JSON. A lone rank also times the solver without MPI."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    A, b = own_rows(shape, comm.rank, comm.size)
    solvers = {"mpi": pykacz.mpi.solve} | ({"plain": pykacz.solve} if comm.size == 1 else {})
    figures = {}
    for name, (method, options) in METHODS.items():
        for label, solve in solvers.items():
            call, seconds = functools.partial(solve, A, b, method, workers=1, **options), []
            for _ in range(repeats):
                comm.Barrier()
                began = time.perf_counter()
                result = call()
                seconds.append(comm.allreduce(time.perf_counter() - began, MPI.MAX))
            r = b - A @ result.x
            figures[f"{name} {label}"] = {
                "seconds": min(seconds),
                "iterations": result.iterations,
                "residual": (comm.allreduce(r @ r) / comm.allreduce(b @ b)) ** 0.5,
            }
    if comm.rank == 0:
        print(json.dumps(figures))


def launch(mpiexec, size, quick):
    command = [mpiexec, "-n", str(size), sys.executable, "-m", __spec__.name, "--as-rank"]
    with subprocess.Popen(
        command + ["--quick"] * quick,
        cwd=ROOT,
        # The checks between runs would leave the BLAS's threads spinning.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
    ) as process:
        try:
            printed, _ = process.communicate(timeout=TIME_OUT)
        finally:
            process.terminate()  # unlike a kill, this lets mpiexec end its ranks
    if process.returncode:
        sys.exit(f"mpiexec -n {size} ended with status {process.returncode}")
    return next(json.loads(line) for line in printed.splitlines() if line.startswith(b"{"))


def is_right(name, runs):
    """Each run met the tolerance, or made the same progress in the same number of iterations."""
    rtol, first = METHODS[name][1]["rtol"], runs[0]
    if rtol:
        return all(run["residual"] <= rtol for run in runs)
    return first["residual"] < 1 and all(
        run["iterations"] == first["iterations"] and abs(run["residual"] - first["residual"]) < 1e-9
        for run in runs
    )


def report(runs_by_method, shape):
    header = ["method", "iterations", "‖r‖/‖b‖", "no MPI", "1 rank", "2 ranks"]
    header += ["2 ranks beside 1", "beside no MPI"]
    rows = []
    for name, runs in runs_by_method.items():
        plain, one, two = seconds = [run["seconds"] for run in runs]
        rows.append(
            [f"`{name}`", runs[-1]["iterations"], f"{runs[-1]['residual']:.1e}"]
            + [f"{each:.2f} s" for each in seconds]
            + [f"{one / two:.2f}×", f"{plain / two:.2f}×"]
        )
    return (
        f"A is {shape[0]} × {shape[1]}, with {ROW_LENGTH} entries a row. "
        f"{machine_description(['mpi4py', 'mpich'])}\n\n"
        f"{markdown_table(header, rows)}"
    )


def main(arguments=None):
    """Returns 1 if any answer was wrong."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.distributed", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small system, timed once")
    parser.add_argument("--write", action="store_true", help="put the table into the page")
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    shape = QUICK_SHAPE if options.quick else SHAPE
    if options.as_rank:
        measure_as_rank(shape, 1 if options.quick else REPEATS)
        return 0
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if not mpiexec:
        parser.error('found no mpiexec: pip install -e ".[mpi]" mpich')
    one, two = (launch(mpiexec, size, options.quick) for size in (1, 2))
    runs = {
        name: [one[f"{name} plain"], one[f"{name} mpi"], two[f"{name} mpi"]] for name in METHODS
    }
    print(text := report(runs, shape))
    if wrong := [name for name in METHODS if not is_right(name, runs[name])]:
        print(f"Wrong answers: {wrong}", file=sys.stderr)
        return 1
    if options.write:
        replace_section(PAGE, "distributed", text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
