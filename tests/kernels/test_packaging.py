"""The interface, the compiled modules, their stubs and their NumPy twins stay in step."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pykacz._kernels import compiled, fallback, interface
from pykacz._kernels.interface import Backend

COMPILED, INTERFACE = Path(compiled.__file__).parent, Path(interface.__file__).parent


def modules_with(suffix):
    paths = (path.relative_to(COMPILED) for path in COMPILED.rglob(f"*{suffix}"))
    return sorted(".".join(path.with_suffix("").parts) for path in paths)


MODULES = modules_with(".pyx")


def source_of(module, suffix):
    return COMPILED / f"{module.replace('.', '/')}{suffix}"


def definitions(path):
    """The classes, methods and functions of a Python file or stub, by qualified name."""
    found = {}
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            found[node.name] = node
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                if isinstance(member, ast.FunctionDef):
                    found[f"{node.name}.{member.name}"] = member
                elif isinstance(member, ast.AnnAssign):
                    found[f"{node.name}.{member.target.id}"] = member
    return found


def stub_of(module):
    """What a stub declares, with the classes that it takes from the interface."""
    path = source_of(module, ".pyi")
    declared = definitions(path)
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("interface."):
            offered = definitions(INTERFACE / f"{node.module.removeprefix('interface.')}.py")
            taken = {alias.asname for alias in node.names}
            declared |= {name: offered[name] for name in offered if name.split(".")[0] in taken}
    return declared


def built_names(module):
    """What Python can reach in a compiled module, by qualified name."""
    built = importlib.import_module(f"{compiled.__name__}.{module}")
    names = set()
    for name, value in vars(built).items():
        if not name.startswith("_") and getattr(value, "__module__", None) == built.__name__:
            members = vars(value) if inspect.isclass(value) else ()
            names.add(name)
            names.update(f"{name}.{each}" for each in members if re.match("[^_]|__init__", each))
    return names


def cython_parameters(module):
    """The parameter names of each `def` in a .pyx file. A built function does not show them."""
    source = source_of(module, ".pyx").read_text("utf-8")
    source = re.sub(r"@property\s+def", "", source)  # a stub declares it as an attribute
    pattern = r"^cdef class (\w+)|^( *)def (__init__|[^\W_]\w*)\((.*?)\):$"
    found, owner = {}, None
    for class_name, indent, name, parameters in re.findall(pattern, source, re.M | re.S):
        if class_name:
            owner = class_name
        else:
            without_brackets = re.sub(r"\[.*?\]", "", parameters)
            names = re.findall(r"(\w+)\s*(?:=[^,]*)?(?:,|$)", without_brackets)
            found[f"{owner}.{name}" if indent else name] = names
    return found


def signature(node):
    if isinstance(node, ast.ClassDef):
        return [name for name in map(ast.unparse, node.bases) if name != "Protocol"]
    return f"({ast.unparse(node.args)}) -> {ast.unparse(node.returns)}"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


def test_there_is_one_stub_for_each_compiled_module():
    assert MODULES
    assert modules_with(".pyi") == MODULES


@pytest.mark.parametrize("module", MODULES)
def test_stub_declares_what_the_module_has(module):
    assert set(stub_of(module)) == built_names(module)


@pytest.mark.parametrize("module", MODULES)
def test_stub_has_the_parameters_of_the_cython_source(module):
    declared = {
        name: [parameter.arg for parameter in node.args.args]
        for name, node in stub_of(module).items()
        if isinstance(node, ast.FunctionDef)
    }
    assert declared == cython_parameters(module)


# Screening only saves time, and so the fallback has none.
SCREENING = {"RoundedRows", "ScreenedUpdate", "Cosines", "CosineUpdate"}
TWINS = sorted(set(compiled.__all__) - SCREENING)


@pytest.mark.parametrize("kernel", [name for name in TWINS if not name.isupper()])
def test_stub_has_the_types_of_the_twin(kernel):
    stub = stub_of(getattr(compiled, kernel).__module__.removeprefix(f"{compiled.__name__}."))
    twin = getattr(fallback, kernel)
    twins = definitions(Path(inspect.getfile(twin)))
    assert kernel in stub
    for name, node in stub.items():
        if name.partition(".")[0] != kernel:
            continue
        if isinstance(node, ast.AnnAssign):
            assert f"self.{node.target.id}" in inspect.getsource(twin), name
        else:
            assert signature(node) == signature(twins[name]), name


def test_both_backends_export_the_kernel_interface():
    assert set(compiled.__all__) == set(fallback.__all__) == set(Backend.__annotations__)


def test_importing_the_backend_loads_every_module():
    """Otherwise a missing module would be found in the middle of a solve."""
    loaded = python(f"import sys, {compiled.__name__}; print(*sys.modules)").stdout.split()
    assert {f"{compiled.__name__}.{module}" for module in MODULES} <= set(loaded)


def test_one_missing_module_gives_the_fallback_and_one_warning():
    run = python(
        f"import sys, warnings; sys.modules['{compiled.__name__}.matrix.csr'] = None\n"
        "import pykacz; warnings.simplefilter('always')\n"
        "for b in (2, 4): r = pykacz.solve([[2]], [b], 'grmk'); print(r.backend, *r.x)"
    )
    assert run.stdout.split() == ["python", "1.0", "python", "2.0"], run.stderr
    assert run.stderr.count("RuntimeWarning: pykacz's compiled backend is missing") == 1
