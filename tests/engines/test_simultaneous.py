"""SIRT and SART, against their formula, their weighted problem and ASTRA."""

import pickle

import numpy as np
import pytest
import scans
from scipy import optimize
from systems import DTYPES, distance, double, is_single, noisy, solve_quietly, stored_as, uneven

import pykacz
from pykacz import SART, SIRT, Status

CHOSEN = [[5, 1, 29], [0], list(range(2, 29))]


def inverse_sums(A, axis):
    sums = abs(A).sum(axis)
    return 1 / np.where(sums, sums, np.inf)


def iterates(A, b, blocks, relaxation, steps, bounds=None):
    A, x = double(A), np.zeros(A.shape[1])
    for step in range(steps):
        rows = blocks[step % len(blocks)]
        R, C = inverse_sums(A[rows], 1), inverse_sums(A[rows], 0)
        x = x + relaxation * C * (A[rows].conj().T @ (R * (b[rows] - A[rows] @ x)))
        x = x if bounds is None else np.clip(x, *bounds)
        yield x


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("method", "blocks"),
    [
        (SIRT(1.5), [range(30)]),
        (SART(6), np.split(np.arange(30), 5)),
        (SART(13, 0.5), np.split(np.arange(30), [13, 26])),
        (SART(CHOSEN), CHOSEN),
    ],
    ids=str,
)
def test_iterates(method, blocks, dtype, layout, backend):
    A, b = uneven(30, 12, dtype, density=0.4)
    A[4], A[:, 7] = 0, 0
    for bounds in [None] if A.dtype.kind == "c" else [None, (-0.25, 0.5)]:
        expected, seen = list(iterates(A, b, blocks, method.relaxation, 11, bounds)), []
        problem = stored_as(A, layout), b, method
        options = dict(bounds=bounds, rtol=0, maxiter=11, backend=backend)
        result = pykacz.solve(*problem, callback=seen.append, history=True, **options)
        accuracy = 1e-5 if is_single(dtype) else 1e-13
        assert distance(np.array(seen), np.array(expected)) < accuracy
        assert distance(pykacz.solve(*problem, **options).x, expected[-1]) < accuracy
        taken = [list(blocks[step % len(blocks)]) for step in range(11)]
        assert [list(rows) for rows in result.history.rows] == taken
        assert (result.iterations, result.x.dtype, result.method) == (11, dtype, method._name)


@pytest.mark.parametrize("method", [SIRT(), SART(6)], ids=str)
def test_stops_at_the_first_iterate_within_the_error(method, backend):
    A, b = uneven(36, 5)
    x_true = np.linalg.lstsq(A, b, None)[0]
    result = pykacz.solve(A, b, method, x_true=x_true, stop="error", rtol=1e-3, backend=backend)
    blocks = [range(36)] if method == SIRT() else np.split(np.arange(36), 6)
    errors = [distance(x, x_true) for x in iterates(A, b, blocks, 1, result.iterations)]
    assert errors[-1] <= 1e-3 < min(errors[:-1])


@pytest.mark.parametrize("method", ["sirt", "sart"])
@pytest.mark.parametrize("scale", [1, 1e-200])
def test_consistent_systems_are_solved(method, scale):
    A, b = uneven(80, 10)
    result = pykacz.solve(scale * A, b, method, rtol=1e-9)
    assert result.status == Status.CONVERGED
    assert distance(scale * result.x, np.linalg.lstsq(A, b, None)[0]) < 1e-7


def test_default_blocks_have_every_row_and_like_column_sums():
    A, b, _ = scans.scan(size=24, angles=90, bins=34, noise=0)
    blocks = pykacz.solve(A, b, "sart", rtol=0, maxiter=7, history=True).history.rows
    assert sorted(np.concatenate(blocks)) == list(range(len(b)))
    sums = np.vstack([A[rows].sum(axis=0) for rows in blocks])
    assert (sums.std(axis=0) / sums.mean(axis=0)).mean() < 0.3


def test_default_blocks_on_few_angles():
    A, b, _ = scans.scan(size=12, angles=6, bins=18, noise=0)
    x = pykacz.solve(A, b, "sart", rtol=1e-3).x
    assert np.linalg.norm(b - A @ x) <= 1e-3 * np.linalg.norm(b)


