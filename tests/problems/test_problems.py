import math
import pickle

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from pykacz import problems
from pykacz.problems import _matching, _names, _phantom, _row_space

SMALL = {
    "gaussian tall": lambda rng: problems.gaussian(30, 8, rng),
    "gaussian square": lambda rng: problems.gaussian(9, 9, rng),
    "gaussian wide": lambda rng: problems.gaussian(8, 30, rng),
    "gaussian row": lambda rng: problems.gaussian(1, 5, rng),
    "uniform tall": lambda rng: problems.uniform(30, 8, rng),
    "uniform wide": lambda rng: problems.uniform(29, 30, rng),
    "sprandn tall": lambda rng: problems.sprandn(60, 20, 0.2, 0.1, rng),
    "sprandn wide": lambda rng: problems.sprandn(20, 60, 0.2, 0.1, rng),
    "sprandn row": lambda rng: problems.sprandn(1, 7, 1, 1, rng),
    "sprand wide": lambda rng: problems.sprand(20, 60, 0.5, 0.01, rng),
    "sprand diagonal": lambda rng: problems.sprand(20, 60, 1e-6, 0.5, rng),
}
SCANS = [
    (1, 1),
    (2, 2),
    (3, [45]),
    (8, 1),
    (9, 4),
    (12, 9),
    (12, 11),
    (12, 30),
    (11, [0, 10, 77.5, 200, -31]),
    (10, [20, 160, 270, 380, -20]),
    (8, [10, 10, 190, 35] * 5),
]


def dense(A):
    return A.toarray() if sparse.issparse(A) else A


