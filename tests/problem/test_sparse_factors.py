"""The sparse factors against LAPACK, on each kind of matrix that takes a path of its own."""

import gc
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pykacz._input.matrix import check_matrix
from pykacz._input.settings import Settings
from pykacz._problem.deadline import Deadline, OutOfTime
from pykacz._problem.factors.costs import IMPOSSIBLE
from pykacz._problem.factors.row_side import adjoint_problem
from pykacz._problem.factors.sparse import augmented, gram, lu
from pykacz._problem.factors.variants import with_damp
from pykacz._problem.problem import pose


def posed(A, backend, damp=0.0):
    settings = Settings(damp, backend, 1, None)
    return pose(check_matrix(sparse.csr_array(A), settings), settings)


def one_hot(labels, count):
    places = np.arange(len(labels)), labels
    return sparse.csr_array((np.ones(len(labels)), places), (len(labels), count))


def differences(n, order=1):
    D = sparse.eye_array(n, format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]
    return D


def scattered(rng, m=300, n=80, density=0.05):
    return rng.standard_normal((m, n)) * (rng.random((m, n)) < density)


def with_dependent_columns(rng):
    A = scattered(rng)
    A[:, :5], A[:, 40] = A[:, 5:10] - 2.15 * A[:, 10:15], 0
    return A


def with_a_weak_direction(rng):
    A = with_dependent_columns(rng)
    A[:, 20] = A[:, 21] + 1e-8 * A[:, 20]
    return A


