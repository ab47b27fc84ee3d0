"""Bad input gets an error that names the argument and the cause, before any kernel reads it."""

import numpy as np
import pytest
from scipy import sparse
from systems import METHODS, distance, scattered, stored_as, uneven

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, RK, SKM, Cyclic, Quantile

A = np.array([[4.0, 0], [1, 3], [0, 2]])
b = A @ np.ones(2)
NAN, INF = np.nan, np.inf
Refused = (ValueError, TypeError)

BAD_ARGUMENTS = {
    "A": [None, 3.0, "A.mtx", [1, 2, 3], np.ones((3, 2, 1)), [[1, 2], [3], [4, 5]], {}, iter(A)],
    "b": [None, 1.0, "b", [1, 2], np.ones((1, 3)), np.ones((3, 1, 1)), [1, None, 2], [1, [2], 3]],
    "x0": [[1, 2, 3], np.ones((2, 2)), "zeros", np.ma.ones(2), np.ones((2, 1, 1))],
    "x_true": [[1], [1j, 1], "x"],
    "method": ["lsqr", "", 3, None, object, ["grmk"]],
    "damp": [
        -1,
        NAN,
        INF,
        1j,
        "1",
        None,
        [1, 2, 3],
        [1, -2],
        [1, NAN],
        [1j, 1],
        np.eye(3),
        [[1, INF]],
    ],
    "row_weights": [1.0, [1, 2], [1, -1, 1], [1, NAN, 1], [1, INF, 1], [1j, 1, 1], np.eye(3), "w"],
    "real": ["yes", None],
    "backend": ["cython", None, 1],
    "workers": [0, -2, 1.5, "2"],
    "max_memory": [-1, NAN, "1GB"],
    "bounds": [0, (0,), (0, 1, 2), (1, 0), (NAN, 1), (INF, INF), (0, 1j), ([0, 0, 0], 1), "ab"],
    "rtol": [-1e-3, NAN, INF, None, "1e-5", 1j, np.ones(2)],
    "atol": [-1, NAN, None],
    "maxiter": [-1, 2.5, NAN, "10", True],
    "max_time": [-1, NAN, "1s"],
    "stop": ["never", None, "error"],
    "rng": [-1, 0.5, "seed"],
    "callback": [3, "print"],
    "history": ["no", None],
    "report_every": [0, -1, 1.5, None],
    "progress": ["no"],
}


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, value) for name, values in BAD_ARGUMENTS.items() for value in values],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_bad_argument_is_named(name, value):
    with pytest.raises(Refused, match=rf"\b{name}\b"):
        pykacz.solve(**{"A": A, "b": b, name: value})


def test_unknown_method_lists_the_known_ones():
    with pytest.raises(ValueError, match="unknown") as caught:
        pykacz.Solver(A, "kaczmarz")
    assert all(name in str(caught.value) for name in METHODS)


def test_numpy_scalars_and_whole_floats_are_good_arguments():
    options = dict(rtol=np.float32(1e-6), atol=np.array(0.0), maxiter=1e6, damp=np.int8(0))
    more = dict(max_time=INF, workers=np.int64(1), history=np.True_, report_every=10**30)
    assert distance(pykacz.solve(A, b, np.str_("GRMK"), **options, **more).x, np.ones(2)) < 1e-5


