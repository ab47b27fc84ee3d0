"""The direct step on a hard block is the pseudoinverse's, and can be stopped part of the way."""

import threading

import numpy as np
import pytest

import pykacz
from pykacz._problem.deadline import Deadline, OutOfTime
from pykacz._problem.factors.stepwise import steps


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr(steps, "STEP_FLOPS", 3e4)


def step_on_all_rows(A, b, backend):
    everything = pykacz.CustomRule(lambda r, weights, rng: np.arange(len(r)))
    return pykacz.solve(A, b, everything, rtol=0, maxiter=1, backend=backend)


def dependent_system(m, n, dtype):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, 30)) @ rng.standard_normal((30, n))
    phases = np.exp(1j * np.arange(n)) if dtype is complex else 1
    return A * phases, rng.standard_normal(m)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(120, 70), (70, 120)])
def test_step_on_dependent_rows_that_disagree(shape, dtype, backend, hard_blocks):
    A, b = dependent_system(*shape, dtype)
    expected = np.linalg.lstsq(A, b, rcond=1e-10)[0]
    np.testing.assert_allclose(step_on_all_rows(A, b, backend).x, expected, atol=1e-12)
    assert hard_blocks


def test_an_abandoned_step_changes_nothing(backend, hard_blocks, monkeypatch):
    """The clock has not really run out, so the driver has the step taken again."""
    A, b = dependent_system(120, 70, float)
    expected = step_on_all_rows(A, b, backend).x
    hard_blocks.clear()
    threads = []

    def check(self):
        if hard_blocks:
            threads.append(threading.current_thread())
        if len(threads) == 20:
            raise OutOfTime

    monkeypatch.setattr(Deadline, "check", check)
    assert np.array_equal(step_on_all_rows(A, b, backend).x, expected)
    assert len(hard_blocks) == 2
    assert set(threads) == {threading.current_thread()}