def separate_groups(rng):
    """Two workers and a firm in each of 170 groups, with a covariate."""
    workers = np.arange(340).repeat(3)
    covariate = 1e4 * rng.standard_normal((len(workers), 1))
    return sparse.hstack([one_hot(workers, 340), one_hot(workers // 2, 170), covariate])


def weighted_graph(rng, n=150):
    i, j = np.r_[:n, rng.integers(n, size=n)], np.r_[1:n, 0, rng.integers(n, size=n)]
    trust = rng.lognormal(0, 3, n)
    return sparse.diags_array(np.minimum(trust[i], trust[j])) @ (one_hot(i, n) - one_hot(j, n))


TALL = {
    "full rank": scattered,
    "complex": lambda rng: with_dependent_columns(rng) * np.exp(1j * rng.random(80)),
    "dependent columns": with_dependent_columns,
    "mixed units": lambda rng: with_dependent_columns(rng) * np.logspace(-2, 2, 80),
    "separate groups": separate_groups,
    "weighted graph": weighted_graph,
    "dense column": lambda rng: np.c_[scattered(rng), np.ones(300)],
    "dense row": lambda rng: sparse.vstack([differences(520), np.ones((1, 520))]),
    "complex dense rows": lambda rng: sparse.vstack(
        [sparse.eye_array(520), np.exp(7j * rng.random((2, 520)))]
    ),
    "dense row and null space": lambda rng: sparse.vstack(
        [differences(520)[np.arange(519) % 200 != 100], 1e3 * rng.random((1, 520))]
    ),
}


def dense(A):
    return A.toarray() if sparse.issparse(A) else A


def refined(factor, A, b, damp=0.0):
    x = np.zeros((A.shape[1], *b.shape[1:]), A.dtype)
    for _ in range(3):
        r = b - A @ x
        x += factor.precondition(None, x, r, A.conj().T @ r - damp**2 * x)
    return x


def least_norm(A, b, damp=0.0):
    U, s, Vh = linalg.svd(A, full_matrices=False)
    gains = np.divide(s, s * s + damp**2, out=np.zeros_like(s), where=s > 1e-13 * s[0])
    return Vh.conj().T @ (gains[:, None] * (U.conj().T @ b))


@pytest.mark.parametrize("kind", TALL)
def test_the_gram_factor_leads_to_the_least_norm_and_bounds_the_excess(kind, backend):
    rng = np.random.default_rng(0)
    A = dense(TALL[kind](rng))
    factor, b = gram.factor(posed(A, backend), Deadline()), rng.standard_normal((len(A), 3))
    assert factor.is_exact
    assert factor.keeps_row_space
    expected, x = least_norm(A, b), refined(factor, A, b)
    assert norm(x - expected) < 1e-6 * norm(expected)
    assert norm(factor.without_null_part(x) - x) < 1e-9 * norm(x)
    estimate, bound = factor.excess(A.conj().T @ b, False)
    assert estimate == pytest.approx(norm(A @ expected, axis=0), rel=1e-4)
    assert (bound > estimate).all()
    assert factor.excess(A.conj().T @ b[:, 0], False)[0] == pytest.approx(estimate[0])
    assert refined(factor, A, b[:, 0]) == pytest.approx(x[:, 0], abs=1e-7 * norm(x))


def test_a_weak_direction_is_not_taken_for_a_null_vector(backend):
    rng = np.random.default_rng(0)
    A, b = with_a_weak_direction(rng), rng.standard_normal((300, 1))
    factor, expected = gram.factor(posed(A, backend), Deadline()), least_norm(A, b)
    assert norm(b - A @ refined(factor, A, b)) == pytest.approx(norm(b - A @ expected), rel=1e-7)
    assert factor.excess(A.T @ b, False)[0] == pytest.approx(norm(A @ expected), rel=1e-5)


def test_the_leak_bounds_what_a_nearly_null_direction_adds(backend):
    A = scattered(np.random.default_rng(0))
    A[:, 0] = A[:, 1] + 1e-15 * A[:, 0]
    factor, x = gram.factor(posed(A, backend), Deadline()), np.r_[1e9, -1e9, np.zeros(78)]
    assert norm(1e9 * (A[:, 0] - A[:, 1])) < factor.leak(x) < 1e-3
    assert not factor.unprojected().keeps_row_space


@pytest.mark.parametrize("seed", range(8))
def test_a_product_of_low_rank_gets_an_exact_factor(seed, backend):
    rng = np.random.default_rng(seed)
    A = scattered(rng, 180, 45, 0.1) @ scattered(rng, 45, 90, 0.1)
    factor, b = gram.factor(posed(A, backend), Deadline()), rng.standard_normal((180, 1))
    assert factor.is_exact
    assert refined(factor, A, b) == pytest.approx(least_norm(A, b), abs=1e-6)


@pytest.mark.parametrize("damp", [1.0, 1e-3, 1e-6, 1e-10])
def test_damping_with_a_null_space(damp, backend):
    rng = np.random.default_rng(0)
    A, b = with_dependent_columns(rng), rng.standard_normal((300, 1))
    factor = gram.factor(with_damp(posed(A, backend), damp), Deadline())
    assert factor.is_exact
    assert refined(factor, A, b, damp) == pytest.approx(least_norm(A, b, damp), abs=1e-7)


def test_the_factor_of_the_adjoint_solves_a_wide_system(backend):
    rng = np.random.default_rng(0)
    A, b = with_dependent_columns(rng).T, rng.standard_normal((80, 1))
    problem = posed(A, backend)
    assert gram.analysis_cost(problem) == IMPOSSIBLE
    factor = gram.factor(adjoint_problem(problem), Deadline(), may_rescale=False)
    assert A.T @ factor.solve(factor.without_null_part(b)) == pytest.approx(least_norm(A, b))


def test_too_many_weak_directions_give_a_shifted_factor_with_a_true_bound(backend):
    pair = np.array([[1, 1], [0, 1e-8]])
    A = sparse.csr_array(sparse.kron(sparse.eye_array(1000), pair))
    factor, r = gram.factor(posed(A, backend), Deadline()), np.tile([0.0, 1.0], 1000)
    assert not factor.is_exact
    assert factor.excess(A.T @ r, False)[1] >= norm(r)


def grid(side):
    path = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(path, path))


SQUARE = {
    "definite": lambda rng: grid(9),
    "negative definite": lambda rng: -grid(9),
    "indefinite": lambda rng: grid(9) - 2.5 * sparse.eye_array(81),
    "zero pivot": lambda rng: sparse.block_diag(
        [sparse.csr_array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])] * 9
    ),
    "unsymmetric": lambda rng: scattered(rng, 80) + 3 * np.eye(80),
    "complex": lambda rng: 1j * scattered(rng, 80) + 3 * np.eye(80),
    "no diagonal": lambda rng: rng.permutation(scattered(rng, 80) + 3 * np.eye(80)),
    "dense row": lambda rng: np.r_[differences(80).toarray(), np.ones((1, 80))][::-1],
}


@pytest.mark.parametrize("kind", SQUARE)
def test_the_lu_factor_inverts(kind, backend):
    rng = np.random.default_rng(0)
    A = dense(SQUARE[kind](rng))
    factor, b = lu.factor(posed(A, backend), Deadline()), rng.standard_normal((len(A), 2))
    expected = np.linalg.solve(A, b)
    assert factor.precondition(None, None, b, None) == pytest.approx(expected, abs=1e-9)
    assert factor.solve(A.conj().T @ b[:, 0]) == pytest.approx(expected[:, 0], abs=1e-7)


def test_an_ill_conditioned_lu_is_kept_and_a_singular_one_is_not(backend):
    rng, n = np.random.default_rng(0), 2500
    beam = sparse.csr_array(differences(n + 4, 4)[:, 2:-2])  # with a condition number of 1e12
    x = rng.standard_normal(n)
    factor = lu.factor(posed(beam, backend), Deadline())
    assert norm(factor.precondition(None, None, beam @ x, None) - x) < 1e-3 * norm(x)
    A = scattered(rng, 80) + 3 * np.eye(80)
    A[0] = A[1] / 3 + A[2] / 7
    assert lu.factor(posed(A, backend), Deadline()) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_a_laplacian_gets_its_pseudoinverse(sign, backend):
    rng = np.random.default_rng(0)
    edges = differences(60)[np.isin(np.arange(59), [0, 30], invert=True)].toarray()
    A, b = sign * edges.T @ (rng.uniform(1, 9, (57, 1)) * edges), rng.standard_normal((60, 1))
    factor, expected = lu.factor(posed(A, backend), Deadline()), least_norm(A, b)
    assert refined(factor, A, b) == pytest.approx(expected)
    assert factor.excess(A @ b, False)[0] == pytest.approx(norm(A @ expected))
    assert factor.excess_in(b) == pytest.approx(norm(A @ expected))


