"""Output on consoles that know only ASCII, and in programs that have none."""

import ast
import importlib
import io
import pydoc
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import pykacz
from pykacz._cli import main

PACKAGE = Path(pykacz.__file__).parent
A, B = np.array([[1.0, 0], [0, 2], [1, 1]]), np.array([1.0, 2, 5])


@pytest.fixture
def console(monkeypatch):
    """Redirects both streams, as Windows does, and returns a function that gives their text."""

    def redirect():
        stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
        monkeypatch.setattr(sys, "stdout", stream)
        monkeypatch.setattr(sys, "stderr", stream)
        return lambda: stream.buffer.getvalue().decode("cp1252")

    return redirect


def typed_strings(path):
    """The literals as typed, so that a sign which is looked for in files can be an escape."""
    source = path.read_text("utf-8")
    if path.suffix == ".pyx":
        yield from re.findall(r'"[^"\n]*"', re.sub(r'(?s:""".*?""")|# .*', "", source))
        return
    nodes = list(ast.walk(ast.parse(source)))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        is_string = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_string and node not in docstrings and not node.value.isascii():
            yield ast.get_source_segment(source, node)


def test_every_string_that_may_be_shown_is_ascii():
    paths = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.pyx")]
    assert [(p.name, s) for p in paths for s in typed_strings(p) if not s.isascii()] == []


@pytest.mark.parametrize("name", ["", ".io", ".mpi", ".plot", ".problems", ".theory"])
def test_help_is_ascii(name):
    page = pydoc.render_doc(importlib.import_module(f"pykacz{name}"), renderer=pydoc.plaintext)
    text = page.partition("\nFILE\n")[0]
    assert [line for line in text.splitlines() if not line.isascii()] == []


def test_results_warnings_and_progress_are_printed(console):
    pytest.importorskip("tqdm")
    shown = console()
    with pytest.warns(pykacz.ConvergenceWarning) as caught:
        result = pykacz.solve(A, B, "grmk", rng=0, maxiter=9, history=True, progress=True)
    print(result, repr(result.history), caught[0].message, pykacz.solve(A, B))
    pykacz.show_config()
    assert "||b - Ax||" in shown()
    assert shown().isascii()


def test_the_command_is_readable(console):
    shown = console()
    assert main(["solve", "--help"]) == main(["compare", "--help"]) == 0
    assert main(["solve", "gaussian-20x5", "--stop", "error", "-m", "rk"]) == 0
    assert "||x - x_true||" in shown()
    assert main(["solve", "\u03b1.csv"]) == 2
    assert "\\u03b1.csv" in shown()


def test_progress_without_a_console(monkeypatch):
    pytest.importorskip("tqdm")
    monkeypatch.setattr(sys, "stdout", None)
    monkeypatch.setattr(sys, "stderr", None)
    result = pykacz.solve(A, A @ [3, 4], "cyclic", rtol=1e-10, progress=True)
    np.testing.assert_allclose(result.x, [3, 4])
