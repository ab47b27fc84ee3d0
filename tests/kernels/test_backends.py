"""Which backend runs, and what importing the package brings in."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy

import pykacz

SYSTEM = [[3, 1], [1, 2]], [9, 8]


@pytest.fixture(autouse=True)
def _no_choice_from_outside(monkeypatch):
    monkeypatch.delenv("PYKACZ_BACKEND", raising=False)


def output_of(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_compiled_is_the_default():
    assert pykacz.solve(*SYSTEM).backend == "compiled"


def test_the_environment_sets_only_what_auto_means(backend, monkeypatch):
    monkeypatch.setenv("PYKACZ_BACKEND", backend)
    assert pykacz.solve(*SYSTEM).backend == backend
    for explicit in ("compiled", "python"):
        assert pykacz.solve(*SYSTEM, backend=explicit).backend == explicit


def test_a_bad_environment_variable_is_named(monkeypatch):
    monkeypatch.setenv("PYKACZ_BACKEND", "fast")
    with pytest.raises(ValueError, match=r"PYKACZ_BACKEND.*'fast'"):
        pykacz.solve(*SYSTEM)


def test_show_config(instructions, capsys, monkeypatch):
    pykacz.show_config()
    shown = capsys.readouterr().out
    for fact in ("compiled", instructions, pykacz.__version__, np.__version__, scipy.__version__):
        assert fact in shown
    monkeypatch.setenv("PYKACZ_BACKEND", "python")
    pykacz.show_config()
    assert "backend: python" in capsys.readouterr().out


def test_without_the_compiled_backend():
    shown = output_of(f"""
import sys, warnings
sys.modules["pykacz._kernels.compiled"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import pykacz
    pykacz.solve(*{SYSTEM}, backend="python")
    assert not caught
    for method in ("auto", "grmk", "cyclic"):
        result = pykacz.solve(*{SYSTEM}, method)
        assert (result.backend, result.converged) == ("python", True)
    (warning,) = caught
    assert "fallback" in str(warning.message) and warning.filename == "<string>"
try:
    pykacz.solve(*{SYSTEM}, backend="compiled")
except ImportError as error:
    print(error)
pykacz.show_config()
""")
    assert "C compiler" in shown
    assert "backend: python" in shown


def test_solving_imports_only_numpy_and_scipy():
    shown = output_of(
        f"""
import sys, numpy, scipy.sparse.linalg
before = set(sys.modules)
import pykacz
for method in ("auto", "grmk", "gmbk", "cyclic"):
    pykacz.solve(*{SYSTEM}, method)
new = set(sys.modules) - before
allowed = {{"pykacz", "numpy", "scipy", *sys.stdlib_module_names}}
foreign = [name for name in new if name.split(".")[0] not in allowed and "cython" not in name]
assert not foreign, foreign
on_top = [name for name in new if name.startswith("pykacz.") and not name.startswith("pykacz._")]
assert not on_top, on_top
pykacz.show_config()
""",
        PYKACZ_INSTRUCTIONS="portable",
    )
    assert "portable" in shown


def test_public_names():
    assert all(hasattr(pykacz, name) for name in pykacz.__all__)
    assert pykacz.problems.gaussian(3, 2).A.shape == (3, 2)
    with pytest.raises(AttributeError, match="lsqr"):
        _ = pykacz.lsqr
