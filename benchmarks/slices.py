"""Many slices of a scan in one call, and SIRT beside ASTRA's, on ASTRA's matrices."""

import functools
import importlib.util
import itertools
import math

import numpy as np
from scipy import sparse

import pykacz

from .cells import duration, times
from .measure import Contender
from .report import markdown_table

SLICES, ANGLES, SWEEPS = 32, 180, 10
DTYPES = "float64", "float32"
FEW_SWEEPS = 4
SIRT_ITERATIONS = 100


class Scan:
    """Parallel beams through a square image, with the `line` projector."""

    def __init__(self, size, angles):
        import astra

        self.astra, self.name, self.size = astra, f"{size}²", size
        self.shape = angles, math.ceil(size * math.sqrt(2))
        self.volume = astra.create_vol_geom(size, size)
        self.rays = astra.create_proj_geom(
            "parallel", 1.0, self.shape[1], np.arange(angles) * np.pi / angles
        )
        self.projector = astra.create_projector("line", self.rays, self.volume)
        self.A = self.matrix(np.float64)
        phantom = pykacz.problems.tomography(size, 1).phantom
        images = [np.roll(phantom, k // 4, k % 2).ravel() * (1 + k / SLICES) for k in range(SLICES)]
        self.B = self.A @ np.column_stack(images)

    def matrix(self, dtype):
        number = self.astra.projector.matrix(self.projector)
        A = self.astra.matrix.get(number)
        self.astra.matrix.delete(number)
        return with_dtype(A, dtype)

    def astra_sirt(self, b, iterations):
        data = self.astra.data2d
        sinogram = data.create("-sino", self.rays, b.reshape(self.shape))
        image = data.create("-vol", self.volume, 0)
        settings = dict(ProjectionDataId=sinogram, ReconstructionDataId=image)
        algorithm = self.astra.algorithm.create(
            dict(type="SIRT", ProjectorId=self.projector, **settings)
        )
        self.astra.algorithm.run(algorithm, iterations)
        x = data.get(image).ravel()
        self.astra.algorithm.delete(algorithm)
        data.delete([sinogram, image])
        return x


def with_dtype(A, dtype):
    """`astype` would sort the indices too."""
    return sparse.csr_array((A.data.astype(dtype, copy=False), A.indices, A.indptr), A.shape)


@functools.cache
def _scan(size, angles):
    return Scan(size, angles)


def _scans(bench):
    sizes = [size for size in ([24] if bench.quick else [128, 256]) if bench.wants(f"{size}²")]
    return [_scan(size, bench.size(ANGLES)) for size in sizes]


def _near(x, expected, accuracy):
    return np.linalg.norm(x - expected) <= accuracy * np.linalg.norm(expected)


def together(bench):
    """32 slices in one call, against a call for each"""
    if not importlib.util.find_spec("astra"):
        return None
    rows = []
    for scan in _scans(bench):
        names = ["cyclic", "cgls", "sirt", *(["sart", "rk"] if scan.size < 256 else [])]
        for name, dtype in itertools.product(names, DTYPES):
            ours, alone, kept = _together(bench, scan, name, dtype, SWEEPS)
            figures = duration(ours), duration(alone), times(alone / ours), times(kept / ours)
            rows.append([scan.name, f"`{name}`", dtype, *figures])
    header = ["image", "method", "type", "one call", "32 calls", "ratio", "ratio to a `Solver`"]
    return markdown_table(header, rows)


def few_sweeps(bench):
    """the same with only four cyclic sweeps, against a call for each on a Solver"""
    if not importlib.util.find_spec("astra"):
        return None
    rows = []
    for scan in _scans(bench):
        for dtype in DTYPES:
            ours, _, kept = _together(bench, scan, "cyclic", dtype, FEW_SWEEPS)
            rows.append([scan.name, dtype, duration(ours), duration(kept), times(kept / ours)])
    header = ["image", "type", "one call", "32 on a `Solver`", "ratio"]
    return markdown_table(header, rows)


def _together(bench, scan, name, dtype, sweeps):
    """The seconds for all slices: in one call, in a call for each, and the same on a `Solver`."""
    A, B = with_dtype(scan.A, dtype), scan.B.astype(dtype)
    method = pykacz.SART(scan.shape[1]) if name == "sart" else name
    rays = np.count_nonzero(A @ np.ones(A.shape[1]))
    sweep = {"cyclic": rays, "rk": rays, "sart": scan.shape[0]}.get(name, 1)
    options, solver = dict(rtol=0, rng=0), pykacz.Solver(A, method)
    solve = functools.partial(pykacz.solve, A, method=method)

    def one_call(sweeps=sweeps):
        return solve(B, maxiter=sweeps * sweep, **options).x[:, -1]

    def last(solve):
        return solve(B[:, -1], maxiter=sweeps * sweep, **options).x

    expected, accuracy = last(solver.solve), 1e-2 if dtype == "float32" else 1e-5
    ours, alone, kept = bench.compare(
        f"{scan.name}, {name}, {dtype}",
        lambda x: _near(x, expected, accuracy),
        [
            Contender("one call", one_call, lambda: one_call(1)),
            Contender("a call for each", lambda: last(solve), lambda: None),
            Contender("a Solver", lambda: last(solver.solve), lambda: None),
        ],
    )
    return ours.seconds, SLICES * alone.seconds, SLICES * kept.seconds


def sirt(bench):
    """SIRT against ASTRA's on the CPU"""
    if not importlib.util.find_spec("astra"):
        return None
    header = ["image", "work", "pykacz", "ASTRA", "ratio"]
    return markdown_table(header, [row for scan in _scans(bench) for row in _sirt(bench, scan)])


def _sirt_formula(A, b, iterations):
    R, C = (1 / np.where(sums := abs(A).sum(axis), sums, np.inf) for axis in (1, 0))
    x = np.zeros(A.shape[1])
    for _ in range(iterations):
        x += C * (A.T @ (R * (b - A @ x)))
    return x


def _sirt(bench, scan):
    A, B = with_dtype(scan.A, np.float32), scan.B.astype(np.float32)
    b, expected = B[:, -1], _sirt_formula(scan.A.copy(), scan.B[:, -1], SIRT_ITERATIONS)

    def ours(A, b, iterations=SIRT_ITERATIONS):
        return pykacz.solve(A, b, "sirt", rtol=0, maxiter=iterations).x

    def stack():
        return ours(scan.matrix(np.float32), B)[:, -1]

    one, theirs, all_ = bench.compare(
        f"SIRT on {scan.name}",
        lambda x: _near(x, expected, 1e-3),
        [
            Contender("sirt", lambda: ours(A, b), lambda: ours(A, b, 1)),
            Contender(
                "ASTRA", lambda: scan.astra_sirt(b, SIRT_ITERATIONS), lambda: scan.astra_sirt(b, 1)
            ),
            Contender("sirt on all slices", stack, lambda: ours(A, B, 1)),
        ],
    )
    for work, own, other in [
        ("one slice", one.seconds, theirs.seconds),
        ("32 slices, and building A", all_.seconds, SLICES * theirs.seconds),
    ]:
        yield [scan.name, work, duration(own), duration(other), times(other / own)]
