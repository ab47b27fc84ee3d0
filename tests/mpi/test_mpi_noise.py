"""stop="noise" across ranks, of which one has no rows."""

from mpi_launch import launch

PROGRAM = """
import numpy as np, pykacz, pykacz.mpi
from mpi4py import MPI

scan, rank = pykacz.problems.tomography(24, 30), MPI.COMM_WORLD.rank
b = scan.b + 0.2 * np.random.default_rng(0).standard_normal(scan.b.shape)
rows = [slice(0, 400), slice(0, 0), slice(400, None)][rank]
iterates = []
pykacz.solve(scan.A, b, "cgls", rtol=0, maxiter=50, callback=iterates.append)
result = pykacz.mpi.solve(scan.A[rows], b[rows], stop="noise", workers=1)
errors = np.linalg.norm(np.array([result.x, *iterates]) - scan.phantom.ravel(), axis=1)
assert result.status is pykacz.Status.NOISE_LEVEL and errors[0] <= 1.2 * errors[1:].min()
assert len(set(MPI.COMM_WORLD.allgather(result.x.tobytes()))) == 1
try:
    pykacz.mpi.solve(scan.A[rows], b[rows], "gmbk", stop="noise")
except ValueError as error:
    print(error)
"""


def test_ranks_stop_at_the_noise_together():
    assert launch(3, "-c", PROGRAM).count("'gmbk' does not support stop='noise'") == 3
