"""Wrote `pickles/2b30f7e`, with pykacz at that commit, NumPy 1.26.0, SciPy 1.13.0 and pandas 3.0.

They hold what that release added, except for the streams of `write_stream_pickles.py`. They stand
for the files that users have, so never write them again with a later pykacz. `write_pickles.py`
says why the oldest supported libraries wrote them.
"""

import pickle
from pathlib import Path

import numpy as np

import pykacz

A = np.array([[3.0, 1, 0], [1, -4, 1], [0, 2, 5], [2, 0, -1], [1, 1, 1], [-1, 3, 0]])
X = np.array([1.0, -2, 3])
EXACT = A @ X
NOISY = EXACT + np.array([0.1, -0.2, 0.1, 0.3, -0.1, 0.2])
TWO_COLUMNS = np.column_stack([NOISY, np.ones(6)])
COLUMN_WEIGHTS = np.array([[1.0, 2], [0, 1], [3, 1], [1, 0], [2, 2], [1, 0.5]])
STRENGTHS = np.array([3, 1, 0.1])
# One unknown and one outlier: the least sum of |r| is at the median, 3.
WITH_OUTLIER = np.array([1.0, 2, 3, 4, 100])


def methods():
    """The new methods, and the new parameters of the older ones."""
    return {
        "Auto ill_posed": pykacz.Auto(False),
        "FDBK": pykacz.FDBK(),
        "FDBK theta": pykacz.FDBK(0.25, 0.9, 0.1),
        "RBK": pykacz.RBK(),
        "RBK blocks": pykacz.RBK([[0, 2, 4], [1, 3, 5]], "average"),
        "Extended": pykacz.Extended(),
        "Extended GRK": pykacz.Extended(pykacz.GRK(0.75, momentum=0.1)),
        "Coordinate": pykacz.Coordinate(),
        "Coordinate GMBK": pykacz.Coordinate("gmbk"),
        "GRMK relaxation": pykacz.GRMK(relaxation=1.2),
        "RK adaptive": pykacz.RK(momentum="adaptive"),
        "Cyclic shrink": pykacz.Cyclic(shrink=0.5),
    }


def solvers():
    return {
        "column weights": pykacz.Solver(A, row_weights=COLUMN_WEIGHTS),
        "rek": pykacz.Solver(A, "rek"),
    }


def results():
    return {
        "plan": pykacz.solve(A, NOISY),
        "diagnosis": pykacz.solve(A, NOISY, diagnose=True),
        "absolute": pykacz.solve(np.ones((5, 1)), WITH_OUTLIER, loss="absolute", rtol=1e-8),
        "errors": pykacz.solve(A, EXACT, "rk", x_true=X, history="error", rng=0),
        "columns": pykacz.solve(A, EXACT, "rgs", history=True, rng=0),
        "path": pykacz.damping_path(A, NOISY, STRENGTHS),
        "comparison": pykacz.compare({"small": (A, EXACT, X)}, ["grk", "fdbk"], runs=2, rng=0),
        "interval": pykacz.Interval(EXACT - 0.5, None),
    }


def labelled():
    import pandas as pd

    return {"solver": pykacz.Solver(pd.DataFrame(A, columns=["u", "v", "w"]))}


if __name__ == "__main__":
    folder = Path(__file__).parent / "pickles" / "2b30f7e"
    folder.mkdir(exist_ok=True)
    for make in (methods, solvers, results, labelled):
        (folder / f"{make.__name__}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
