"""Builds the compiled backend. Without a working compiler the install goes on without it.

PYKACZ_REQUIRE_COMPILED=1 makes a failed build an error.
PYKACZ_SANITIZE=1 builds with AddressSanitizer, UBSan and Cython's bounds checks.
PYKACZ_STABLE_ABI=1 builds one wheel for CPython 3.11 and all later versions.
"""

import os
import subprocess
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

REQUIRED = os.environ.get("PYKACZ_REQUIRE_COMPILED") == "1"
SANITIZE = os.environ.get("PYKACZ_SANITIZE") == "1"
STABLE_ABI = os.environ.get("PYKACZ_STABLE_ABI") == "1"

SOURCES = Path("pykacz", "_kernels", "compiled")
# Each kind of build has its own folder, or it would take the modules of another as up to date.
BUILD = Path("build", "sanitized" if SANITIZE else "", "abi3" if STABLE_ABI else "")

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
}
# Cython's own complex product is inlined; C's is a library call.
MACROS = [("CYTHON_CCOMPLEX", "0")]
OPTIONS = {"build": {"build_base": str(BUILD)}}
# No -ffast-math, which breaks NaN checks, and no -march, which breaks wheels. A short loop that
# happens to straddle two cache lines can take twice as long.
GNU_FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-falign-loops=64", "-pthread"]
# On x86 clang turns selects that are free of branches on purpose into branches that mispredict.
CLANG_FLAGS = ["-mllvm", "-x86-cmov-converter=false"]

if SANITIZE:
    GNU_FLAGS += ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    GNU_FLAGS += ["-fno-wrapv"]  # Python's own -fwrapv would hide signed overflow from UBSan
if STABLE_ABI:
    MACROS += [("Py_LIMITED_API", "0x030B0000")]
    OPTIONS["bdist_wheel"] = {"py_limited_api": "cp311"}


class BuildAllOrNone(build_ext):
    """The modules import one another, so some of them are of no use without the rest."""

    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or min(os.cpu_count() or 1, 4)

    def build_extensions(self):
        try:
            self.try_compiler()
            self.translate_to_c()
            super().build_extensions()
        except (BaseError, CCompilerError) as error:
            if REQUIRED:
                raise
            self.warn(f"pykacz goes on without its compiled backend: {error}")
            self.discard_extensions()

    def try_compiler(self):
        """Find out before Cython's long run whether it would be in vain."""
        probe = BUILD / "probe.c"
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.write_text("#include <Python.h>\n")
        self.compiler.compile([str(probe)], output_dir=self.build_temp)

    def accepts(self, flags):
        command = [*self.compiler.compiler_so, *flags, "-E", "-x", "c", os.devnull]
        return subprocess.run(command, capture_output=True).returncode == 0

    def translate_to_c(self):
        """Cython runs only here, so that neither metadata nor an sdist needs or holds its C."""
        translated = cythonize(
            self.extensions, build_dir=str(BUILD / "cython"), compiler_directives=DIRECTIVES
        )
        for extension, in_c in zip(self.extensions, translated, strict=True):
            extension.sources = in_c.sources
        if self.compiler.compiler_type != "msvc":
            flags = GNU_FLAGS + (CLANG_FLAGS if self.accepts(CLANG_FLAGS) else [])
            for extension, in_c in zip(self.extensions, translated, strict=True):
                extension.extra_compile_args = flags + in_c.extra_compile_args
                extension.extra_link_args = GNU_FLAGS

    def discard_extensions(self):
        for extension in self.extensions:
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            if self.editable_mode:  # what an earlier install left would not match the sources
                Path(self.get_ext_filename(extension.name)).unlink(missing_ok=True)
        self.extensions = []


setup(
    ext_modules=[
        Extension(
            ".".join(source.with_suffix("").parts),
            [source.as_posix()],
            include_dirs=[SOURCES.as_posix()],
            depends=sorted(header.as_posix() for header in SOURCES.rglob("*.h")),
            define_macros=MACROS,
            py_limited_api=STABLE_ABI,
        )
        for source in sorted(SOURCES.rglob("*.pyx"))
    ],
    cmdclass={"build_ext": BuildAllOrNone},
    options=OPTIONS,
)
