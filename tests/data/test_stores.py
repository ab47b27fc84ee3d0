"""HDF5, Zarr and Dask arrays that are read a block of rows at a time."""

import os
import threading
import time
import tracemalloc

import numpy as np
import optimum
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pykacz
from pykacz import Status, solve
from pykacz._input import loading
from pykacz._input.settings import Settings

rng = np.random.default_rng(0)
M, N, SMALL = 12_000, 20, 3e6  # A takes 1.9 MB, which is too much to be loaded within SMALL
A, X = rng.standard_normal((M, N)), rng.standard_normal(N)
B = A @ X + rng.standard_normal(M)
WEIGHTS, PENALTY = rng.integers(0, 4, M) / 2, 30 * np.diff(np.eye(N), axis=0)


class Counted:
    """An array in chunks that notes what is read of it."""

    def __init__(self, array, height=1000, on_read=lambda: None):
        self._array, self._on_read, self.reads = array, on_read, []
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, (height, array.shape[1])

    def __getitem__(self, rows):
        self._on_read()
        self.reads.append(rows)
        block = self._array[rows]
        block.flags.writeable = False
        return block

    @property
    def passes(self):
        return sum(rows.stop - rows.start for rows in self.reads) / self.shape[0]


def lstsq(matrix=A, b=B):
    return np.linalg.lstsq(matrix, b, rcond=None)[0]


@pytest.fixture(params=["h5py", "contiguous h5py", "zarr", "dask", "sparse dask"])
def stored(request, tmp_path):
    package = pytest.importorskip(request.param.split()[-1].replace("dask", "dask.array"))
    if "h5py" in request.param:
        with package.File(tmp_path / "A.h5", "w") as file:
            chunks = (2500, 8) if request.param == "h5py" else None
            yield file.create_dataset("A", data=A, chunks=chunks)
    elif request.param == "zarr":
        yield package.array(A, chunks=(2500, 8))
    elif request.param == "dask":
        yield package.from_array(A, chunks=((2500, 0, 4500, 5000), 8))
    else:
        yield package.from_array(A, chunks=(2500, 10)).map_blocks(sparse.csr_array)


@pytest.mark.parametrize("max_memory", [SMALL, None])
def test_each_store(stored, max_memory):
    assert_allclose(solve(stored, B, max_memory=max_memory).x, lstsq(), rtol=1e-10)
    for method in ("cgls", "cyclic", "rk"):
        found = solve(stored, A @ X, method, rtol=1e-8, rng=0, max_memory=max_memory)
        assert_allclose(found.x, X, atol=1e-6)


def _hard(kind):
    if kind == "one-hot":
        groups = np.eye(N - 2)[np.sort(rng.integers(N - 2, size=M))]
        return np.column_stack([np.ones(M), 1e6 * A[:, 0], groups])
    if kind == "polynomial":
        return np.vander(np.linspace(0, 1, M), 13)
    return {"plain": A, "units": A * np.logspace(-8, 8, N), "single": A.astype("f4")}[kind]


@pytest.mark.parametrize("kind", ["plain", "units", "single", "one-hot", "polynomial"])
def test_a_tall_matrix_takes_two_or_three_passes(kind, backend):
    store = Counted(matrix := _hard(kind))
    b = B.astype(matrix.dtype)
    result = solve(store, b, max_memory=SMALL, backend=backend)
    assert result.status == Status.LEAST_SQUARES
    assert 2 <= store.passes <= (3.5 if kind == "single" else 2.5)
    assert all(rows.start % 1000 == rows.stop % 1000 == 0 for rows in store.reads)
    least = optimum.objective(matrix, b, optimum.best_x(matrix, b))
    assert_allclose([optimum.objective(matrix, b, result.x), result.residual_norm], least, 1e-6)
    if kind == "one-hot":
        assert_allclose(result.x, np.linalg.pinv(matrix, 1e-13) @ b, atol=1e-7)


