"""The kernels of the sparse factors, against dense linear algebra."""

import itertools

import numpy as np
import pytest
from scipy import linalg, sparse

from pykacz._kernels.backends import choose_backend
from pykacz._kernels.interface.sparse import Compressed


def carry_on():
    pass


def random_matrix(rng, shape, density, dtype=float):
    values = rng.standard_normal(shape)
    if dtype is complex:
        values = values + 1j * rng.standard_normal(shape)
    return values * (rng.random(shape) < density)


def rows(matrix):
    return Compressed.of(sparse.csr_array(matrix))


def filled_in(pattern):
    """The strictly lower triangle of the factor's pattern, by an elimination by hand."""
    filled = pattern != 0
    for j in range(len(filled)):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
    return np.tril(filled, -1)


def analysed(kernels, matrix):
    order, _ = kernels.minimum_degree(*matrix[1:], np.inf, carry_on)
    assert np.array_equal(np.sort(order), np.arange(len(matrix.indptr) - 1))
    return kernels.elimination_tree(*matrix[1:], order, carry_on)


def grid(side):
    path = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(path, path))


@pytest.mark.parametrize("density", [0, 0.02, 0.06, 0.3])
@pytest.mark.parametrize(("n", "kept"), [(1, 1), (7, 7), (60, 60), (60, 35)])
def test_the_tree_describes_the_fill(n, kept, density, backend):
    rng = np.random.default_rng(n)
    pattern = rng.random((n, n)) < density
    pattern |= pattern.T
    order = rng.permutation(n)[:kept].astype(np.int32)
    tree = choose_backend(backend).elimination_tree(*rows(pattern)[1:], order, carry_on)
    filled = filled_in(pattern[np.ix_(tree.order, tree.order)])
    assert filled.sum() == filled_in(pattern[np.ix_(order, order)]).sum()
    assert np.array_equal(tree.counts, 1 + filled.sum(axis=0))
    assert np.array_equal(tree.parent, np.where(filled.any(axis=0), filled.argmax(axis=0), kept))
    for j in range(kept):
        assert tree.first[j] == tree.first[tree.parent == j].min(initial=j)


def test_a_tree_is_ordered_without_fill(backend):
    rng, n = np.random.default_rng(0), 500
    parents = (rng.random(n - 1) ** 3 * np.arange(1, n)).astype(int)  # so that some are hubs
    edges = sparse.csr_array((np.ones(n - 1), (np.arange(1, n), parents)), (n, n))
    assert analysed(choose_backend(backend), rows(edges + edges.T)).counts.sum() == 2 * n - 1


@pytest.mark.parametrize("kind", ["grid", "hubs", "random"])
def test_the_ordering_is_about_as_good_as_superlus(kind):
    rng, n = np.random.default_rng(0), 900
    ends = rng.random((2, 3 * n)) ** np.array([[1], [4 if kind == "hubs" else 1]])
    edges = sparse.csr_array((np.ones(3 * n), tuple((n * ends).astype(int))), (n, n))
    matrix = rows(grid(30) if kind == "grid" else edges + edges.T)
    ours, theirs = (analysed(choose_backend(name), matrix) for name in ("compiled", "python"))
    assert ours.counts.sum() < 1.15 * theirs.counts.sum()


def test_the_ordering_gives_up_on_too_much_work():
    order, work = choose_backend("compiled").minimum_degree(*rows(grid(30))[1:], 1e3, carry_on)
    assert order is None
    assert work > 1e3


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("dense_columns", [[], [3], [0, 7, 39]])
def test_the_gram_matrix(dense_columns, dtype, backend):
    rng = np.random.default_rng(0)
    A = random_matrix(rng, (600, 40), 0.02, dtype)
    A[:, [0, 7]] = random_matrix(rng, (600, 2), 0.8, dtype)
    columns = np.array(dense_columns, np.int32)
    gram = choose_backend(backend).sparse_gram(rows(A), 40, columns, carry_on)
    assert gram.as_rows(40).toarray() == pytest.approx(A.conj().T @ A, abs=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("n", "density"), [(1, 1), (40, 0.03), (200, 0.01), (330, 0.1)])
def test_the_cholesky_factor(n, density, dtype, backend):
    rng, kernels = np.random.default_rng(n), choose_backend(backend)
    A = random_matrix(rng, (2 * n, n), density, dtype)
    M = A.conj().T @ A + np.eye(n)
    tree, scales = analysed(kernels, rows(M)), rng.random(n) + 0.5
    expected = M[np.ix_(tree.order, tree.order)] * scales * scales[:, None] + np.eye(n)
    diagonal = expected.diagonal().real.copy()
    factor = kernels.SparseCholesky(rows(M), tree, scales, diagonal, 1e-13, carry_on)
    L = np.linalg.cholesky(expected)
    assert not len(factor.dropped)
    for count, is_forward in itertools.product([1, 2, 20], [True, False]):
        b = random_matrix(rng, (n, count), 1, dtype)
        factor.substitute(x := b.copy(), is_forward, carry_on)
        assert np.abs((L if is_forward else L.conj().T) @ x - b).max() < 1e-11


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("density", [0.03, 0.5])
def test_dropped_pivots_give_the_null_space(density, dtype, backend):
    rng, kernels, n = np.random.default_rng(0), choose_backend(backend), 120
    A = random_matrix(rng, (400, n), density, dtype)
    A[:, :10] = A[:, 10:20] - 3 * A[:, 20:30]
    A /= linalg.norm(A, axis=0)
    M, ones = rows(A.conj().T @ A), np.ones(n)
    tree = analysed(kernels, M)
    factor = kernels.SparseCholesky(M, tree, ones, ones, 1e-13, carry_on)
    assert len(factor.dropped) == n - np.linalg.matrix_rank(A)
    factor.substitute(vectors := np.eye(n, dtype=dtype)[:, factor.dropped].copy(), False, carry_on)
    assert np.abs(A[:, tree.order] @ vectors).max() < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("is_lower", [True, False])
def test_a_triangle(is_lower, dtype, backend):
    rng = np.random.default_rng(0)
    T = random_matrix(rng, (30, 30), 0.3, dtype) + 4 * np.eye(30)
    T = np.tril(T) if is_lower else np.triu(T)
    triangle = choose_backend(backend).SparseTriangle(rows(T.T), is_lower)
    for count, is_adjoint in itertools.product([1, 20], [True, False]):
        b = random_matrix(rng, (30, count), 1, dtype)
        triangle.substitute(x := b.copy(), is_adjoint)
        assert (T.conj().T if is_adjoint else T) @ x == pytest.approx(b)


def test_long_kernels_can_be_interrupted(backend):
    def interrupt():
        raise KeyboardInterrupt

    kernels, matrix = choose_backend(backend), rows(grid(450))
    n, no_columns = len(matrix.indptr) - 1, np.empty(0, np.int32)
    tree, ones = analysed(choose_backend("compiled"), matrix), np.ones(n)
    with pytest.raises(KeyboardInterrupt):
        kernels.sparse_gram(matrix, n, no_columns, interrupt)
    with pytest.raises(KeyboardInterrupt):
        kernels.minimum_degree(*matrix[1:], np.inf, interrupt)
    with pytest.raises(KeyboardInterrupt):
        kernels.elimination_tree(*matrix[1:], tree.order, interrupt)
    with pytest.raises(KeyboardInterrupt):
        kernels.SparseCholesky(matrix, tree, ones, 4 * ones, 0.0, interrupt)
