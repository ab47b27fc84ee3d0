"""`Stream`, against LAPACK on all the rows at once."""

import copy
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import optimum
import pytest
import structured
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pykacz import Status, Stream

rng = np.random.default_rng(0)
A, B = rng.standard_normal((300, 6)), rng.standard_normal((300, 2))
b, WEIGHTS = B[:, 0], rng.integers(0, 4, 300) / 2


def lstsq(matrix, rhs):
    return np.linalg.lstsq(matrix, rhs, rcond=None)[0]


def streamed(matrix, rhs, height=70, weights=None):
    stream = Stream(matrix.shape[1])
    for start in range(0, matrix.shape[0], height):
        rows = slice(start, start + height)
        stream.add(matrix[rows], rhs[rows], None if weights is None else weights[rows])
    return stream


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "rhs"),
    [(A, b), (A, B), (A + 1j * A[::-1], b), (A, b * 1j), (A.astype("f4"), b), (A[:4], b[:4])],
)
def test_it_agrees_with_lapack(matrix, rhs, form, backend):
    result = streamed(form(matrix), rhs).solve(backend=backend)
    assert result.converged
    assert_allclose(result.x, lstsq(matrix, rhs), atol=1e-13)
    norms = np.linalg.norm(rhs - matrix @ result.x, axis=0)
    assert_allclose(result.residual_norm, norms, atol=1e-13)


def test_weights_merging_and_threads():
    weighted, plain = streamed(A[:200], B[:200], weights=WEIGHTS[:200]), Stream(6)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(plain.add, A[200:], B[200:]))
    whole = Stream(6)
    for part in (plain, Stream(6), weighted):
        whole.merge(part)
    roots, result = np.sqrt(np.append(WEIGHTS[:200], np.ones(100)))[:, None], whole.solve()
    assert (whole.rows, plain.rows) == (300, 100)
    assert_allclose(result.x, lstsq(A * roots, B * roots), atol=1e-13)
    assert_allclose(result.residual_norm, np.linalg.norm(B - A @ result.x, axis=0))


def test_options_of_solve(backend):
    stream, bounds = streamed(A, b), (0, np.inf)
    for damp, within in ((3.0, None), (0, bounds), (3.0, bounds)):
        found = stream.solve(damp=damp, bounds=within, backend=backend)
        assert_allclose(found.x, optimum.best_x(A, b, damp, within), atol=1e-10)
    assert streamed(A, A[:, 0]).solve().status == Status.CONVERGED
    assert_array_equal(Stream(2).solve().x, [0, 0])


def test_standard_errors():
    found = streamed(A, b, weights=WEIGHTS).solve(diagnose=True)
    variance = WEIGHTS @ (b - A @ found.x) ** 2 / (np.count_nonzero(WEIGHTS) - 6)
    expected = np.sqrt(variance * np.linalg.inv(A.T * WEIGHTS @ A).diagonal())
    assert_allclose(found.diagnosis.standard_errors, expected)


@pytest.mark.parametrize(("m", "height"), [(3000, 1), (100_000, 7000)])
def test_rounding_does_not_hide_a_dependence(m, height):
    design = np.column_stack([np.ones(m), np.eye(5)[rng.integers(5, size=m)], 1e5 * rng.random(m)])
    rhs = rng.standard_normal(m) + 3
    result = streamed(design, rhs, height).solve(diagnose=True)
    assert_allclose(result.x, np.linalg.pinv(design, 1e-12) @ rhs, atol=1e-8)
    assert result.diagnosis.rank == 6


@pytest.mark.parametrize("family", structured.FAMILIES)
def test_structured_data(family):
    for seed in range(4):
        generator = np.random.default_rng(seed)
        matrix = family(generator, 200, 4 + 3 * seed)
        matrix = matrix * 10.0 ** generator.integers(-3, 4, matrix.shape[1])
        rhs = generator.standard_normal(len(matrix))
        result = streamed(matrix, rhs, 17).solve()
        assert result.converged
        optimum.assert_keeps_the_promise(result, matrix, rhs)


@pytest.mark.parametrize("seed", [127, 156, 388])
def test_fewer_rows_than_unknowns_within_bounds(seed):
    problem = structured.draw(seed)
    stream = streamed(problem.A, problem.b, weights=problem.options.get("row_weights"))
    result = stream.solve(bounds=problem.options["bounds"])
    assert result.converged
    assert structured.fault(problem, result) is None


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_sizes(scale):
    assert_allclose(streamed(A * scale, b * scale).solve().x, lstsq(A, b))


def test_longley_a_row_at_a_time(shared):
    text = (shared / "real" / "nist" / "Longley.dat").read_text()
    table = np.loadtxt(text.splitlines()[60:])
    certified = np.array(re.findall(r"^ +B\d +(\S+) +(\S+)", text, re.MULTILINE), float)
    stream = Stream(7)
    for y, *row in table:
        stream.add([1, *row], y)
    result = stream.solve(diagnose=True)
    assert_allclose(result.x, certified[:, 0], rtol=1e-10)
    assert_allclose(result.diagnosis.standard_errors, certified[:, 1], rtol=1e-9)


def _with(array, value):
    array = array.copy()
    array[-1] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((_with(A, np.nan), b), r"A\[299, 0\] is nan"),
        ((_with(A, np.inf), b, 0.0), r"A\[299, 0\] is inf"),
        ((sparse.csr_array(_with(A, np.inf)), b), r"A\[299, 0\] is inf"),
        ((A, _with(b, np.inf)), r"b\[299\] is inf"),
        ((A[:, :5], b), "A must have 6 columns"),
        ((A, b[:5]), "b must have shape"),
        ((A, B), "b has 2 right-hand sides"),
        ((A, b, -WEIGHTS), "row_weights must not be negative"),
        ((A * 4e307, b), "overflows"),
        ((A.astype(str), b), "A must hold real or complex numbers"),
    ],
)
def test_a_bad_block_leaves_the_stream_as_it_was(arguments, cause):
    stream = streamed(A, b)
    before = pickle.dumps(stream)
    with pytest.raises((ValueError, TypeError), match=cause):
        stream.add(*arguments)
    assert pickle.dumps(stream) == before


def test_frames_must_have_the_same_columns():
    frame = pytest.importorskip("pandas").DataFrame(A, columns=list("abcdef"))
    stream = streamed(frame, b)
    with pytest.raises(ValueError, match="column 0 of A is called 'f'"):
        stream.add(frame.iloc[:, ::-1], b)
    assert stream.solve(diagnose=["c"]).diagnosis.indices.tolist() == [2]


def test_copies_are_small_and_independent():
    stream = streamed(A, b)
    twin = copy.copy(stream)
    twin.add(A, -b)
    assert len(pickle.dumps(twin)) < 1200
    assert_allclose(twin.solve().x, 0, atol=1e-14)
    assert_allclose(stream.solve().x, lstsq(A, b))
