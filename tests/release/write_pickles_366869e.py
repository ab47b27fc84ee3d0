"""Wrote `pickles/366869e`, with pykacz at that commit, NumPy 1.26.0 and SciPy 1.13.0.

They stand for the files that users have, so never write them again with a later pykacz.
`write_pickles.py` says why the oldest supported libraries wrote them.
"""

import pickle
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse

import pykacz

A = np.array([[3.0, 1, 0], [1, -4, 1], [0, 2, 5], [2, 0, -1], [1, 1, 1], [-1, 3, 0]])
X = np.array([[1.0, 2], [-2, 0.5], [3, -1]])
B = A @ X
COMPLEX = A + 1j * A[::-1]
ROW_VALUES = np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.3])
ORDER = np.array([5, 0, 3, 1, 4, 2])
DIAGONAL, DIFFERENCES = np.array([1.0, 0, 2]), np.array([[1.0, -1, 0], [0, 1, -1]])


def largest_residual(r, weights, rng):
    """A pickle names this function as `__main__.largest_residual`."""
    return np.argmax(np.abs(r))


def methods():
    """Every method with its defaults, and with every parameter changed."""
    defaults = [
        *("Auto", "CGLS", "GRMK", "GRK", "Motzkin", "MaxDistance", "GMBK", "GDBK", "GBK"),
        *("Cyclic", "RK", "SKM", "Quantile", "SIRT", "SART"),
    ]
    return {name: getattr(pykacz, name)() for name in defaults} | {
        "GRMK theta": pykacz.GRMK(0.25),
        "GRK theta": pykacz.GRK(0.75),
        "GMBK weights": pykacz.GMBK(0.25, 0.4, "average", ROW_VALUES),
        "GDBK uniform": pykacz.GDBK(0.75, "average", "uniform"),
        "GBK weights": pykacz.GBK(0.3, "average", ROW_VALUES),
        "Cyclic order": pykacz.Cyclic(ORDER, 1.25, 0.01),
        "Cyclic shuffle": pykacz.Cyclic("shuffle"),
        "RK p": pykacz.RK(ROW_VALUES, 0.75, 0.01),
        "SKM sample": pykacz.SKM(3),
        "Quantile q": pykacz.Quantile(0.9, 5),
        "SIRT relaxation": pykacz.SIRT(1.5),
        "SART size": pykacz.SART(3, 0.5),
        "SART blocks": pykacz.SART([ORDER[:4], ORDER[4:]]),
        "CustomRule": pykacz.CustomRule(largest_residual),
        "CustomRule average": pykacz.CustomRule(largest_residual, "average"),
    }


def solvers():
    csr = sparse.csr_array(A)
    made = {
        "dense": pykacz.Solver(A),
        "weights": pykacz.Solver(A, row_weights=ROW_VALUES),
        "diagonal penalty": pykacz.Solver(csr, damp=DIAGONAL),
        "dense penalty": pykacz.Solver(A, "cgls", damp=DIFFERENCES),
        "sparse penalty": pykacz.Solver(csr, damp=sparse.csr_array(DIFFERENCES)),
        "real": pykacz.Solver(COMPLEX, real=True),
        "M None": pykacz.Solver(A, M=None),
        "M columns": pykacz.Solver(csr, M="columns"),
        "M diagonal": pykacz.Solver(A, "cgls", M=sparse.diags_array(1 / (A * A).sum(axis=0))),
        "M inverse": pykacz.Solver(A, "cgls", M=np.linalg.inv(A.T @ A)),
        "everything": pykacz.Solver(
            COMPLEX,
            damp=DIFFERENCES,
            row_weights=ROW_VALUES,
            real=True,
            M="columns",
            backend="python",
            workers=1,
            max_memory=1e6,
        ),
        "weighted rows": pykacz.Solver(csr, "grmk", damp=2, row_weights=ROW_VALUES),
        "sart": pykacz.Solver(csr, pykacz.SART(3, 0.5)),
    }
    for name in ("dense", "weights", "sparse penalty"):  # A used solver holds more than a new one.
        made[name].solve(B[:, 0])
    return made


def blurred():
    """A Gaussian blur of a bump, with noise."""
    places = np.linspace(-1, 1, 200)
    blur = np.exp(-((places[:, None] - places) ** 2) / 0.005)
    b = blur @ np.exp(-8 * places**2)
    return blur, b + 0.1 * np.random.default_rng(0).standard_normal(200)


def results():
    b, x = B[:, 0], X[:, 0]
    recorded = {"history": True, "rng": 0, "rtol": 1e-8}
    with warnings.catch_warnings(action="ignore", category=pykacz.ConvergenceWarning):
        limited = pykacz.solve(A, b, "sirt", maxiter=2, history=True)
    return {
        "plain": pykacz.solve(A, b, rtol=1e-8),
        "columns": pykacz.solve(A, B, **recorded),
        "weights": pykacz.solve(A, np.ones(6), row_weights=ROW_VALUES, **recorded),
        "penalty": pykacz.solve(A, b, damp=DIFFERENCES, **recorded),
        "bounds": pykacz.solve(A, b, bounds=(0, None), rtol=1e-8),
        "sart": pykacz.solve(A, b, pykacz.SART(3), x_true=x, **recorded),
        "custom": pykacz.solve(A, b, pykacz.CustomRule(largest_residual), **recorded),
        "blocks": pykacz.solve(A, B, "gmbk", x_true=X, **recorded),
        "limited": limited,
        "noise": pykacz.solve(*blurred(), "cgls", stop="noise"),
    }


if __name__ == "__main__":
    folder = Path(__file__).parent / "pickles" / "366869e"
    folder.mkdir(exist_ok=True)
    for make in (methods, solvers, results):
        (folder / f"{make.__name__}.pickle").write_bytes(pickle.dumps(make(), protocol=4))
