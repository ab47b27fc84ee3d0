"""Builds the compiled backend. If the compiler is missing or fails, the install goes on without it.

Each .pyx file under pykacz/_kernels/compiled becomes one extension module. A second run rebuilds
only the modules whose .pyx file has changed, or a .pxd, .pxi or .h file that the module includes.
After a change to the flags or directives here, delete the folder `build`.

PYKACZ_REQUIRE_COMPILED=1 makes a failed build an error.
PYKACZ_SANITIZE=1 builds with AddressSanitizer, UBSan and Cython's bounds checks.
PYKACZ_STABLE_ABI=1 builds one wheel for CPython 3.11 and all later versions.
"""

import gc
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

REQUIRED = os.environ.get("PYKACZ_REQUIRE_COMPILED") == "1"
SANITIZE = os.environ.get("PYKACZ_SANITIZE") == "1"
STABLE_ABI = os.environ.get("PYKACZ_STABLE_ABI") == "1"

SOURCES = Path("pykacz", "_kernels", "compiled")
# Each kind of build has its own folder. Otherwise it would take another kind's modules as current.
BUILD = Path("build", "sanitized" if SANITIZE else "", "abi3" if STABLE_ABI else "")

DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    # Plain built-in functions in place of Cython's own function type, which would add 2,000 lines
    # of C to each module. `inspect.signature` cannot read them, but the stubs have the signatures.
    "binding": False,
}
# Use Cython's complex type, whose product is inlined. The product of C's type is a library call.
MACROS = [("CYTHON_CCOMPLEX", "0")]
OPTIONS = {"build": {"build_base": str(BUILD)}}
# The flags for gcc and clang. -ffast-math would break the checks for NaN, and -march would tie a
# wheel to one kind of processor. Loops are aligned because a short loop that straddles two cache
# lines can take twice as long. benchmarks/compilers.py reads the next line as text.
GNU_FLAGS = ["-O3", "-g0", "-fopenmp-simd", "-falign-loops=64", "-pthread"]
# On x86, clang would turn conditional moves into branches. Some loops use such moves on purpose,
# because the processor cannot predict their conditions.
CLANG_FLAGS = ["-mllvm", "-x86-cmov-converter=false"]

# These modules take the compiler longest, as it compiles their loops for many types or instruction
# sets. They start first, so that no core is left to finish one of them alone.
SLOWEST_MODULES = ["panels/panels.pyx", "matrix/csr.pyx", "simd/vectors.pyx"]
# The compilers that run at once, unless `build_ext --parallel` gives a number. More would take
# more memory and save no time, since the slowest module is over a quarter of the work.
MOST_COMPILERS = 4
QUOTED_HEADER = re.compile(r'^ *# *(?:include|define +\w+) +"([^"]+\.h)"', re.MULTILINE)

if SANITIZE:
    GNU_FLAGS += ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    GNU_FLAGS += ["-fno-wrapv"]  # Python's own -fwrapv would hide signed overflow from UBSan
if STABLE_ABI:
    MACROS += [("Py_LIMITED_API", "0x030B0000")]
    OPTIONS["bdist_wheel"] = {"py_limited_api": "cp311"}


def compile_order(extension):
    """The sort key that puts SLOWEST_MODULES first, and then the others by falling size."""
    source = Path(extension.sources[0])
    name = source.relative_to(SOURCES).as_posix()
    place = SLOWEST_MODULES.index(name) if name in SLOWEST_MODULES else len(SLOWEST_MODULES)
    return place, -source.stat().st_size


def included_headers(c_file):
    """The headers under SOURCES that a C file includes, directly or through other headers.

    Any quoted name of a header in a preprocessor line counts. So the scan also finds the header in
    `#define PK_KERNELS "simd/simd_set.h"`, which each_set.h includes through that macro.
    """
    found, unread = set(), [Path(c_file)]
    while unread:
        file = unread.pop()
        for name in QUOTED_HEADER.findall(file.read_text("utf-8")):
            # The compiler looks beside the including file first, and then in SOURCES.
            places = file.parent / name, SOURCES / name
            header = next((place for place in places if place.is_file()), None)
            if header and header not in found:
                found.add(header)
                unread.append(header)
    return sorted(header.as_posix() for header in found)


class BuildAllOrNone(build_ext):
    """Builds every module or none: the modules import one another, so a part of them is useless."""

    def build_extensions(self):
        try:
            self.try_compiler()
            self.translate_and_compile()
        except (BaseError, CCompilerError) as error:
            if REQUIRED:
                raise
            self.warn(f"pykacz goes on without its compiled backend: {error}")
            self.discard_extensions()

    def try_compiler(self):
        """Raise if the compiler or Python's headers are missing, before Cython spends any time."""
        probe = BUILD / "probe.c"
        probe.parent.mkdir(parents=True, exist_ok=True)
        probe.write_text("#include <Python.h>\n")
        self.compiler.compile([str(probe)], output_dir=self.build_temp)

    def accepts(self, flags):
        command = [*self.compiler.compiler_so, *flags, "-E", "-x", "c", os.devnull]
        return subprocess.run(command, capture_output=True).returncode == 0

    def translate_and_compile(self):
        """Translate the modules to C in turn, while the compiler works on the finished ones.

        Cython runs in this thread, and each thread of the pool only waits for a compiler. A pool of
        Python processes would run this script again in each process on macOS and Windows.
        """
        self.check_extensions_list(self.extensions)
        # Cython's syntax trees live long. By default, searching them for garbage takes a quarter of
        # its time.
        gc.set_threshold(100_000)
        is_gnu = self.compiler.compiler_type != "msvc"
        flags = GNU_FLAGS + (CLANG_FLAGS if is_gnu and self.accepts(CLANG_FLAGS) else [])
        with ThreadPoolExecutor(self.parallel or min(os.cpu_count() or 1, MOST_COMPILERS)) as pool:
            jobs = []
            for extension in sorted(self.extensions, key=compile_order):
                # Cython runs only here, so that neither metadata nor an sdist needs or holds its C.
                (in_c,) = cythonize(
                    [extension], build_dir=str(BUILD / "cython"), compiler_directives=DIRECTIVES
                )
                # Cython follows the .pxd files itself. Only the compiler reads the headers.
                extension.sources = in_c.sources
                extension.depends = included_headers(in_c.sources[0])
                if is_gnu:
                    extension.extra_compile_args = flags + in_c.extra_compile_args
                    extension.extra_link_args = GNU_FLAGS
                jobs.append(pool.submit(self.compile_and_link, extension))
        for job in jobs:
            job.result()

    def compile_and_link(self, extension):
        """Build a translated module, unless it is newer than its C file and its headers.

        The inherited `build_extension` would enter Cython again, whose state is global, while the
        main thread translates. So this calls distutils' method; setuptools provides distutils.
        """
        from distutils.command.build_ext import build_ext as plain_build_ext

        plain_build_ext.build_extension(self, extension)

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
            define_macros=MACROS,
            py_limited_api=STABLE_ABI,
        )
        for source in sorted(SOURCES.rglob("*.pyx"))
    ],
    cmdclass={"build_ext": BuildAllOrNone},
    options=OPTIONS,
)
