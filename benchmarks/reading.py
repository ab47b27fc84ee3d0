"""The section on `read_matrix`, against the reader that NumPy or SciPy has for each format."""

import functools
import inspect
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from pykacz import io

from . import cases
from .cells import duration, megabytes, times
from .measure import Contender
from .report import markdown_table


def _as_array(read, path):
    """Recent versions of SciPy warn unless the caller chooses the type of a sparse result."""
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(read).parameters else {}
    return read(path, **options)


def _formats(bench):
    """For each suffix: the matrix, the function that writes it, and the peer's name and reader."""
    dense = np.random.default_rng(cases.SEED).standard_normal((bench.size(40_000), 50))
    rows = cases.random_rows(bench.size(200_000), bench.size(20_000), 10)
    return {
        "csv": (
            dense,
            functools.partial(np.savetxt, delimiter=","),
            Contender("loadtxt", functools.partial(np.loadtxt, delimiter=",")),
        ),
        "npy": (dense, np.save, Contender("load", np.load)),
        "npz": (
            rows,
            functools.partial(sparse.save_npz, compressed=False),
            Contender("load_npz", sparse.load_npz),
        ),
        "mat": (
            rows,
            lambda path, A: scipy.io.savemat(path, {"A": A}),
            Contender("loadmat", lambda path: _as_array(scipy.io.loadmat, path)["A"].tocsr()),
        ),
        "mtx": (
            rows,
            scipy.io.mmwrite,
            Contender("mmread", lambda path: _as_array(scipy.io.mmread, path).tocsr()),
        ),
    }


def against_libraries(bench):
    """`read_matrix` against the readers of NumPy and SciPy"""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for suffix, (A, write, peer) in _formats(bench).items():
            if not bench.wants(suffix):
                continue
            path = Path(folder, f"A.{suffix}")
            write(path, A)
            ours, theirs = bench.compare(
                path.name,
                lambda found, A=A: abs(found - A).max() < 1e-14,
                [
                    Contender("read_matrix", functools.partial(io.read_matrix, path)),
                    Contender(peer.name, functools.partial(peer.run, path)),
                ],
            )
            rows.append(
                [
                    *(f"`.{suffix}`", megabytes(path.stat().st_size), duration(ours.seconds)),
                    *(peer.name, duration(theirs.seconds), times(theirs.seconds / ours.seconds)),
                ]
            )
    return markdown_table(["file", "MB", "read_matrix", "peer", "its time", "ratio"], rows)
