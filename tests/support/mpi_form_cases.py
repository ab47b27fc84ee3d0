"""What every rank runs for test_mpi_forms.py. It asserts, and prints "passed" at the end."""

import itertools

import numpy as np
import pytest
from mpi4py import MPI
from mpi_cases import slab
from objectives import Counted, best, differences, gaussian, relative_error, stacked
from scipy import sparse

import pykacz
from pykacz.mpi import solve

M, N = 50, 8
WORLD = MPI.COMM_WORLD
DIAGONAL = np.arange(N) / 4
PENALTIES = [
    (0.5, 0.5),
    (DIAGONAL, DIAGONAL),
    (differences(N), differences(N)),
    (Counted(1j * differences(N)), 1j * differences(N)),
]
rng = np.random.default_rng(0)

for (damp, L), is_weighted, real in itertools.product(PENALTIES, [False, True], [False, True]):
    A, b = gaussian(rng, (M, N), real), gaussian(rng, M, real)
    weights = rng.random(M) * (np.arange(M) > 10) if is_weighted else None
    own = slab(WORLD.rank, WORLD.size, M, empty=rng.choice([0, 1, 9]))
    form, is_local = [np.asarray, sparse.csr_array][rng.integers(2)], rng.random() < 0.5
    given = weights[own] if is_weighted and is_local else weights
    options = {"damp": damp, "real": real, "backend": rng.choice(["compiled", "python"])}
    options["M"] = ["auto", None, "columns", np.diag(1 + DIAGONAL)][rng.integers(4)]
    given = None if own.start == own.stop else given
    result = solve(form(A[own]), b[own], row_weights=given, rtol=1e-10, history=True, **options)
    assert result.converged
    assert relative_error(result.x, best(*stacked(A, b, weights, L, real))) < 1e-6
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x))
    assert result.history.residual_norm[0] == pytest.approx(np.linalg.norm(b))
    assert all(np.array_equal(x, result.x) for x in WORLD.allgather(result.x))

own = slab(WORLD.rank, WORLD.size, M, empty=1)
steps = {"row_weights": weights, "real": True, "damp": 0.3, "rtol": 0, "maxiter": 5}
alone = pykacz.solve(A, b, pykacz.GMBK(update="average"), **steps)
assert relative_error(solve(A[own], b[own], "gmbk", **steps).x, alone.x) < 1e-10

own = slab(WORLD.rank, WORLD.size, M)
for name, value in [
    ("damp", DIAGONAL + WORLD.rank),
    ("damp", DIAGONAL if WORLD.rank else 0.0),
    ("M", "columns" if WORLD.rank else None),
    ("real", WORLD.rank == 1),
    ("row_weights", weights if WORLD.rank else None),
    ("row_weights", weights - (WORLD.rank == 2)),
]:
    with pytest.raises(ValueError, match=name):
        solve(A[own], b[own], **{name: value})
print("passed")