def test_bounds_need_a_real_start():
    with pytest.raises(ValueError, match=r"x0 is complex.*bounds"):
        pykacz.solve(A, 1j * b, bounds=(0, 1), x0=[1j, 1])


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        *((kind, "theta", [-0.1, 1.1, NAN, "0.5", None]) for kind in (GRMK, GRK, GMBK, GDBK)),
        (GMBK, "xi", [0, 1.5, NAN]),
        (GBK, "eta", [0, 1.5, None]),
        *((kind, "update", ["pinv", None]) for kind in (GMBK, GDBK, GBK)),
        (GMBK, "weights", ["uniform", [1, 1, 1]]),
        *((kind, "relaxation", [0, 2, -1, NAN]) for kind in (Cyclic, RK)),
        (Cyclic, "order", ["random", [], [-1], [0.5], [[0, 1]], [True, False], [3], 2, [2**70]]),
        (RK, "p", [[1, 1], [0, 0, 0], [1, -1, 1], [1, NAN, 1], [1, INF, 1], [1j, 1, 1], "norm", 1]),
        *((kind, "sample_size", [0, 1.5, None]) for kind in (SKM, Quantile)),
        (Quantile, "q", [0, 1.1, NAN]),
    ],
    ids=lambda value: getattr(value, "__name__", value if isinstance(value, str) else ""),
)
def test_bad_parameter_is_named(kind, name, values):
    for value in values:
        with pytest.raises(Refused, match=rf"\b{name}\b"):
            pykacz.Solver(A, kind(**{name: value}))


@pytest.mark.parametrize("weights", ["best", [1, 1], [1, -1, 1], [0, 0, 0], [1, NAN, 1]], ids=str)
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        pykacz.Solver(A, GDBK(update="average", weights=weights))


@pytest.mark.parametrize("method", METHODS)
def test_nan_or_infinity_anywhere(method, backend):
    for value in (NAN, INF, -INF, complex(1, NAN)):
        for name in ("A", "b", "x0", "x_true"):
            arguments = {"A": A, "b": b, "x0": np.zeros(2), "x_true": np.ones(2)}
            arguments = {key: array.astype(type(value)) for key, array in arguments.items()}
            arguments[name].flat[-1] = value
            for layout in ("dense", "csr32"):
                arguments["A"] = stored_as(arguments["A"], layout)
                with pytest.raises(ValueError, match=f"^{name} must be finite"):
                    pykacz.solve(**arguments, method=method, backend=backend)


def test_solver_refuses_a_nan_at_once(backend):
    with pytest.raises(ValueError, match=r"A\[1, 0\] is nan"):
        pykacz.Solver([[1, 2], [NAN, 3]], backend=backend)


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("value", [NAN, INF])
def test_nan_or_infinity_in_a_matrix_too_large_to_check_beforehand(value, layout, method, backend):
    """Also where the run is over at once, or where x is zero in the bad entry's column."""
    A, b = uneven(9001, 40, spread=0)
    A[:, 39] = 0
    A[8999, 39] = value
    A, x = stored_as(A, layout), np.append(np.ones(39), 0)
    for options in [
        {},
        {"b": 0 * b},
        {"b": np.empty((9001, 0))},
        {"b": np.column_stack([b, b]), "workers": 2},
        {"b": np.eye(1, 9001)[0]},
        {"rtol": 2},
        {"rtol": 0.5},
        {"maxiter": 0},
        {"maxiter": 1},
        {"max_time": 0},
        {"damp": 1},
        {"x0": x},
        {"x0": x, "x_true": x, "stop": "error"},
        {"history": True},
        {"callback": lambda x: pytest.fail("the callback saw a run on a bad matrix")},
        *([{"bounds": (0, 0)}, {"bounds": (0, None)}] if method == "auto" else []),
    ]:
        with pytest.raises(ValueError, match=r"A\[8999, 39\]"):
            pykacz.solve(**{"A": A, "b": b, **options}, method=method, backend=backend)


@pytest.mark.parametrize("method", ["auto", "cgls"])
def test_huge_row_in_a_matrix_too_large_to_check_beforehand(method, backend):
    A, _ = uneven(9001, 40, spread=0)
    A[8999] *= 1e200
    result = pykacz.solve(A, A[:, 0].copy(), method, backend=backend)
    assert result.converged
    assert A[8999] @ result.x == pytest.approx(A[8999, 0], rel=1e-4)


def test_numbers_too_large_for_the_type_of_the_solve():
    with pytest.raises(ValueError, match=r"^b "):
        pykacz.solve(A, [1, 10**400, 1])


