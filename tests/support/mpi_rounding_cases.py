"""What three ranks run for test_rounding.py: `python -m mpi4py mpi_rounding_cases.py FOLDER`.

Every case is solved by ranks that round alike, and then with rank 1 on other vector instructions.
If PYKACZ_SECOND_BUILD is set, rank 1 also takes pykacz from that folder.
"""

import contextlib
import os
import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np


class Case(NamedTuple):
    method: str
    options: dict
    shape: tuple = (300, 101)
    condition: float = 1e3
    noise: float = 0.0
    dtype: type = np.float64
    lacking_rank: int = 0

    def system(self):
        rng, (m, n) = np.random.default_rng(0), self.shape
        rank = min(m, n) - self.lacking_rank
        U, V = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in self.shape)
        A = U * np.geomspace(1, 1 / self.condition, rank) @ V.T
        if np.dtype(self.dtype).kind == "c":
            A = A * np.exp(1j * rng.standard_normal(n))
        x = A.conj().T @ np.linalg.lstsq(A.conj().T, rng.standard_normal(n), rcond=None)[0]
        b = A @ x + self.noise * rng.standard_normal(m)
        return A.astype(self.dtype), b.astype(self.dtype), x.astype(self.dtype)


EASY = {"shape": (300, 37), "condition": 3}
CASES = {
    "cgls-1e-14": Case("cgls", {"rtol": 1e-14}),
    "cgls-damped": Case("cgls", {"rtol": 1e-12, "damp": 1e-2}, noise=0.01),
    "cgls-noisy": Case("cgls", {"rtol": 1e-8}, condition=30, noise=0.01),
    "cgls-complex": Case("cgls", {"rtol": 1e-12}, condition=30, dtype=np.complex128),
    "cgls-single": Case("cgls", {}, condition=30, dtype=np.float32),
    "cgls-error": Case("cgls", {"rtol": 1e-10, "stop": "error", "history": True}, **EASY),
    "auto-1e-14": Case("auto", {"rtol": 1e-14}, (300, 41)),
    "auto-wide": Case("auto", {"rtol": 1e-10}, shape=(41, 300)),
    "auto-cholesky": Case("auto", {"rtol": 1e-10}, (300, 41), noise=0.01),
    "auto-damped": Case("auto", {"rtol": 1e-12, "damp": 1e-4}, (300, 41), noise=0.01),
    "auto-null-space": Case("auto", {"rtol": 1e-10}, (300, 41), noise=0.01, lacking_rank=7),
    "auto-sketch": Case("auto", {}, (300, 21), condition=1e8, noise=0.01),
    "auto-small": Case("auto", {"rtol": 1e-12}, noise=0.01, **EASY),
    "auto-no-factor": Case("auto", {"rtol": 1e-8, "M": None}, (300, 41)),
    "cgls-unit-columns": Case("cgls", {"rtol": 1e-8, "M": "columns"}, (300, 41)),
    "cgls-given-M": Case("cgls", {"rtol": 1e-12, "M": np.diag(np.arange(1.0, 38))}, **EASY),
    "gmbk-1e-14": Case("gmbk", {"rtol": 1e-14}, **EASY),
    "gdbk-damped": Case("gdbk", {"rtol": 1e-12, "damp": 0.5}, noise=0.01, **EASY),
    "gbk-error": Case("gbk", {"rtol": 1e-10, "stop": "error", "history": True}, **EASY),
}


@contextlib.contextmanager
def rounding_differently():
    """The BLAS and the error cannot be made to round differently, so they are grossly wrong."""
    from pykacz._kernels import compiled
    from pykacz._kernels.compiled.simd import vectors
    from pykacz._problem.factors.row_sample import RowSample
    from pykacz._problem.factors.triangular import Triangular

    monitor, before = compiled.Monitor, vectors.instructions_in_use()
    vectors.use_instructions("portable")
    with (
        mock.patch.object(RowSample, "excess", return_value=(np.inf, 0.0)),
        mock.patch.object(Triangular, "condition", np.inf),
        mock.patch.object(Triangular, "excess", return_value=(np.inf, 0.0)),
        mock.patch.object(
            compiled, "Monitor", lambda x, error, *rest: monitor(x, 9 * error, *rest)
        ),
    ):
        yield
    vectors.use_instructions(before)


def main(folder):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    if comm.rank == 1 and (second := os.environ.get("PYKACZ_SECOND_BUILD")):
        sys.path.insert(0, second)
    import pykacz

    warnings.simplefilter("ignore", pykacz.ConvergenceWarning)
    outcomes = {"package": pykacz.__file__}
    for name, case in CASES.items():
        if comm.rank == 0:
            print(name, flush=True)  # the last line tells which case hung
        A, b, x = comm.bcast(case.system())
        own = slice(len(b) * comm.rank // 3, len(b) * (comm.rank + 1) // 3)
        options = {"backend": "compiled", "x_true": x, **case.options}
        for differs in (False, True):
            with rounding_differently() if differs and comm.rank == 1 else contextlib.nullcontext():
                outcomes[name, differs] = pykacz.mpi.solve(A[own], b[own], case.method, **options)
    Path(folder, f"{comm.rank}.pickle").write_bytes(pickle.dumps(outcomes))


if __name__ == "__main__":
    main(sys.argv[1])