def test_sirt_takes_the_solution_of_least_weighted_norm():
    A, b = uneven(6, 20)
    roots = np.sqrt(inverse_sums(A, 0))
    x = pykacz.solve(A, b, "sirt", rtol=1e-10).x
    assert distance(x, roots * (np.linalg.pinv(A * roots) @ b)) < 1e-8


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)])
def test_sirt_ends_at_the_weighted_minimum_and_says_so(bounds, backend):
    A, b = uneven(60, 8, spread=1)
    b, roots = noisy(b, 0.3), np.sqrt(inverse_sums(A, 1))
    with pytest.warns(pykacz.ConvergenceWarning, match="weighted"):
        result = pykacz.solve(A, b, "sirt", bounds=bounds, rtol=1e-8, backend=backend)
    assert (result.status, result.converged) == (Status.STALLED, False)
    weighted = optimize.lsq_linear(roots[:, None] * A, roots * b, bounds, "bvls").x
    plain = optimize.lsq_linear(A, b, bounds, "bvls").x
    assert distance(result.x, weighted) < 1e-6 < 1e-2 < distance(result.x, plain)


@pytest.mark.parametrize(
    ("method", "level", "options", "cause"),
    [
        (SART(), 0.3, {}, "weighted"),
        (SART([[0, 1], [2]]), 0, {}, "blocks"),
        (SIRT(), 0, {"rtol": 1e-20}, "cannot reach"),
    ],
)
def test_runs_that_cannot_converge_end_by_themselves(method, level, options, cause):
    A, b = uneven(60, 8)
    result = solve_quietly(A, noisy(b, level), method, **options)
    assert result.status == Status.STALLED
    assert cause in result.message


@pytest.mark.parametrize("method", ["sirt", "sart"])
def test_a_zero_matrix(method, backend):
    result = solve_quietly(np.zeros((3, 2)), np.ones(3), method, backend=backend)
    assert (result.status, result.x.tolist()) == (Status.STALLED, [0, 0])


@pytest.mark.parametrize(
    "blocks", [0, 2.5, True, "4", [], [[]], [0, 1], [[0.5]], [[-1]], [[0], [3]], [[[0]]]], ids=repr
)
def test_bad_blocks(blocks):
    with pytest.raises((TypeError, ValueError), match="blocks"):
        pykacz.solve(np.eye(3), np.ones(3), SART(blocks))


def test_blocks_are_copied_and_kept():
    blocks = np.arange(6).reshape(2, 3)
    method = SART(blocks)
    blocks[:] = 0
    assert {pickle.loads(pickle.dumps(method))} == {SART([[0, 1, 2], [3, 4, 5]])}


@pytest.mark.parametrize("least", [None, 0])
@pytest.mark.parametrize("name", ["SIRT", "SART"])
def test_agrees_with_astra(name, least):
    astra = pytest.importorskip("astra")
    size, angles, detectors = 32, 24, 46
    volume = astra.create_vol_geom(size, size)
    scan = astra.create_proj_geom("parallel", 1, detectors, np.linspace(0, np.pi, angles, False))
    projector = astra.create_projector("line", scan, volume)
    try:
        A = astra.matrix.get(astra.projector.matrix(projector))
        b = noisy(A @ pykacz.problems.tomography(size, 1).x_true, 0.02)
        image = astra.data2d.create("-vol", volume, 0)
        settings = {
            "type": name,
            "ProjectorId": projector,
            "ProjectionDataId": astra.data2d.create("-sino", scan, b.reshape(angles, -1)),
            "ReconstructionDataId": image,
            "option": ({} if least is None else {"MinConstraint": least})
            | ({"ProjectionOrder": "sequential"} if name == "SART" else {}),
        }
        astra.algorithm.run(astra.algorithm.create(settings), 20)
        expected = astra.data2d.get(image).ravel()
    finally:
        for module in (astra.algorithm, astra.data2d, astra.matrix, astra.projector):
            module.clear()
    method = SIRT() if name == "SIRT" else SART(detectors)
    x = pykacz.solve(A, b, method, bounds=(least, None), rtol=0, maxiter=20).x
    assert distance(x, expected) < 1e-3
