"""Rows of tiny norm, whose noise a projection magnifies."""

import numpy as np
import pytest
from scans import relative_error, scan
from scipy.sparse.linalg import lsqr

import pykacz
from pykacz import RK, ConvergenceWarning, Cyclic


def test_skip_below_is_the_remedy():
    A, b, image = scan("strip", 48, 72, 70)
    plain, skipping = (
        pykacz.solve(A, b, method, rtol=0, maxiter=3 * len(b)).x
        for method in ("cyclic", Cyclic(skip_below=0.1))
    )
    assert relative_error(plain, image) > 100
    assert relative_error(skipping, image) < 0.5


@pytest.mark.parametrize("kind", [Cyclic, RK])
def test_skipping_is_the_method_on_the_other_rows(kind, backend):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((9, 20)), rng.standard_normal(9)
    short, kept = [0, 3, 4, 5], [1, 2, 6, 7, 8]
    A[short] *= 0.05
    skipping, plain = kind(skip_below=0.2), kind()
    options = {"rtol": 0, "maxiter": 7, "rng": 0, "backend": backend}
    x = pykacz.solve(A, b, skipping, **options).x
    np.testing.assert_allclose(x, pykacz.solve(A[kept], b[kept], plain, **options).x, atol=1e-13)
    with pytest.warns(ConvergenceWarning, match="skip_below"):
        pykacz.solve(A, b, skipping, rng=0, backend=backend)
    with pytest.raises(ValueError, match="skip_below"):
        kind(skip_below=1.5)


def test_theory_promises_nothing_where_rows_are_skipped():
    factor = pykacz.theory.convergence_factor
    assert factor(np.diag([1, 0.1]), RK(skip_below=0.05)) == pytest.approx(1 - 0.01 / 1.01)
    assert factor(np.diag([1, 0.1]), RK(skip_below=0.5)) == 1


@pytest.mark.filterwarnings("ignore::pykacz.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["line", "strip"])
def test_auto_stopped_early_is_as_good_as_lsqr(kind):
    A, b, image = scan(kind, 48, 72, 70, noise=0.05)

    def stopped_at(count):
        seen = []

        def callback(x):
            seen.append(x)
            if len(seen) == count:
                raise StopIteration

        return pykacz.solve(A, b, callback=callback).x

    for count in range(2, 13):
        allowed = 1.5 * relative_error(lsqr(A, b, atol=0, btol=0, iter_lim=count)[0], image)
        assert relative_error(pykacz.solve(A, b, maxiter=count).x, image) <= allowed
        assert relative_error(stopped_at(count), image) <= allowed


@pytest.mark.parametrize("kind", ["line", "strip"])
@pytest.mark.parametrize("rtol", [0.3, 0.1, 0.06, 0.05, 0.045])
def test_auto_with_a_loose_tolerance_is_as_good_as_lsqr(kind, rtol):
    A, b, image = scan(kind, 48, 72, 70, noise=0.05)
    allowed = 1.5 * relative_error(lsqr(A, b, atol=0, btol=rtol)[0], image)
    for options in ({"rtol": rtol}, {"atol": rtol * np.linalg.norm(b)}):
        assert relative_error(pykacz.solve(A, b, **options).x, image) <= allowed
