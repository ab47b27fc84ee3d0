"""The documentation's examples run, its links lead somewhere, and its reference is complete."""

import contextlib
import dataclasses
import doctest
import importlib
import importlib.util
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import doc_examples
import numpy as np
import pytest

import pykacz
from pykacz._cli import main
from pykacz._methods import METHODS

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
REFERENCE = PAGES["docs/api.md"]
MODULES = ["io", "mpi", "plot", "problems", "theory"]


def run_page(path, folder):
    """In a process of its own, since an example may start MPI or set global state."""
    return subprocess.run(
        [sys.executable, "-W", "error", doc_examples.__file__, path],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONIOENCODING": "utf-8"},
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(doc_examples.examples(PAGES[page]))]
)
def test_examples_run(page, tmp_path, request):
    code = "".join(map(str, doc_examples.examples(PAGES[page])))
    if re.search(r"\bmpi(4py)?\b", code) and not importlib.util.find_spec("mpi4py"):
        pytest.skip("needs mpi4py")
    path = ROOT / page
    if "tooth.h5" in code:
        pytest.importorskip("astra")
        shutil.copy(request.getfixturevalue("shared") / "real" / "tooth.h5", tmp_path)
        path, binning = tmp_path / "binned.md", "= 296, 200, 2 "
        assert binning in code
        path.write_text(PAGES[page].replace(binning, "= 296, 200, 10 "), "utf-8")
    ended = run_page(path, tmp_path)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.parametrize(
    ("block", "error"),
    [
        ("python\nassert 1 > 2", AssertionError),
        ("sh\ncd . && .venv/bin/pykacz solve mk9-b3 \\\n  --method nothing", AssertionError),
        ("sh\npython -m pykacz solve elsewhere.mtx --no-such-option", ValueError),
    ],
)
def test_wrong_example_is_noticed(block, error, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"Text.\n\n```{block}\n```\n")
    with pytest.raises(error):
        doc_examples.run_page(page)


def modules_with_examples():
    package = Path(pykacz.__file__).parent
    for path in sorted(package.rglob("*.py")):
        if ">>> " in path.read_text("utf-8"):
            parts = path.relative_to(package.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples_run(name, tmp_path):
    module = importlib.import_module(name)
    with contextlib.chdir(tmp_path):
        outcome = doctest.testmod(module, extraglobs={"np": np, "pykacz": pykacz}, verbose=False)
    assert outcome.attempted
    assert not outcome.failed


def anchors(text):
    headings = re.findall(r"^#+ (.*)", doc_examples.FENCED.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    prose = re.sub(r"`[^`]*`", "", doc_examples.FENCED.sub("", PAGES[page]))
    targets = re.findall(r"(?:\]\(|\b(?:src|href)=\"|^\[[^]]+\]: )([^\s)\"]+)", prose, re.MULTILINE)
    broken = []
    for target in targets:
        if re.match(r"[a-z]+:", target):
            continue
        name, _, anchor = target.partition("#")
        path = (ROOT / page).parent / name if name else ROOT / page
        if not path.exists() or (anchor and anchor not in anchors(path.read_text("utf-8"))):
            broken.append(target)
    assert not broken


def unlisted(names, text):
    return [name for name in names if not re.search(rf"(`|^){re.escape(name)}[`( ]", text, re.M)]


def test_public_names_are_in_the_reference():
    fields = dataclasses.fields(pykacz.Result) + dataclasses.fields(pykacz.History)
    names = [*pykacz.__all__, *pykacz.Status.__members__, *(field.name for field in fields)]
    assert not unlisted([*names, *inspect.signature(pykacz.solve).parameters], REFERENCE)


@pytest.mark.parametrize("module", MODULES)
def test_names_of_the_modules_are_in_the_reference(module):
    (row,) = re.findall(rf"^\| `pykacz\.{module}` \|(.*?)\|", REFERENCE, re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", row)) == sorted(getattr(pykacz, module).__all__)


@pytest.mark.parametrize(
    "name", ["solve", "Solver", "Solver.solve", "damping_path", "plot.convergence"]
)
def test_signatures_in_the_reference(name):
    (listed,) = re.findall(rf"^{re.escape(name)}\(([^)]*)\)", REFERENCE, re.MULTILINE)
    documented = inspect.signature(eval(f"(lambda {listed}: None)")).parameters.values()
    actual = inspect.signature(eval(f"pykacz.{name}")).parameters.values()
    assert list(documented) == [
        parameter.replace(annotation=parameter.empty)
        for parameter in actual
        if parameter.name != "self"
    ]


@pytest.mark.parametrize("name", METHODS)
def test_methods_in_the_reference(name):
    (row,) = re.findall(rf"^\| `{name}` \| `(.*?)` \|.*\| (\w+) \| (\w+) \|$", REFERENCE, re.M)
    call, takes_damp, takes_bounds = row
    kind = METHODS[name]
    assert eval(f"pykacz.{call}") == kind()
    assert re.findall(r"(\w+)=", call) == [field.name for field in dataclasses.fields(kind)]
    for answer, option in ((takes_damp, {"damp": 1}), (takes_bounds, {"bounds": (0, 9)})):
        refusal = pytest.raises(ValueError, match="does not support")
        with contextlib.nullcontext() if answer == "yes" else refusal:
            assert pykacz.solve([[2.0]], [4.0], name, **option).converged


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_options_are_on_the_page_of_the_command(command, capsys):
    assert main([command, "--help"]) == 0
    options = set(re.findall(r"^  (?:-\w[^,\n]*, )?(--[\w-]+)", capsys.readouterr().out, re.M))
    assert "--rtol" in options
    assert not unlisted(options, PAGES["docs/command.md"])