ROOTS, TWO = np.sqrt(WEIGHTS), np.column_stack([B, A @ X])
COMPLEX = A + 1j * A[::-1]
OBJECTIVES = {
    "weights": (A, B, {"row_weights": WEIGHTS}, lambda: lstsq(A * ROOTS[:, None], B * ROOTS)),
    "damp": (A, B, {"damp": 30.0}, lambda: optimum.best_x(A, B, 30.0)),
    "penalty": (
        A,
        B,
        {"damp": PENALTY},
        lambda: lstsq(np.vstack([A, PENALTY]), np.append(B, np.zeros(N - 1))),
    ),
    "x0": (A, B, {"x0": np.ones(N)}, lstsq),
    "columns": (A, TWO, {}, lambda: lstsq(A, TWO)),
    "complex": (COMPLEX, B, {}, lambda: lstsq(COMPLEX)),
    "real": (
        COMPLEX,
        B,
        {"real": True},
        lambda: lstsq(np.vstack([A, A[::-1]]), np.append(B, 0 * B)),
    ),
    "integers": ((9 * A).astype(">i2"), B, {}, lambda: lstsq((9 * A).astype(int))),
    "huge": (A * 1e200, B * 1e200, {}, lstsq),
    "tiny": (A * 1e-200, B * 1e-200, {}, lstsq),
}


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives(name, method, backend):
    matrix, b, options, expected = OBJECTIVES[name]
    store = Counted(matrix)
    result = solve(store, b, method, rtol=1e-9, max_memory=SMALL, backend=backend, **options)
    assert result.converged
    assert_allclose(result.x, expected(), atol=1e-7)
    assert store.passes > 2
    if method == "auto" and name not in ("huge", "tiny"):
        assert store.passes < 4.5


def test_the_single_pass_solves_a_damped_problem_from_any_start(backend):
    options = {"damp": 30.0, "x0": np.ones(N), "max_memory": SMALL, "backend": backend}
    result = solve(Counted(A), B, **options)
    assert (result.method, result.iterations) == ("qr", 1)
    assert_allclose(result.x, optimum.best_x(A, B, 30.0), atol=1e-12)


def test_bounds_and_a_wide_matrix(backend):
    result = solve(Counted(A), B, bounds=(0, np.inf), max_memory=SMALL, backend=backend)
    assert_allclose(result.x, optimum.best_x(A, B, bounds=(0, np.inf)), atol=1e-7)
    wide = solve(Counted(A.T, 2), X, rtol=1e-10, max_memory=SMALL, backend=backend)
    assert_allclose(wide.x, lstsq(A.T, X), atol=1e-10)


@pytest.mark.parametrize("size", [0, 1e180])
def test_a_sample_that_misleads(size):
    """The block in the middle is zero, or is dwarfed by a block that the sample has not seen."""
    matrix = A.copy()
    matrix[slice(1000) if size else slice(1000, None)] *= size
    result = solve(Counted(matrix), matrix @ X, max_memory=SMALL)
    assert_allclose(result.x, X, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "count", "options"),
    [
        (pykacz.Cyclic(relaxation=0.7), 2500, {}),
        ("cyclic", M + 50, {"damp": 2.0, "row_weights": WEIGHTS}),
        ("cyclic", 1500, {"bounds": (-0.5, 1)}),
        ("sirt", 3, {"row_weights": WEIGHTS}),
    ],
)
def test_sweeps_take_the_steps_that_they_take_in_memory(method, count, options, backend):
    options = options | {"rtol": 0, "maxiter": count, "backend": backend}
    found = solve(Counted(A), B, method, max_memory=SMALL, **options)
    assert_allclose(found.x, solve(A, B, method, **options).x, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "cgls", "cyclic"])
def test_watching_changes_nothing(method, capsys):
    pytest.importorskip("tqdm")
    watchers = {"history": True, "progress": True, "callback": len, "report_every": 333}
    plain = solve(Counted(A), A @ X, method, max_memory=SMALL)
    watched = solve(Counted(A), A @ X, method, max_memory=SMALL, **watchers)
    assert_array_equal(watched.x, plain.x)
    if method == "cyclic":
        assert_array_equal(watched.history.rows, np.arange(plain.iterations))


def test_the_bar_moves_within_a_pass(capsys):
    pytest.importorskip("tqdm")
    solve(Counted(A, on_read=lambda: time.sleep(0.03)), B, max_memory=SMALL, progress=True)
    assert "pass 1 over A" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "cgls", "cyclic", "sirt"])
def test_memory(method):
    class Fresh(Counted):
        def __getitem__(self, rows):
            return np.random.default_rng(rows.start).random((rows.stop - rows.start, 100)) - 0.5

    store = Fresh(np.broadcast_to(0.0, (20_000, 100)))  # 16 MB
    b = np.ones(20_000)
    tracemalloc.start()
    try:
        solve(store, b, method, max_memory=4e6, **({} if method == "auto" else _TWO_STEPS))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4e6 + 5 * b.nbytes


_TWO_STEPS = {"rtol": 0, "maxiter": 2}


@pytest.mark.parametrize("max_memory", [SMALL, None])
def test_max_time_ends_a_pass(max_memory):
    store = Counted(A)
    with pytest.warns(pykacz.ConvergenceWarning):
        result = solve(store, B, max_memory=max_memory, max_time=0)
    assert result.status == Status.MAX_TIME
    assert_allclose(result.residual_norm, np.linalg.norm(B))
    assert len(store.reads) == 1