@pytest.mark.parametrize(("order", "weight"), [(2, 1e12), (2, 1e16), (3, 1e16)])
def test_the_augmented_factor_resolves_strong_smoothing(order, weight, backend):
    n = 3000
    y = np.sin(np.arange(n) / 500) + 0.01 * np.random.default_rng(0).standard_normal(n)
    L, eye = weight**0.5 * differences(n, order), sparse.eye_array(n)
    system = sparse.block_array([[eye, L.T], [L, -sparse.eye_array(n - order)]], format="csc")
    A, b = sparse.csr_array(sparse.vstack([eye, L])), np.r_[y, np.zeros(n - order)]
    system.indices, system.indptr = system.indices.astype(np.intc), system.indptr.astype(np.intc)
    factor, expected = augmented.factor(posed(A, backend), Deadline()), splu(system).solve(b)[:n]
    x = refined(factor, A, b)
    assert norm(x - expected) < 1e-5 * norm(expected)
    assert factor.excess(A.T @ b, False)[0] == pytest.approx(norm(A @ x), rel=1e-3)
    assert factor.excess(A.T @ (b - A @ x), False)[1] < 1e-4 * norm(b - A @ x)


@pytest.mark.parametrize("damp", [0.0, 0.3])
def test_the_augmented_factor_on_a_complex_block(damp, backend):
    rng = np.random.default_rng(0)
    A, b = scattered(rng) + 1j * scattered(rng), rng.standard_normal((300, 2))
    A[:, 3] = 0
    factor, expected = augmented.factor(posed(A, backend, damp), Deadline()), least_norm(A, b, damp)
    assert refined(factor, A, b, damp) == pytest.approx(expected, abs=1e-9)
    assert factor.solve(A.conj().T @ b) == pytest.approx(expected, abs=1e-5)


def test_the_augmented_factor_refuses_a_null_space(backend):
    A = with_dependent_columns(np.random.default_rng(0))
    assert augmented.factor(posed(A, backend), Deadline()) is None


@pytest.mark.parametrize("module", [gram, lu, augmented])
class TestEachFactor:
    def test_the_cost_does_not_depend_on_earlier_limits(self, module, backend):
        problem, deadline = posed(grid(12), backend), Deadline()
        assert module.factor_cost(problem, deadline, 1e-9) == IMPOSSIBLE
        cost = module.factor_cost(problem, deadline)
        assert cost == module.factor_cost(posed(grid(12), backend), deadline) != IMPOSSIBLE
        assert module.factor_cost(problem, deadline, 1e-9) == IMPOSSIBLE

    def test_the_memory_is_a_bound(self, module):
        problem = posed(grid(70), "compiled")
        tracemalloc.start()
        try:
            analysis, cost = module.analysis_cost(problem), module.factor_cost(problem, Deadline())
            assert tracemalloc.get_traced_memory()[1] < analysis.memory
            module.factor(problem, Deadline())
            assert tracemalloc.get_traced_memory()[1] < cost.memory
        finally:
            tracemalloc.stop()

    def test_the_deadline_is_heeded(self, module, backend):
        with pytest.raises(OutOfTime):
            module.factor(posed(grid(250), backend), Deadline(0.0))

    def test_threads_share_it_and_it_keeps_no_matrix_alive(self, module, backend):
        problem = posed(grid(12) + sparse.eye_array(144, k=1), backend)
        vectors = np.random.default_rng(0).standard_normal((8, 144))
        with ThreadPoolExecutor(2) as pool:
            factor = pool.submit(module.factor, problem, Deadline()).result()
            solved = list(pool.map(factor.solve, vectors))
        assert np.array_equal(solved, [factor.solve(vector) for vector in vectors])
        matrix = weakref.ref(problem.matrix)
        del problem
        gc.collect()
        assert matrix() is None

    def test_the_callers_unsorted_rows_stay_as_they_are(self, module, backend):
        A = grid(8)[:, ::-1][::-1]
        indices, data = A.indices.copy(), A.data.copy()
        factor = module.factor(posed(A, backend), Deadline())
        assert factor.solve(A.T @ (A @ np.arange(64.0))) == pytest.approx(np.arange(64), abs=1e-4)
        assert np.array_equal(A.indices, indices)
        assert np.array_equal(A.data, data)
