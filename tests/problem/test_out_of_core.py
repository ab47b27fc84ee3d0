"""Memory-mapped matrices are solved in place, or refused with advice."""

import mmap
import re
import shutil
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pykacz

M, N, ROW_LENGTH = 8000, 250, 200
BUDGET = 1e6
SWEEPS = ["cyclic", "rk", pykacz.SKM(4), pykacz.Quantile(0.9, 10), pykacz.Cyclic("shuffle")]
LAYOUTS = ["float64", "float32", "complex128", "csr-int32", "csr-int64", "csr-unsorted"]


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """Saves an array, and maps it read-only."""

    def save_and_map(array):
        path = tmp_path_factory.mktemp("mapped") / "array.npy"
        np.save(path, array)
        return np.load(path, mmap_mode="r")

    return save_and_map


@pytest.fixture(scope="module")
def systems(mapped):
    """A, b and x for each layout. Every A has at least 16 MB."""
    rng = np.random.default_rng(0)
    dense, x = rng.standard_normal((2 * M, N)), rng.standard_normal(N)
    matrices = {
        "float64": mapped(dense[:M]),
        "float32": mapped(dense.astype(np.float32)),
        "complex128": mapped(dense[: M // 2] + 1j * dense[-M // 2 :]),
    }
    columns = rng.permuted(np.tile(np.arange(N), (M, 1)), axis=1)[:, :ROW_LENGTH]
    data, indptr = dense.ravel()[: columns.size], ROW_LENGTH * np.arange(M + 1)
    for name, indices in {
        "csr-int32": np.sort(columns).astype(np.int32),
        "csr-int64": np.sort(columns).astype(np.int64),
        "csr-unsorted": columns.astype(np.int32),
    }.items():
        arrays = (data, indices.ravel(), indptr.astype(indices.dtype))
        matrices[name] = csr_over(*map(mapped, arrays), (M, N))
    return {name: (A, A @ x.astype(A.dtype), x) for name, A in matrices.items()}


def csr_over(data, indices, indptr, shape):
    """SciPy's constructor may copy the indices to another type."""
    A = sparse.csr_array(shape, dtype=data.dtype)
    A.data, A.indices, A.indptr = data, indices, indptr
    return A


def in_place(A, call):
    """`call()`, which must allocate less than even the smallest of A's arrays would take."""
    tracemalloc.start()
    try:
        return call()
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = A.data.nbytes + A.indices.nbytes if sparse.issparse(A) else A.nbytes
        assert peak < size / 4


def test_a_copy_would_be_noticed(systems):
    A = systems["csr-int32"][0]
    with pytest.raises(AssertionError):
        in_place(A, lambda: np.array(A.indices))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_solved_in_place(systems, layout, method, backend):
    A, b, x = systems[layout]
    result = in_place(A, lambda: pykacz.solve(A, b, method, backend=backend))
    assert result.converged
    assert result.x.dtype == A.dtype
    assert_allclose(result.x, x, atol=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", SWEEPS, ids=str)
def test_sweeps_converge_in_place(systems, layout, method):
    A, b, x = systems[layout]
    result = in_place(A, lambda: pykacz.solve(A, b, method, backend="compiled", rtol=1e-3, rng=0))
    assert result.converged
    assert_allclose(result.x, x, atol=0.05)


@pytest.mark.parametrize("layout", ["float32", "csr-int64"])
@pytest.mark.parametrize("method", SWEEPS, ids=str)
def test_the_fallbacks_sweeps_walk_as_in_memory(systems, layout, method):
    A, b, _ = systems[layout]
    options = {"backend": "python", "rtol": 0, "maxiter": 30, "rng": 0}
    result = in_place(A, lambda: pykacz.solve(A, b, method, **options))
    loaded = A.copy() if sparse.issparse(A) else np.array(A)
    assert_allclose(result.x, pykacz.solve(loaded, b, method, **options).x, atol=1e-5)
    assert result.residual_norm < np.linalg.norm(b)


@pytest.mark.parametrize("layout", ["float64", "csr-int64"])
@pytest.mark.parametrize(
    "options",
    [{"damp": 30.0}, {"bounds": (-9, 9)}, {"history": True, "callback": len}, {"workers": 2}],
    ids=lambda options: next(iter(options)),
)
def test_least_squares_in_place(systems, layout, options, backend):
    A, b, _ = systems[layout]
    noisy = b + np.random.default_rng(1).standard_normal(M)
    result = in_place(A, lambda: pykacz.solve(A, noisy, backend=backend, **options))
    gradient = A.T @ (noisy - A @ result.x) - options.get("damp", 0) ** 2 * result.x
    assert result.converged
    assert np.linalg.norm(gradient) < 1e-4 * np.linalg.norm(A.T @ noisy)


def test_a_solver_with_mapped_right_hand_sides(systems, mapped, backend):
    A, b, x = systems["float64"]
    B = mapped(np.column_stack([b, -b]))
    result = in_place(A, lambda: pykacz.Solver(A, backend=backend).solve(B))
    assert_allclose(result.x, np.column_stack([x, -x]), atol=1e-3)


def test_a_range_of_rows_is_used_in_place(systems, backend):
    A, b, x = systems["float64"]
    result = in_place(A, lambda: pykacz.solve(A[1001:], b[1001:], backend=backend, max_memory=0))
    assert_allclose(result.x, x, atol=1e-3)


@pytest.mark.parametrize(("layout", "dtype"), [("float64", np.float32), ("float32", np.int64)])
def test_a_narrower_or_integer_b_follows_A(systems, layout, dtype, backend):
    A, b, x = systems[layout]
    b = (1e4 * b).astype(dtype)
    options = {"backend": backend, "max_memory": BUDGET, "rtol": 1e-4}
    result = in_place(A, lambda: pykacz.solve(A, b, **options))
    assert result.x.dtype == A.dtype
    assert_allclose(result.x / 1e4, x, atol=1e-2)


@pytest.mark.parametrize("method", ["auto", "cgls", "cyclic"])
def test_a_nan_is_found_in_place(systems, mapped, method, backend):
    A, b, _ = systems["float64"]
    spoilt = np.array(A)
    spoilt[M - 3, 7] = np.nan
    A = mapped(spoilt)
    with pytest.raises(ValueError, match=rf"A\[{M - 3}, 7\] is nan"):
        in_place(A, lambda: pykacz.solve(A, b, method, backend=backend))


@pytest.fixture(scope="module")
def needing_conversion(systems, mapped):
    """A, b, and what the refusal should name."""
    dense, b, _ = systems["float64"]
    single, single_b, _ = systems["float32"]
    csr, csr_b, _ = systems["csr-int32"]
    repeated = np.array(csr.indices)
    repeated[-1] = repeated[-2]

    def csr_with(data=csr.data, indices=csr.indices, indptr=csr.indptr):
        return csr_over(data, indices, indptr, csr.shape)

    return {
        "float64 b": (single, single_b.astype(float), "to float64"),
        "complex b": (dense, b + 0j, "to complex128"),
        "complex b, CSR": (csr, csr_b + 0j, "to complex128"),
        "integers": (mapped(dense.astype(np.int32)), b, "to float64"),
        "byte order": (mapped(dense.astype(dense.dtype.newbyteorder())), b, "byte order"),
        "Fortran order": (dense.T, b[:N], "to C order"),
        "every other row": (single[::2], single_b[::2], "to C order"),
        "huge entries": (mapped(dense * 1e200), b, "to a safe scale"),
        "CSC": (csr.T, b[:N], "to CSR"),
        "duplicates": (csr_with(indices=mapped(repeated)), csr_b, "duplicates"),
        "short indices": (csr_with(indices=mapped(csr.indices.astype("i2"))), csr_b, "index type"),
    }


@pytest.mark.parametrize(
    "case",
    [
        *("float64 b", "complex b", "complex b, CSR", "integers", "byte order", "Fortran order"),
        *("every other row", "huge entries", "CSC", "duplicates", "short indices"),
    ],
)
def test_a_conversion_past_the_budget_is_refused(needing_conversion, case, backend):
    A, b, change = needing_conversion[case]
    with pytest.raises(ValueError, match="A is memory-mapped") as raised:
        in_place(A, lambda: pykacz.solve(A, b, backend=backend, max_memory=BUDGET))
    for words in (change, " MB", "max_memory (1 MB)", "Store it"):
        assert words in str(raised.value)


def test_a_float64_x0_is_refused_like_a_float64_b(systems):
    A, b, x = systems["float32"]
    with pytest.raises(ValueError, match=r"to float64 needs 32 MB.*x0"):
        pykacz.solve(A, b, x0=x, max_memory=BUDGET)


def test_a_conversion_within_the_budget_is_made(needing_conversion):
    A, b, _ = needing_conversion["float64 b"]
    result = pykacz.solve(A, b, max_memory=40e6)
    assert result.x.dtype == np.float64
    assert np.linalg.norm(b - A @ result.x) <= 1e-5 * np.linalg.norm(b)


def test_a_matrix_in_memory_is_converted_whatever_the_budget(systems):
    A, b, _ = systems["float64"]
    x = pykacz.solve(np.array(A, order="F"), b, max_memory=0).x
    assert np.linalg.norm(b - A @ x) <= 1e-5 * np.linalg.norm(b)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_benchmark(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks import out_of_core

    monkeypatch.setattr(out_of_core, "PAGE", Path(shutil.copy(out_of_core.PAGE, tmp_path)))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert out_of_core.main(["--quick", "--write"]) == 0
    assert not list(tmp_path.glob("pykacz-*"))
    table = out_of_core.PAGE.read_text("utf-8").partition("A is 100000 × 100")[2]
    counts = re.findall(r"([\d.]+) \((\d+) products\)", table)
    assert len(counts) == 2
    assert all(float(passes) >= 1 and int(products) > 2 for passes, products in counts)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_benchmarks_count_of_passes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    from benchmarks.page_watch import PageWatch

    np.ones(8_000_000).tofile(tmp_path / "A")
    with open(tmp_path / "A", "rb") as file:
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    watch = PageWatch(mapping)
    with watch:
        for _ in range(3):
            assert np.frombuffer(mapping)[:4_000_000].sum() == 4_000_000
            while resident_bytes(tmp_path / "A"):  # until the watch has counted this reading
                time.sleep(0.01)
    # The kernel maps more than is read, and again for a reader that it has held up.
    assert 1.5 <= watch.passes < 2.5


def resident_bytes(path):
    after = Path("/proc/self/smaps").read_text().partition(str(path))[2]
    return 1024 * int(re.search(r"Rss:\s*(\d+)", after)[1])
