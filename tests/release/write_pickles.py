"""Wrote the pickles beside it, with pykacz at commit 038e112, NumPy 1.26.0 and SciPy 1.13.0.

They stand for the files that users have, so never write them again with a later pykacz. The oldest
supported libraries wrote them because NumPy 2 loads the pickles of NumPy 1.26.0, but not the other
way round.
"""

import pickle
from pathlib import Path

import numpy as np
from scipy import sparse

import pykacz

A = np.array([[3.0, 1, 0], [1, -4, 1], [0, 2, 5], [2, 0, -1], [1, 1, 1], [-1, 3, 0]])
X = np.array([[1.0, 2], [-2, 0.5], [3, -1]])
B = A @ X
ROW_VALUES = np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.3])
ORDER = np.array([5, 0, 3, 1, 4, 2])


def methods():
    """Every method with its defaults, and with every parameter changed."""
    defaults = [
        *("Auto", "CGLS", "GRMK", "GRK", "Motzkin", "MaxDistance", "GMBK", "GDBK", "GBK"),
        *("Cyclic", "RK", "SKM", "Quantile"),
    ]
    return {name: getattr(pykacz, name)() for name in defaults} | {
        "GRMK theta": pykacz.GRMK(0.25),
        "GRK theta": pykacz.GRK(0.75),
        "GMBK weights": pykacz.GMBK(0.25, 0.4, "average", ROW_VALUES),
        "GDBK uniform": pykacz.GDBK(0.75, "average", "uniform"),
        "GBK weights": pykacz.GBK(0.3, "average", ROW_VALUES),
        "Cyclic order": pykacz.Cyclic(ORDER, 1.25),
        "Cyclic shuffle": pykacz.Cyclic("shuffle"),
        "RK p": pykacz.RK(ROW_VALUES, 0.75),
        "SKM sample": pykacz.SKM(3),
        "Quantile q": pykacz.Quantile(0.9, 5),
    }


def solvers():
    csr = sparse.csr_array(A)
    made = {
        "dense": pykacz.Solver(A),
        "csr": pykacz.Solver(csr, "grmk"),
        "damped": pykacz.Solver(A, damp=2),
        "damped csr": pykacz.Solver(csr, "gmbk", damp=2),
        "float32": pykacz.Solver(A.astype(np.float32), "cgls"),
        "settings": pykacz.Solver(A, "grk", backend="python", workers=1, max_memory=1e6),
        "weights": pykacz.Solver(A, pykacz.GMBK(update="average", weights=ROW_VALUES)),
        "order": pykacz.Solver(csr, pykacz.Cyclic(ORDER)),
        "p": pykacz.Solver(A, pykacz.RK(ROW_VALUES)),
    }
    for name in ("dense", "csr"):  # A solver that has been used holds more than a new one.
        made[name].solve(B[:, 0])
    return made


def results():
    b, x = B[:, 0], X[:, 0]
    recorded = {"history": True, "rng": 0, "rtol": 1e-8}
    return {
        "plain": pykacz.solve(A, b, rtol=1e-8),
        "columns": pykacz.solve(A, B, rtol=1e-8),
        "least squares": pykacz.solve(A, np.ones(6), rtol=1e-8),
        "fixed count": pykacz.solve(A, b, pykacz.Cyclic(ORDER), rtol=0, maxiter=4, history=True),
        "rows": pykacz.solve(A, b, "grmk", x_true=x, **recorded),
        "blocks": pykacz.solve(A, b, "gmbk", x_true=x, **recorded),
        "passes": pykacz.solve(A, b, "cgls", damp=2, **recorded),
        "recorded columns": pykacz.solve(A, B, "grk", x_true=X, **recorded),
    }


if __name__ == "__main__":
    for make in (methods, solvers, results):
        path = Path(__file__).parent / "pickles" / f"{make.__name__}.pickle"
        path.write_bytes(pickle.dumps(make(), protocol=4))