MALFORMED = {
    "index too large": {"indices": [0, 0, 2, 1]},
    "index far too large": {"indices": [0, 0, 2**31 - 1, 1]},
    "index that wraps to a valid one": {"indices": [0, 0, 2**32 + 1, 1]},
    "negative index": {"indices": [0, -1, 1, 1]},
    "too few indices": {"indices": [0, 0, 1]},
    "fractional indices": {"indices": [0, 0, 0.5, 1]},
    "indices in two dimensions": {"indices": [[0, 0], [1, 1]]},
    "too little data": {"data": [1.0, 2]},
    "data in two dimensions": {"data": np.ones((4, 2))},
    "indptr too short": {"indptr": [0, 1, 4]},
    "indptr too long": {"indptr": [0, 1, 3, 4, 4]},
    "indptr empty": {"indptr": np.empty(0, int)},
    "indptr starts late": {"indptr": [1, 1, 3, 4]},
    "indptr starts below zero": {"indptr": [-1, 1, 3, 4]},
    "indptr decreases": {"indptr": [0, 3, 1, 4]},
    "indptr leaps out and back": {"indptr": [0, 10**6, 3, 4]},
    "indptr past the end": {"indptr": [0, 1, 3, 10**6]},
}


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("fault", MALFORMED)
def test_malformed_compressed_matrix(fault, form, backend):
    for narrow in (False, True):
        matrix = sparse.csr_array(A) if form == "csr" else sparse.csc_array(A.T)
        ((part, values),) = MALFORMED[fault].items()
        values = np.array(values)
        if narrow and values.dtype.kind == "i" and values.max(initial=0) < 2**31:
            values = values.astype(np.int32)
        setattr(matrix, part, values)
        with pytest.raises(ValueError, match=f"malformed {form.upper()}"):
            pykacz.solve(matrix, np.ones(matrix.shape[0]), backend=backend)


@pytest.mark.parametrize("index", [-1, 300])
@pytest.mark.parametrize("place", [0, 77_777, -1])
def test_one_bad_index_in_a_large_matrix(place, index, backend):
    matrix, b = scattered(30_000, 300, 4)
    matrix.indices[place] = index
    with pytest.raises(ValueError, match="out of range"):
        pykacz.solve(matrix, b, backend=backend)


@pytest.mark.parametrize(
    ("form", "damage"),
    [
        ("coo", lambda A: A.row.__setitem__(0, 3)),
        ("coo", lambda A: A.col.__setitem__(0, -1)),
        ("coo", lambda A: setattr(A, "data", A.data[:2])),
        ("bsr", lambda A: A.indices.__setitem__(0, 10**6)),
        ("bsr", lambda A: A.indptr.__setitem__(1, 10**6)),
        ("bsr", lambda A: setattr(A, "data", A.data[:0])),
        ("lil", lambda A: A.rows[0].__setitem__(0, 10**6)),
        ("lil", lambda A: A.rows[0].append(1)),
        ("lil", lambda A: A.data[2].append(1.0)),
        ("dia", lambda A: setattr(A, "offsets", A.offsets[:1])),
        ("dia", lambda A: setattr(A, "data", A.data[:1])),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_malformed_matrix_of_another_format(form, damage):
    matrix = sparse.coo_array(A).asformat(form)
    damage(matrix)
    with pytest.raises(ValueError, match=f"malformed {form.upper()}"):
        pykacz.solve(matrix, b)


@pytest.mark.parametrize("name", ["b", "x0"])
def test_malformed_sparse_vector(name):
    vector = sparse.csr_array(np.ones((3 if name == "b" else 2, 1)))
    vector.indices[0] = 1
    with pytest.raises(ValueError, match=f"{name} has a malformed"):
        pykacz.solve(**{"A": A, "b": b, name: vector})


def test_spare_room_after_the_last_entry_is_ignored(backend):
    matrix = sparse.csr_array(A)
    matrix.data, matrix.indices = (
        np.append(matrix.data, NAN),
        np.append(matrix.indices, np.int32(-7)),
    )
    assert distance(pykacz.solve(matrix, b, backend=backend).x, np.ones(2)) < 1e-5