def relative_error(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def assert_keeps_the_contract(problem):
    A = problem.A
    assert isinstance(problem, problems.Problem)
    assert A.dtype == np.float64
    if sparse.issparse(A):
        assert isinstance(A, sparse.csr_array)
        assert A.indices.dtype == A.indptr.dtype == np.int32
        assert sparse.csr_array((A.data, A.indices, A.indptr), A.shape).has_canonical_format
        assert A.data.all()
    else:
        assert A.flags.c_contiguous
    assert_allclose(problem.b, dense(A) @ problem.x_generating, atol=1e-12)
    assert "x_true" not in vars(problem)
    expected = np.linalg.lstsq(dense(A), problem.b, rcond=1e-11)[0]
    assert relative_error(problem.x_true, expected) < 1e-11
    assert problem.x_true is problem.x_true
    assert not np.shares_memory(problem.x_true, problem.x_generating)


@pytest.mark.parametrize("case", SMALL)
def test_random_problem_keeps_the_contract(case):
    assert_keeps_the_contract(SMALL[case](0))


@pytest.mark.parametrize(("size", "angles"), SCANS)
def test_scan_keeps_the_contract(size, angles):
    assert_keeps_the_contract(problems.tomography(size, angles))


@pytest.mark.parametrize("case", SMALL)
def test_seed_decides_the_problem(case):
    first, again, other = (SMALL[case](rng) for rng in (1, np.random.default_rng(1), 2))
    assert_array_equal(dense(first.A), dense(again.A))
    assert_array_equal(first.b, again.b)
    assert not np.array_equal(first.b, other.b)


@pytest.mark.parametrize("name", ["gaussian-3x5", "sprand-9x30", "tomography-6x3"])
def test_problem_survives_pickling(name):
    problem = _names.from_name(name, 0)
    assert_allclose(pickle.loads(pickle.dumps(problem)).x_true, problem.x_true)


def test_repr():
    assert repr(problems.uniform(3, 2)) == "<Problem uniform: 3 x 2, dense>"
    assert repr(problems.sprand(3, 2, 0.1, 1)) == "<Problem sprand: 3 x 2, sparse with 2 entries>"


def test_dense_entries_follow_their_distributions():
    normal, flat = problems.gaussian(20, 5000, 0), problems.uniform(20, 5000, 0)
    assert_allclose([normal.A.mean(), normal.A.var()], [0, 1], atol=0.02)
    assert_allclose([flat.A.mean(), flat.A.var()], [1 / 2, 1 / 12], atol=0.005)
    assert 0 <= flat.A.min() < flat.A.max() < 1
    assert_allclose([flat.x_generating.mean(), flat.x_generating.var()], [0, 1], atol=0.1)


@pytest.mark.parametrize("generate", [problems.sprandn, problems.sprand])
@pytest.mark.parametrize(
    ("m", "n", "density", "rc"), [(200, 50, 0.2, 0.8), (50, 200, 0.05, 1e-6), (40, 40, 1, 0.3)]
)
def test_rotations_give_the_density_and_singular_values(generate, m, n, density, rc):
    A = generate(m, n, density, rc, rng=0).A
    assert A.nnz / (m * n) == pytest.approx(density, rel=0.1)
    singular_values = np.linalg.svd(A.toarray(), compute_uv=False)
    assert_allclose(singular_values, np.geomspace(1, rc, min(m, n)), rtol=0, atol=1e-13)


def test_tall_rotated_matrix_is_mostly_zero_rows():
    A = problems.sprandn(5000, 500, 0.2, 0.8, rng=0).A
    assert 3750 < np.count_nonzero(np.diff(A.indptr) == 0) < 3950


def test_rotated_solution_does_not_depend_on_conditioning():
    # A seed fixes the rotations, and with them the row space.
    well, ill = (problems.sprandn(20, 60, 0.3, rc, rng=0) for rc in (1, 1e-14))
    assert relative_error(ill.x_true, well.A.T @ well.b) < 1e-13


def test_mk9_b3():
    problem = problems.mk9_b3(rng=0)
    A = problem.A
    assert A.shape == (945, 1260)
    assert_array_equal(np.diff(A.indptr), 4)
    assert_array_equal(A.data, np.tile([-1, 1], 1890))
    squares, vectors = np.linalg.eigh((A @ A.T).toarray())
    assert_allclose(squares, squares.round(), atol=1e-10)
    multiplicities = dict(zip(*np.unique(squares.round(), return_counts=True), strict=True))
    assert multiplicities == {0: 945 - 875, 1: 216, 3: 168, 4: 189, 6: 84, 8: 162, 9: 56}
    squares, vectors = squares[-875:], vectors[:, -875:]
    expected = A.T @ (vectors @ (vectors.T @ problem.b / squares))
    assert relative_error(problem.x_true, expected) < 1e-12


def test_boundary_of_a_boundary_is_zero():
    # Rows and columns list the same matchings in opposite orders.
    upper, lower = _matching.boundary_map(9, 3), _matching.boundary_map(9, 2)[::-1]
    assert (upper @ lower).count_nonzero() == 0


def test_construction_reproduces_mk9_b2(shared):
    path = shared / "matrices" / "mk9-b2.mat"
    options = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
    published = scipy.io.loadmat(path, **options)["Problem"]["A"][0, 0]
    assert_array_equal(_matching.boundary_map(9, 2).toarray(), published.toarray())


def ray_offsets(size):
    rays = math.ceil(size * math.sqrt(2))
    return np.arange(rays) - (rays - 1) / 2


def chord_through_square(offset, degrees, centre, side):
    """Clip the ray to the square, one pair of sides at a time."""
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    enter, leave = -math.inf, math.inf
    for start, speed, middle in zip((offset * cos, offset * sin), (-sin, cos), centre, strict=True):
        near, far = sorted((middle + half - start) / speed for half in (-side / 2, side / 2))
        enter, leave = max(enter, near), min(leave, far)
    return max(0, leave - enter)


@pytest.mark.parametrize("size", [4, 5])
def test_entries_are_chords_through_pixels(size):
    angles = [0.5, 30, 45, 100, 135, 222.2, -60]
    centres = np.arange(size) - (size - 1) / 2
    expected = [
        [chord_through_square(offset, angle, (x, y), 1) for y in centres[::-1] for x in centres]
        for angle in angles
        for offset in ray_offsets(size)
    ]
    assert_allclose(problems.tomography(size, angles).A.toarray(), expected, atol=1e-12)


def test_rows_add_up_to_chords_through_the_image():
    angles = np.linspace(1, 179, 40)
    expected = [chord_through_square(s, a, (0, 0), 50) for a in angles for s in ray_offsets(50)]
    assert_allclose(problems.tomography(50, angles).A.sum(axis=1), expected, atol=1e-10)


def test_rays_along_the_axes_sum_columns_and_rows():
    image = np.random.default_rng(0).random((8, 8))
    upward, sideways = (problems.tomography(8, 2).A @ image.ravel()).reshape(2, 12)
    assert_allclose(upward, np.pad(image.sum(axis=0), 2))
    assert_allclose(sideways, np.pad(image.sum(axis=1)[::-1], 2))


@pytest.mark.parametrize("angle", [0, 1e-13, -1e-13, 360])
def test_ray_on_a_pixel_border_is_shared_evenly(angle):
    expected = np.array([[1, 0, 1, 0], [1, 1, 1, 1], [0, 1, 0, 1]]) / 2
    assert_array_equal(problems.tomography(2, [angle]).A.toarray(), expected)


def test_ray_through_pixel_corners_stores_no_slivers():
    diagonal = problems.tomography(16, [45]).A[[11]]
    assert_array_equal(diagonal.indices, 17 * np.arange(16))
    assert_allclose(diagonal.data, math.sqrt(2))


def test_count_of_angles_spreads_them_over_half_a_turn():
    assert_array_equal(problems.tomography(6, 3).b, problems.tomography(6, [0, 60, 120]).b)


def test_sinogram_matches_the_analytic_projections_of_the_ellipses():
    size, angles = 200, np.array([0, 25, 90, 140])
    theta, offsets = np.radians(angles)[:, None], ray_offsets(size) / (size / 2)
    expected = 0
    for tenths, x, y, a, b, tilt in _phantom.ELLIPSES:
        turned = theta - np.radians(tilt)
        reach_squared = (a * np.cos(turned)) ** 2 + (b * np.sin(turned)) ** 2
        distance = offsets - x * np.cos(theta) - y * np.sin(theta)
        chords = 2 * a * b * np.sqrt(np.maximum(reach_squared - distance**2, 0)) / reach_squared
        expected += tenths / 10 * chords * size / 2
    assert relative_error(problems.tomography(size, angles).b, expected.ravel()) < 0.035


def test_phantom():
    problem = problems.tomography(64, 1)
    assert_array_equal(problem.phantom, problem.x_generating.reshape(64, 64))
    assert set(problem.phantom.flat) <= {0, 0.1, 0.2, 0.3, 0.4, 1}
    assert (problem.phantom[20, 32], problem.phantom[43, 32]) == (0.3, 0.2)


def test_enough_angles_determine_the_phantom():
    problem = problems.tomography(40, 56)
    assert relative_error(problem.x_true, problem.phantom.ravel()) < 1e-12


def test_scan_too_large_to_factor_is_solved_iteratively(monkeypatch):
    monkeypatch.setattr(_row_space, "_LARGEST_GRAM_ORDER", 0)
    assert_keeps_the_contract(problems.tomography(12, 5))


def test_approximate_solution_comes_with_a_warning(monkeypatch):
    monkeypatch.setattr(_row_space, "_LARGEST_GRAM_ORDER", 0)
    monkeypatch.setattr(_row_space, "_MOST_LSQR_WORK", 0)
    problem = problems.tomography(24, 24)
    with pytest.warns(RuntimeWarning, match="x_true is approximate") as caught:
        x = problem.x_true
    assert [warning.filename for warning in caught] == [__file__]
    assert relative_error(problem.A @ x, problem.b) < 0.01


@pytest.mark.parametrize(
    ("generate", "arguments", "error", "message"),
    [
        (problems.gaussian, (0, 3), ValueError, "^m "),
        (problems.gaussian, (3, 2.5), TypeError, "^n "),
        (problems.gaussian, (True, 3), TypeError, "^m "),
        (problems.gaussian, (10**400, 3), ValueError, "m=.*memory"),
        (problems.gaussian, (np.int32(10**8), np.int32(10**8)), ValueError, "m=.*memory"),
        (problems.uniform, (3, 3, "seed"), TypeError, "^rng "),
        (problems.mk9_b3, (-1,), ValueError, "^rng "),
        (problems.sprandn, (3, 3, 0, 0.5), ValueError, "^density "),
        (problems.sprandn, (3, 3, math.nan, 0.5), ValueError, "^density "),
        (problems.sprandn, (3, 3, 0.5, 2), ValueError, "^rc "),
        (problems.sprand, (3, 3, 0.5, [1, 0.5]), TypeError, "^rc "),
        (problems.sprand, (10**8, 10**8, 0.2, 0.8), ValueError, "density=.*memory"),
        (problems.tomography, (-4, 3), ValueError, "^size "),
        (problems.tomography, (4, 0), ValueError, "^angles "),
        (problems.tomography, (4, 30.0), TypeError, "^angles "),
        (problems.tomography, (4, ["a"]), TypeError, "^angles "),
        (problems.tomography, (4, []), ValueError, "^angles "),
        (problems.tomography, (4, [[0, 1]]), ValueError, "^angles "),
        (problems.tomography, (4, [[0, 1], 2]), ValueError, "^angles "),
        (problems.tomography, (4, [math.inf]), ValueError, "^angles "),
        (problems.tomography, (10**7, [0]), ValueError, "size=.*memory"),
        (problems.tomography, (4, 10**15), ValueError, "angles.*memory"),
    ],
)
def test_bad_argument_is_named(generate, arguments, error, message):
    with pytest.raises(error, match=message):
        generate(*arguments)


@pytest.mark.parametrize(
    ("name", "generate", "arguments"),
    [
        ("mk9-b3", problems.mk9_b3, (7,)),
        ("mk9_b3", problems.mk9_b3, (7,)),
        ("gaussian", problems.gaussian, (5000, 1000, 7)),
        ("uniform-4x9", problems.uniform, (4, 9, 7)),
        ("sprandn-40x9", problems.sprandn, (40, 9, 0.2, 0.8, 7)),
        ("sprand-9x40", problems.sprand, (9, 40, 0.2, 0.8, 7)),
        ("tomography-8x5", problems.tomography, (8, 5)),
    ],
)
def test_name_stands_for_a_problem(name, generate, arguments):
    assert_array_equal(_names.from_name(name, 7).b, generate(*arguments).b)


@pytest.mark.parametrize("name", ["", "gaussian.mtx", "gaussian-5", "mk9-b2", "hilbert-3x3"])
def test_other_names_are_not_problems(name):
    assert _names.from_name(name, 0) is None
