"""The manual's examples print what it shows, its links resolve, and its reference is complete."""

import ast
import contextlib
import dataclasses
import doctest
import importlib
import importlib.util
import inspect
import itertools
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
MEASURED_SCAN = "tooth.h5"
NUMBER_OR_TIME = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?( [mu]?s\b)?")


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


def shown_outputs(text):
    """The text blocks that come directly after an example."""
    for example, block in itertools.pairwise(doc_examples.FENCED.finditer(text)):
        is_adjacent = not text[example.end() : block.start()].strip()
        if is_adjacent and example[1] != "text" and block[1] == "text":
            yield block[2]


def without_figures(output):
    """Times and last digits differ between machines. The examples assert the numbers that count."""
    return " ".join(NUMBER_OR_TIME.sub("#", output).split())


def without_measured_scan(text):
    """Empty lines take the place of that example, so that the line numbers stay."""
    return doc_examples.FENCED.sub(
        lambda block: "\n" * block[0].count("\n") if MEASURED_SCAN in block[2] else block[0], text
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(doc_examples.examples(PAGES[page]))]
)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    code = "".join(map(str, doc_examples.examples(PAGES[page])))
    if re.search(r"\bmpi(4py)?\b", code) and not importlib.util.find_spec("mpi4py"):
        pytest.skip("needs mpi4py")
    path = tmp_path / Path(page).name
    path.write_text(without_measured_scan(PAGES[page]), "utf-8")
    ended = run_page(path, tmp_path)
    assert ended.returncode == 0, ended.stderr
    for shown in shown_outputs(PAGES[page]):
        assert without_figures(shown) in without_figures(ended.stdout)


def test_example_of_the_measured_scan_runs(shared, tmp_path):
    pytest.importorskip("astra")
    shutil.copy(shared / "real" / MEASURED_SCAN, tmp_path)
    blocks = doc_examples.FENCED.finditer(PAGES["docs/tomography.md"])
    (example,) = (block[0] for block in blocks if MEASURED_SCAN in block[2])
    path, binning = tmp_path / "binned.md", "= 296, 200, 2 "
    assert binning in example
    path.write_text(example.replace(binning, "= 296, 200, 10 "), "utf-8")
    ended = run_page(path, tmp_path)
    assert ended.returncode == 0, ended.stderr


def test_shown_output_is_compared_by_its_words():
    page = "```sh\nrun\n```\n\n```text\nqr  1.5 ms\n```\n\nCall:\n\n```text\nf(x)\n```\n"
    (shown,) = shown_outputs(page)
    assert without_figures(shown) == without_figures("qr 2e+03 s") != without_figures("lu 1.5 ms")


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


def docstrings(module):
    """From the source: doctest's own finder skips the methods, whose `__module__` is changed."""
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            yield getattr(node, "name", module.__name__), ast.get_docstring(node) or ""


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_docstring_examples_run(name, tmp_path):
    module = importlib.import_module(name)
    names = vars(module) | {"np": np, "pykacz": pykacz}
    parser, runner = doctest.DocTestParser(), doctest.DocTestRunner(verbose=False)
    with contextlib.chdir(tmp_path):
        outcomes = [
            runner.run(parser.get_doctest(text, names, owner, module.__file__, None))
            for owner, text in docstrings(module)
        ]
    assert any(outcome.attempted for outcome in outcomes)
    assert not any(outcome.failed for outcome in outcomes)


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
    ("page", "name"),
    [
        *(("api", name) for name in ["solve", "Solver", "Solver.solve", "damping_path", "compare"]),
        *(("api", name) for name in ["Stream", "Stream.add", "Stream.merge", "Stream.solve"]),
        *(("api", f"plot.{name}") for name in pykacz.plot.__all__),
        *(("files", f"io.{name}") for name in pykacz.io.__all__),
        *(("methods", f"theory.{name}") for name in pykacz.theory.__all__),
    ],
)
def test_signatures_in_the_reference(page, name):
    text = PAGES[f"docs/{page}.md"]
    (listed,) = re.findall(rf"^{re.escape(name)}\(([^)]*)\)", text, re.MULTILINE)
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
    assert not unlisted(options, PAGES["docs/command-options.md"])
