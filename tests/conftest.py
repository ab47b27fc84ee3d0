import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test data, which is not part of the project."""
    if "PYKACZ_SHARED" not in os.environ:
        pytest.skip("PYKACZ_SHARED is not set")
    return Path(os.environ["PYKACZ_SHARED"])


@pytest.fixture(params=["compiled", "python"])
def backend(request):
    return request.param


@pytest.fixture(params=["portable", "avx2", "avx512"])
def instructions(request):
    """Runs the compiled backend on each instruction set that this processor has."""
    from pykacz._kernels.compiled.simd import vectors

    if request.param not in vectors.instruction_sets():
        pytest.skip(f"this processor has no {request.param}")
    before = vectors.instructions_in_use()
    vectors.use_instructions(request.param)
    yield request.param
    vectors.use_instructions(before)
