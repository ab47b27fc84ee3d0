"""The forms copy nothing, and get the shortcuts that the stacked system would."""

import numpy as np
import pytest
from objectives import best, differences, gaussian, relative_error, stacked
from scipy import sparse
from systems import traced

import pykacz
from pykacz._input.objective import check_objective
from pykacz._input.settings import Settings
from pykacz._kernels.stored import Stored
from pykacz._problem.factors.penalty_bound import penalty_bound
from pykacz._problem.forms.whole import pose_objective

M, N = 12_000, 120


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("mapped") / "A.npy"
    np.save(path, gaussian(rng, (M, N), is_complex=True))
    A = np.load(path, mmap_mode="r")
    return A, A @ rng.random(N), rng.uniform(0.2, 5, M) * (rng.random(M) > 0.1)


def test_a_mapped_matrix_is_not_copied(mapped, backend):
    A, b, weights = mapped
    objective = {"row_weights": weights, "damp": 50 * differences(N), "real": True}
    options = objective | {"max_memory": A.nbytes / 10, "backend": backend}
    result, peak = traced(lambda: pykacz.solve(A, b, **options))
    assert relative_error(result.x, best(*stacked(A, b, **objective))) < 1e-4
    assert peak < A.nbytes / 4


@pytest.mark.parametrize("columns", [(), (4,)])
@pytest.mark.parametrize("method", ["cyclic", "rk"])
def test_sweeps_apply_weights_in_place(mapped, method, columns):
    A, b, weights = mapped
    right = np.multiply.outer(b, np.ones(columns))
    options = {"row_weights": weights, "max_memory": A.nbytes / 10, "rng": 0}
    result, peak = traced(lambda: pykacz.solve(A, right, method, **options))
    assert np.linalg.norm(right - A @ result.x) < 1e-4 * np.linalg.norm(right)
    assert peak < A.nbytes / 3


@pytest.mark.parametrize("method", ["grmk", "sirt"])
def test_a_copy_beyond_max_memory_is_refused(mapped, method):
    A, b, weights = mapped
    with pytest.raises(ValueError, match=r"max_memory.*'auto'"):
        pykacz.solve(A, b, method, row_weights=weights, max_memory=A.nbytes / 10)


def test_auto_sweeps_through_weighted_rows(mapped):
    A, b, weights = mapped
    result = pykacz.solve(A, np.where(weights, b, 9), row_weights=weights**6, workers=2)
    assert (result.method, result.iterations) == ("sweeps", 1)
    assert np.linalg.norm(b - A @ result.x) < 1e-4 * np.linalg.norm(b)


def test_a_free_intercept_needs_no_longer_a_proof_than_damp():
    rng = np.random.default_rng(1)
    A = sparse.random_array(
        (4000, 800), density=0.01, random_state=rng, data_sampler=rng.standard_normal
    )
    b, d = gaussian(rng, 4000), np.append(0, np.ones(799))
    free, ridge = (pykacz.solve(A, b, "cgls", damp=damp) for damp in (d, 1))
    assert free.iterations <= ridge.iterations + 2


@pytest.mark.parametrize("free", [0, 1, 3])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bound_from_a_diagonal_holds(free, is_complex):
    """With few rows it is attained, so a bound that was needlessly loose would show too."""
    rng, settings = np.random.default_rng(free), Settings(0.0, "auto", 1, None)
    for m in (free, 20):
        A = (gaussian(rng, (m, 9), is_complex) + 3) * np.logspace(0, 3, 9)
        d = rng.uniform(0.5, 2, 9) * (rng.permutation(9) >= free)
        objective = check_objective(A.shape, d, None, False, settings)
        problem = pose_objective(Stored(A, None, None, A.shape), objective, A.dtype, settings)
        g = gaussian(rng, 9, is_complex)
        exact = np.linalg.norm(np.linalg.pinv(np.vstack([A, np.diag(d)])).conj().T @ g)
        _, bound = penalty_bound(problem).excess(g, False)
        assert bound == pytest.approx(exact, rel=1e-5) if m == free else bound > exact
