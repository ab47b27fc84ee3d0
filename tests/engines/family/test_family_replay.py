"""Every combination of parts, step by step, against its formulas."""

import dataclasses

import family_loops
import numpy as np
import pytest
from systems import DTYPES, LAYOUTS, distance, double, is_single, noisy, stored_as, uneven

import pykacz
from pykacz import (
    FDBK,
    GBK,
    GDBK,
    GMBK,
    GRK,
    GRMK,
    RBK,
    RK,
    SKM,
    Coordinate,
    CustomRule,
    Cyclic,
    Extended,
    Interval,
    MaxDistance,
    Motzkin,
)
from pykacz._engines.family import keeping

M, N = 61, 23
ROWS = [GRMK(), GRK(), Motzkin(), MaxDistance(), Cyclic(), RK(), SKM(M)]
BLOCKS = [GMBK(), GDBK(update="average"), GBK(update="average", weights="uniform"), FDBK()]
DRAWN_BLOCKS = [RBK(7), RBK(7, "average")]
MOTIONS = [
    {},
    {"relaxation": 0.7},
    {"momentum": 0.3, "relaxation": 1.1},
    {"momentum": "adaptive"},
    {"shrink": 0.2},
    {"shrink": 0.2, "momentum": 0.2},
]


def system(dtype=float, density=0.6):
    """With zero rows and a zero column, which must not disturb the numbering."""
    A, _ = uneven(M, N, dtype, density=density)
    A[[0, 20, -1]], A[:, 3] = 0, 0
    return A, A @ np.linspace(-1, 2, N).astype(dtype)


def varied(methods, *left_out):
    motions = [each for each in MOTIONS if not {*each, *each.values()} & set(left_out)]
    return [dataclasses.replace(method, **each) for method in methods for each in motions]


def assert_replays(A, b, method, backend, layout="dense", damp=0.0, **options):
    steps = 6 if method._iteration.name == "BLOCK" else 30
    result = pykacz.solve(
        stored_as(A, layout), b, method, rtol=0, maxiter=steps, rng=3, history=True,
        backend=backend, damp=damp, **options
    )  # fmt: skip
    whole = np.hstack([A, damp * np.eye(len(A))]) if damp else double(A)
    wanted = b if isinstance(b, Interval) else double(b)
    x, rows = family_loops.run(whole, wanted, method, steps, 3, options.get("bounds"))
    assert [np.atleast_1d(each).tolist() for each in result.history.rows] == [*map(list, rows)]
    assert distance(result.x, x[:N]) < (1e-4 if is_single(A.dtype) else 1e-9)
    assert result.x.dtype == A.dtype


@pytest.mark.parametrize("method", varied(ROWS + BLOCKS + DRAWN_BLOCKS), ids=repr)
def test_equations(method, backend):
    assert_replays(*system(complex), method, backend, "csr32")
    assert_replays(*system(), method, backend)


@pytest.mark.parametrize("method", varied(ROWS + BLOCKS + DRAWN_BLOCKS, "adaptive"), ids=repr)
def test_extended(method, backend):
    for dtype, layout in ((float, "csr32"), (complex, "dense")):
        A, b = system(dtype)
        assert_replays(A, noisy(b, 0.1), Extended(method), backend, layout)


@pytest.mark.parametrize("method", varied(ROWS + BLOCKS + DRAWN_BLOCKS, "shrink"), ids=repr)
def test_coordinate(method, backend):
    for dtype, layout in ((float, "dense"), (complex, "csr64")):
        A, b = system(dtype)
        assert_replays(A, noisy(b, 0.1), Coordinate(method), backend, layout)


@pytest.mark.parametrize("method", varied(ROWS + BLOCKS, "shrink", "adaptive"), ids=repr)
def test_inequalities(method, backend):
    A, b = system()
    lower, upper = b - 0.01, b + 0.01
    lower[::3], upper[1::3], lower[2::9], upper[2::9] = -np.inf, np.inf, b[2::9], b[2::9]
    for layout in ("dense", "csr32"):
        assert_replays(A, Interval(lower, upper), method, backend, layout)


@pytest.mark.parametrize(
    "method", varied([GRK(), RK(), SKM(M), GMBK(), FDBK(), *DRAWN_BLOCKS], "shrink"), ids=repr
)
def test_damping_is_the_method_on_a_wider_matrix(method, backend):
    assert_replays(*system(complex), method, backend, damp=0.8)


@pytest.mark.parametrize("method", varied([Cyclic(), RK(), SKM(M)], "adaptive"), ids=repr)
@pytest.mark.parametrize("layout", ["dense", "csr32"])
def test_bounds(method, layout, backend):
    assert_replays(*system(), method, backend, layout, bounds=(-0.3, 0.9))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_types(dtype, layout, backend):
    sparse_x = Extended(GRK(shrink=0.1, momentum=0.2))
    for method in (RK(momentum="adaptive"), sparse_x, Coordinate(RK(momentum=0.3)), FDBK(), RBK(9)):
        assert_replays(*system(dtype), method, backend, layout)


@pytest.mark.parametrize("gram_from", [0, 11, np.inf])
@pytest.mark.parametrize("by_columns", [False, True])
def test_every_way_to_keep_r(gram_from, by_columns, backend, monkeypatch):
    def choose(self, *args, usual=keeping.Keeping.__init__, **options):
        usual(self, *args, **options)
        if self._parts.is_greedy or self.may_skip_x:
            self.gram_from, self._uses_columns = gram_from, by_columns

    monkeypatch.setattr(keeping.Keeping, "__init__", choose)
    A, b = system(complex, 0.3)
    for method in (GRK(momentum=0.3), GRMK(momentum="adaptive"), Motzkin(relaxation=1.2)):
        assert_replays(A, b, method, backend, "csr32")
        assert_replays(A, b, method, backend, "csr32", damp=0.5)
        assert_replays(A, b, Coordinate(method), backend, "csr32")
    for method in (Extended(GRK(momentum=0.3)), Extended(), Coordinate(RK(momentum=0.3))):
        assert_replays(A, noisy(b, 0.1), method, backend, "csr32")


@pytest.mark.parametrize("scale", [1.0, 1e100])
def test_a_custom_step_can_be_fdbk(scale, backend):
    A, b = system(complex)

    def select(r, weights, rng):
        return family_loops.greedy_set(FDBK(), r, weights)[0]

    def update(x, rows, r):
        assert distance(r, scale * b - A @ x) < 1e-10
        return A[rows].conj().T @ family_loops.coefficients(FDBK(), A[rows], r[rows])

    method = CustomRule(select, update, momentum=0.2)
    x = pykacz.solve(A, scale * b, method, rtol=0, maxiter=8, backend=backend).x
    assert distance(x / scale, family_loops.run(A, b, FDBK(momentum=0.2), 8, 0)[0]) < 1e-10
