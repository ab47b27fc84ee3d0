"""Check the installed pykacz as a user meets it: `python check_install.py compiled|python`."""

import importlib.machinery
import json
import subprocess
import sys
import sysconfig
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse

import pykacz

PACKAGE = Path(pykacz.__file__).resolve().parent


def modules_with(*suffixes):
    paths = (PACKAGE / "_kernels" / "compiled").rglob("*")
    return {path.parent / path.name.split(".")[0] for path in paths if path.name.endswith(suffixes)}


def check_files(backend):
    assert PACKAGE.parent == Path(sysconfig.get_path("platlib")).resolve(), PACKAGE
    assert (PACKAGE / "py.typed").exists()
    assert not list(PACKAGE.rglob("*.c")), "generated C was installed"
    modules, stubs = modules_with(".pyx"), modules_with(".pyi")
    built = modules_with(*importlib.machinery.EXTENSION_SUFFIXES)
    assert modules
    assert stubs == modules, stubs ^ modules
    assert built == (modules if backend == "compiled" else set()), built


def check_solves(backend):
    rng = np.random.default_rng(0)
    real, imaginary = rng.standard_normal((2, 120, 40))
    matrices = [real.astype(dtype) for dtype in (np.float32, np.float64)]
    matrices += [(real + 1j * imaginary).astype(dtype) for dtype in (np.complex64, np.complex128)]
    matrices += [scipy.sparse.csr_array(A) for A in matrices]
    x = rng.standard_normal(40, np.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for A in matrices:
            for method in ("auto", "grmk", "gmbk", "cyclic", "cgls"):
                result = pykacz.solve(A, A @ x, method, rng=0)
                assert (result.backend, result.converged) == (backend, True), result
                np.testing.assert_allclose(result.x, x, atol=1e-3)
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == (backend == "python"), messages
    assert all("compiled backend is missing" in message for message in messages), messages


def check_command(backend):
    command = Path(sysconfig.get_path("scripts"), "pykacz")
    arguments = ["solve", "mk9-b3", "--method", "grmk", "--json"]
    run = subprocess.run([command, *arguments], stdout=subprocess.PIPE, check=True)
    report = json.loads(run.stdout)
    assert (report["backend"], report["converged"]) == (backend, True), report


if __name__ == "__main__":
    (expected,) = sys.argv[1:]
    pykacz.show_config()
    check_files(expected)
    check_solves(expected)
    check_command(expected)
    print(f"The install solves on the {expected} backend.")
