"""The forecast of the iterations that conjugate gradients still need."""

import math

import pytest

from pykacz._engines.least_squares.forecast import Forecast, Progress


def left(earlier, now, residual=0.0, slope=1e-5):
    forecast = Forecast(1.0, 1e-3, True)
    forecast.iterations_left(earlier, residual, (slope,), 1e-7)
    return forecast.iterations_left(now, residual, (slope,), 1e-7)[0]


def test_a_steady_fall_of_the_residual_goes_on():
    # A digit in ten iterations, and three more to go.
    assert left(Progress(10, 0.1, 0.5), Progress(20, 0.01, 0.5), 1e-5) == pytest.approx(30)


def test_a_settled_residual_ends_at_the_slope():
    assert left(Progress(10, 0.1, 1e-2), Progress(20, 0.1, 1e-3)) == pytest.approx(20)
    assert left(Progress(10, 0.1, 1e-2), Progress(20, 0.1, 1e-2)) == math.inf


def test_a_small_slope_is_not_the_end_while_the_residual_falls():
    # ‖r‖² has fallen by a tenth from a slope of 1e-5, so it settles only below a slope of 1e-8.
    now = Progress(20, 0.1 * math.sqrt(0.9), 1e-6)
    assert left(Progress(10, 0.1, 1e-5), now) == pytest.approx(20)
