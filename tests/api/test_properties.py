"""Seeded searches for a false "converged", and for a disagreement between the backends."""

import warnings

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import as_lists
from systems import (
    DTYPES,
    GREEDY,
    LAYOUTS,
    LEAST_SQUARES,
    SWEEPS,
    distance,
    double,
    noisy,
    stored_as,
    uneven,
    with_spectrum,
)

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, RK, SKM, Cyclic, Quantile, Status

seeded = settings(
    derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
seeds = st.integers(0, 2**32)
shares = st.floats(0.05, 0.95)
updates = st.sampled_from(["project", "average"])
row_methods = st.one_of(
    st.sampled_from([*GREEDY, *SWEEPS]),
    st.builds(GRMK, shares),
    st.builds(GRK, shares),
    st.builds(GMBK, shares, st.none() | shares, updates),
    st.builds(GDBK, shares, updates),
    st.builds(GBK, shares, updates),
    st.builds(Cyclic, st.sampled_from([None, "shuffle"]), st.floats(0.5, 1.5)),
    st.builds(RK, st.none(), st.floats(0.5, 1.5)),
    st.builds(SKM, st.integers(1, 20)),
)


@st.composite
def awkward_systems(draw):
    """Small integers, which give ties, zeros and dependence, or a drawn rank and condition."""
    m, n, dtype = draw(st.integers(1, 12)), draw(st.integers(1, 12)), draw(st.sampled_from(DTYPES))
    if draw(st.booleans()):
        A, b = (draw(arrays(int, shape, elements=st.integers(-2, 2))) for shape in ((m, n), m))
        return A.astype(dtype), b.astype(dtype)
    spectrum = np.geomspace(1, 0.1 ** draw(st.integers(0, 9)), draw(st.integers(1, min(m, n))))
    A, b = with_spectrum(m, n, spectrum, dtype, seed=draw(seeds))
    return A, noisy(b, draw(st.sampled_from([0, 0, 1e-6, 0.1])))


@settings(seeded, max_examples=300)
@given(
    system=awkward_systems(),
    method=st.booleans().flatmap(lambda x: st.sampled_from(LEAST_SQUARES) if x else row_methods),
    layout=st.sampled_from(LAYOUTS),
    backend=st.sampled_from(["compiled", "python"]),
    rtol=st.sampled_from([1e-1, 1e-3, 1e-5, 1e-7, 1e-12]),
    start=st.sampled_from([0, 0, 1, 1e4]),
    exponents=st.tuples(st.integers(-35, 35), st.integers(-35, 35)),
)
def test_converged_means_that_the_recomputed_residual_passes(
    system, method, layout, backend, rtol, start, exponents
):
    A, b = system
    of_A, of_b = (2.0**exponent for exponent in exponents)
    x0 = np.full(A.shape[1], start * of_b / of_A, A.dtype)
    options = dict(x0=x0, rtol=rtol, maxiter=100, rng=0, backend=backend)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pykacz.solve(stored_as(A * of_A, layout), b * of_b, method, **options)
    expected = [] if result.converged else [pykacz.ConvergenceWarning]
    assert [warning.category for warning in caught] == expected
    assert np.isfinite(result.x).all()
    epsilon, A, b, x = np.finfo(A.dtype).eps, double(A), double(b), double(result.x) * (of_A / of_b)
    r, norm = b - A @ x, np.linalg.norm
    rounding = 1e-15 * (norm(A) * norm(x) + norm(b)) + 2 * epsilon * norm(r)
    assert abs(result.residual_norm / of_b - norm(r)) <= rounding
    if result.status == Status.CONVERGED:
        assert norm(r) <= rtol * norm(b) + rounding
    elif result.status == Status.LEAST_SQUARES:
        assert method in LEAST_SQUARES
        # Rounding the exact least-squares solution to x's dtype moves r by this much.
        rounding += epsilon * (norm(A) * norm(x) + norm(b))
        assert norm(A.conj().T @ r) <= norm(A) * (rtol * norm(r) + rounding)
    else:
        assert not result.converged


@settings(seeded, max_examples=120)
@given(
    shape=st.tuples(st.integers(20, 70), st.integers(20, 70)),
    dtype=st.sampled_from([float, complex]),
    density=st.sampled_from([0.4, 1]),
    layouts=st.tuples(st.sampled_from(LAYOUTS), st.sampled_from(LAYOUTS)),
    method=row_methods | st.just("cgls") | st.builds(Quantile, st.floats(0.5, 1)),
    damp=st.sampled_from([0, 0, 0.5]),
    seed=seeds,
)
def test_backends_and_layouts_walk_the_same_path(
    shape, dtype, density, layouts, method, damp, seed
):
    A, b = uneven(*shape, dtype, density=density, seed=seed)
    damp = 0 if isinstance(method, Quantile) else damp
    options = dict(damp=damp, rtol=0, maxiter=6, rng=seed, history=True)
    compiled, python = (
        pykacz.solve(stored_as(A, layout), noisy(b, 0.1), method, backend=backend, **options)
        for layout, backend in zip(layouts, ("compiled", "python"), strict=True)
    )
    assert as_lists(compiled.history.rows) == as_lists(python.history.rows)
    assert distance(compiled.x, python.x) < 1e-8
