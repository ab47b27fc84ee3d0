"""setup.py rebuilds exactly the modules that a change affects, and the build stays quick."""

import os
import re
import runpy
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[2]
COMPILED = Path("pykacz", "_kernels", "compiled")

# A backend of two modules. Each includes files of its own, in all the ways that the real one does.
SMALL_BACKEND = {
    "first/one.pyx": "from ..second.outer cimport (\n    outer\n)\n",
    "second/outer.pxd": "from .inner cimport inner\n\nctypedef inner outer\n",
    "second/inner.pxd": 'cdef extern from "second/top.h":\n    ctypedef int inner\n',
    "second/top.h": '#define KERNELS "first/by_macro.h"\n#include "beside.h"\n',
    "second/beside.h": "#include KERNELS\n",
    "first/by_macro.h": "typedef int inner;\n",
    "second/two.pyx": 'include "text.pxi"\n',
    "second/text.pxi": "ANSWER = 42\n",
    "second/unused.h": "",
}


@pytest.fixture(scope="module")
def requirements():
    """Skip unless the packages that setup.py imports are installed."""
    for name in ("Cython", "setuptools"):
        if subprocess.run([sys.executable, "-c", f"import {name}"], capture_output=True).returncode:
            pytest.skip(f"{name} is not installed")


def build(project):
    """Run setup.py in a project, and return the names of the modules that it has built."""
    modules = [path for path in project.glob("lib/**/*") if path.is_file()]
    before = {path: path.stat().st_mtime for path in modules}
    plain = {name: value for name, value in os.environ.items() if not name.startswith("PYKACZ_")}
    run = subprocess.run(
        [sys.executable, "setup.py", "build_ext", "--build-lib", "lib"],
        cwd=project,
        env=plain | {"PYKACZ_REQUIRE_COMPILED": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    modules = [path for path in project.glob("lib/**/*") if path.is_file()]
    return {path.name.split(".")[0] for path in modules if path.stat().st_mtime != before.get(path)}


@pytest.fixture(scope="module")
def project(requirements, tmp_path_factory):
    """A folder with the real setup.py and SMALL_BACKEND, already built."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copy(ROOT / "setup.py", folder)
    (folder / "setup.cfg").write_text("[options]\npackages = pykacz\n")
    for name, text in SMALL_BACKEND.items():
        path = COMPILED / name
        (folder / path.parent).mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text)
        for package in path.parents[:-1]:
            (folder / package / "__init__.py").touch()
    assert build(folder) == {"one", "two"}
    return folder


@pytest.mark.parametrize(
    ("changed", "rebuilt"),
    [
        ("first/by_macro.h", {"one"}),
        ("second/inner.pxd", {"one"}),
        ("second/text.pxi", {"two"}),
        ("second/unused.h", set()),
    ],
)
def test_a_change_rebuilds_only_the_modules_that_include_the_file(project, changed, rebuilt):
    # Some file systems and versions of setuptools see only whole seconds.
    earlier = time.time() - 10
    for path in project.rglob("*"):
        os.utime(path, (earlier, earlier))
    (project / COMPILED / changed).touch()
    assert build(project) == rebuilt


@pytest.fixture
def script(monkeypatch):
    """The names that setup.py defines. It runs on stand-ins, so that it builds nothing."""
    monkeypatch.chdir(ROOT)
    stand_ins = ["Cython.Build", "setuptools", "setuptools.command.build_ext", "setuptools.errors"]
    with mock.patch.dict(sys.modules, {name: mock.Mock(build_ext=object) for name in stand_ins}):
        return runpy.run_path("setup.py")


def test_the_scan_reaches_every_header(script, tmp_path):
    """A header that the scan misses, such as one in angle brackets, would rebuild nothing."""
    sources = "".join(path.read_text("utf-8") for path in COMPILED.rglob("*.p[xy][dx]"))
    names = re.findall(r'extern from (".*\.h")', sources)
    (tmp_path / "all.c").write_text("".join(f"#include {name}\n" for name in names))
    headers = sorted(path.as_posix() for path in COMPILED.rglob("*.h"))
    assert script["included_headers"](tmp_path / "all.c") == headers


def test_the_modules_that_start_first_exist(script):
    assert all((COMPILED / name).is_file() for name in script["SLOWEST_MODULES"])


def test_no_module_uses_a_typed_memoryview():
    """A memoryview adds about 4 s to the build of each module that sees it. Use `address`."""
    memoryview_type = re.compile(r"\w\[(:, *)*:(:1)?(, *:)*\] +\w|<[\w ]+\[:")
    assert memoryview_type.search("def f(const double[:, ::1] a):")
    for path in (ROOT / COMPILED).rglob("*.p[xy][dx]"):
        assert not memoryview_type.search(path.read_text("utf-8")), path
