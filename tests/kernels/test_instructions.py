"""Every vector-instruction path, at lengths that end anywhere in a vector or an unrolled loop."""

import numpy as np
import pytest
import reference
from systems import DTYPES, LAYOUTS, distance, is_single, residual_norm, stored_as, uneven

import pykacz
from pykacz import GMBK, RK, Cyclic

LENGTHS = [*range(2, 10), 15, 16, 17, 27, 31, 32, 33, 48, 63, 64, 65, 131]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_row_loops(dtype, layout, instructions):
    accuracy = 1e-4 if is_single(dtype) else 1e-11
    for n in LENGTHS:
        m = 8 + n % 5
        full, b = uneven(m, n, dtype, spread=0.2, seed=n)
        A, options = stored_as(full, layout), dict(rtol=0, rng=0, backend="compiled")
        for method, steps in [(Cyclic(), m + 3), (RK(), 7), (GMBK(update="average"), 1)]:
            result = pykacz.solve(A, b, method, maxiter=steps, **options)
            expected = reference.walk(method, full, b, steps, rng=0)[1][-1]
            assert distance(result.x, expected) < accuracy, (method, n)
            error = result.residual_norm - residual_norm(full, b, result.x)
            assert abs(error) < accuracy * np.linalg.norm(b)
        x = pykacz.solve(A, b, "cgls", maxiter=2, **options).x
        assert distance(x, reference.cgls(full, b, 2)) < accuracy, n


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounded_row_loops(dtype, layout, instructions):
    for n in LENGTHS:
        (A, b), bounds = uneven(9, n, dtype, seed=n), (-0.125, 0.25)
        x = pykacz.solve(
            stored_as(A, layout), b, "cyclic", bounds=bounds, rtol=0, maxiter=5, backend="compiled"
        ).x
        assert distance(x, reference.walk(Cyclic(), A, b, 5, bounds=bounds)[1][-1]) < 1e-5, n


@pytest.mark.parametrize("layout", ["dense", "csr32"])
@pytest.mark.parametrize("dtype", DTYPES)
def test_sweeps_of_auto(dtype, layout, instructions):
    for n in (7, 16, 21, 35, 67):
        A, b = uneven(6 * n + 1, n, dtype, spread=1.5, seed=n)
        result = pykacz.solve(stored_as(A, layout), b, M=None, backend="compiled")
        assert "sweeps" in result.method
        assert residual_norm(A, b, result.x) < 1.1e-5 * np.linalg.norm(b)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_nan_is_found_in_any_lane(dtype, instructions):
    for place in range(37):
        A = np.ones((2, 37), dtype)
        A[1, place] = np.nan
        with pytest.raises(ValueError, match=rf"A\[1, {place}\]"):
            pykacz.solve(A, [1, 1], "grmk", backend="compiled")


def test_an_unknown_instruction_set_is_refused():
    from pykacz._kernels.compiled.simd import vectors

    with pytest.raises(ValueError, match="portable"):
        vectors.use_instructions("mmx")