def test_a_solver_keeps_its_factor_and_survives_ctrl_c():
    def interrupt():
        if len(store.reads) == 3 and not interrupted:
            interrupted.append(True)
            raise KeyboardInterrupt

    store, interrupted = Counted(A, on_read=interrupt), []
    solver = pykacz.Solver(store, max_memory=SMALL)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(B)
    for b in (B, B[::-1]):
        assert_allclose(solver.solve(b).x, lstsq(A, b), atol=1e-12)


def test_features_on_top_of_the_core():
    for options in ({"diagnose": True}, {"loss": "huber"}):
        found, expected = solve(Counted(A), B, max_memory=SMALL, **options), solve(A, B, **options)
        assert_allclose(found.x, expected.x, atol=1e-4)
        if found.diagnosis:
            assert_allclose(found.diagnosis.standard_errors, expected.diagnosis.standard_errors)


def test_bad_stores(monkeypatch):
    spoilt = A.copy()
    spoilt[11_111, 3] = np.nan
    for method in ("auto", "cgls", "cyclic", "rk"):
        with pytest.raises(ValueError, match=r"A\[11111, 3\] is nan.*fillna"):
            solve(Counted(spoilt), B, method, max_memory=SMALL)
    with pytest.raises(TypeError, match="A must hold real or complex numbers"):
        solve(Counted(np.full((3, 2), "a")), B[:3])
    monkeypatch.setattr(loading, "available_memory", lambda: 10**6)
    with pytest.raises(ValueError, match=r"'grmk' needs all of it in memory.*use 'auto'"):
        solve(Counted(A), B, "grmk")


def test_xarray_keeps_what_it_wraps():
    xarray, pydata = pytest.importorskip("xarray"), pytest.importorskip("sparse")
    n = 200_000  # dense, it would take 320 GB
    wrapped = xarray.DataArray(pydata.COO(np.tile(np.arange(n), (2, 1)), 2.0, (n, n)))
    assert_allclose(solve(wrapped, np.ones(n)).x, 0.5)


def test_dask_leaves_no_task_running():
    da = pytest.importorskip("dask.array")
    running, threads = [], threading.active_count()

    def spoil(block, block_id=None):
        running.append(True)
        time.sleep(0.002 * block_id[0])
        running.pop()
        return block * (np.nan if block_id[0] == 2 else 1)

    with pytest.raises(ValueError, match=r"A\[2000, 0\] is nan"):
        solve(da.from_array(A, (1000, N)).map_blocks(spoil, meta=A[:0]), B, workers=2)
    assert not running
    assert threading.active_count() <= threads


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_reduces_the_chunks(monkeypatch):
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    from pykacz._input import dask_store

    # A cluster sets OMP_NUM_THREADS=1 in this process, which would leave later tests one worker.
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "1")  # so that the fixture restores the variable
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    dense = da.from_array(A, (1000, N))
    alone, own = solve(dense, B).x, os.getpid()

    def elsewhere(block):
        assert os.getpid() != own
        return sparse.csr_array(block)

    # Neither of these may be called, as they bring whole chunks into this process.
    monkeypatch.setattr(dask_store.DaskStore, "read", None)
    monkeypatch.setattr(dask_store.DaskStore, "load", None)
    monkeypatch.setattr(dask_store, "_MOST_BYTES_IN_A_GRAPH", 1.5 * B.nbytes)
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster):
        assert_array_equal(solve(dense, B).x, alone)
        # Whatever precedes an array in a message shifts it, but the kernels need it aligned.
        store = dask_store.DaskStore(dense, Settings(0.0, "python", 1, None))
        for shift in range(1, 4):
            _, rows = store.apply(0, lambda first, block, shift=shift: ("x" * shift, block[:9] + 0))
            assert rows.flags.aligned
        scattered = dense.map_blocks(elsewhere, meta=sparse.csr_array((0, 0)))
        assert_allclose(solve(scattered, TWO).x, lstsq(A, TWO), atol=1e-12)
        found = solve(dense, B, row_weights=WEIGHTS)
        assert_allclose(found.x, OBJECTIVES["weights"][-1](), atol=1e-12)
        with pytest.warns(pykacz.ConvergenceWarning):
            assert solve(dense, B, max_time=0).status == Status.MAX_TIME


def test_a_damping_path_reads_in_blocks_too():
    store = Counted(A)
    path = pykacz.damping_path(store, B, [1.0, 30.0], rtol=1e-9, max_memory=SMALL)
    assert_allclose(path.x[:, 1], optimum.best_x(A, B, 30.0), atol=1e-7)
    assert store.passes > 2  # so it was not loaded
