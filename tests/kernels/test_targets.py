"""Which compilers are given AVX. `.ci/installs` also reads the code that MinGW's gcc makes."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

COMPILED = Path(__file__).parents[2] / "pykacz" / "_kernels" / "compiled"


@pytest.mark.parametrize(
    ("macros", "has_avx"),
    [
        ("__GNUC__ __x86_64__", True),
        ("__GNUC__ __x86_64__ _WIN32", False),
        ("__GNUC__ __x86_64__ __CYGWIN__", False),
        ("__GNUC__ __x86_64__ _WIN32 __clang__", True),
        ("__GNUC__ __aarch64__", False),
    ],
)
def test_gcc_on_windows_gets_no_avx(macros, has_avx, tmp_path):
    if not shutil.which("cc") or not (header := COMPILED / "simd" / "targets.h").exists():
        pytest.skip("needs a C compiler and the headers, which a wheel lacks")
    (tmp_path / "immintrin.h").touch()
    command = ["cc", "-E", "-undef", "-nostdinc", f"-I{tmp_path}", header]
    code = subprocess.check_output([*command, *(f"-D{name}" for name in macros.split())], text=True)
    assert ('"avx2"' in code) == has_avx


def test_no_kernel_chooses_its_instructions_by_itself():
    sources = [path for kind in ("h", "pyx", "pxd") for path in COMPILED.rglob(f"*.{kind}")]
    choice = re.compile(r"__x86_64__|immintrin|\btarget\(\"|__builtin_cpu_supports")
    choosers = {path.name for path in sources if choice.search(path.read_text("utf-8"))}
    assert sources
    assert choosers <= {"targets.h", "each_set.h"}
