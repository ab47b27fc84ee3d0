"""Build with gcc and with clang, and time every kernel of one build against the other's."""

import argparse
import ast
import contextlib
import ctypes
import functools
import itertools
import os
import re
import subprocess
import sys
import sysconfig
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse

import pykacz
from pykacz._engines.greedy import strategies

from .cells import times
from .report import machine_description, markdown_table, replace_section

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "development.md"
PRIMITIVES = Path(__file__).with_name("primitives.c")
COMPILERS, ROUNDS = ("gcc", "clang"), 5
# A kernel that clang makes this much slower has probably lost its vector code or gained a branch.
LARGEST_RATIO = 1.25
INSTRUCTIONS = ("portable", "avx2", "avx512")
DTYPES = ("float32", "float64", "complex64", "complex128")
LENGTHS = (27, 500)
# The shape, and the entries in a row if the matrix is sparse.
MATRICES = {
    "dense": (600, 200, None),
    "CSR, 40 a row": (1500, 600, 40),
    "CSR, 5 a row": (6000, 2000, 5),
}
# The method, its iterations, and its other arguments.
SOLVES = {
    "cyclic": ("cyclic", 15_000, {}),
    "cyclic, bounded": ("cyclic", 15_000, {"bounds": (-1, 1)}),
    "cyclic, 16 right-hand sides": ("cyclic", 3000, {}),
    "sirt": ("sirt", 12, {}),
    "sart": (pykacz.SART(blocks=100), 100, {}),
    "sart, 16 right-hand sides": (pykacz.SART(blocks=100), 20, {}),
    "rk": ("rk", 10_000, {}),
    "skm": (pykacz.SKM(sample_size=30), 1000, {}),
    "quantile": (pykacz.Quantile(sample_size=30), 1000, {}),
    "grk": ("grk", 500, {}),
    "grmk": ("grmk", 500, {}),
    "grmk, screened": ("grmk", 500, {}),
    "gmbk, screened": ("gmbk", 20, {}),
    "gmbk": ("gmbk", 20, {}),
    "gmbk, averaged": (pykacz.GMBK(update="average"), 40, {}),
    "cgls": ("cgls", 12, {}),
    "cgls, 16 right-hand sides": ("cgls", 4, {}),
    "auto": ("auto", 8, {}),
    "auto, bounded, 16 right-hand sides": ("auto", None, {"bounds": (-1, 1), "rtol": 1e-5}),
    "auto, bounded": ("auto", 8, {"bounds": (-1, 1)}),
}
DENSE_ONLY = ("grmk, screened", "gmbk, screened", "auto, bounded, 16 right-hand sides")


def folder_of(compiler):
    return ROOT / "build" / "compilers" / compiler


def build(compiler):
    """The package, and beside it the loop over the primitives, with the flags of setup.py."""
    folder = folder_of(compiler)
    run = functools.partial(subprocess.run, cwd=ROOT, check=True, stdout=subprocess.DEVNULL)
    run(
        [sys.executable, "setup.py", "build", "--build-lib", folder, "-t", folder / "objects"],
        env=os.environ | {"CC": compiler, "PYKACZ_REQUIRE_COMPILED": "1"},
    )
    own = re.search(r"^GNU_FLAGS = (.*)", (ROOT / "setup.py").read_text("utf-8"), re.M)[1]
    flags = [*sysconfig.get_config_var("CFLAGS").split(), *ast.literal_eval(own), "-fPIC"]
    flags += ["-shared", "-Ipykacz/_kernels/compiled"]
    run([compiler, *flags, PRIMITIVES, "-o", folder / "primitives.so"])


def primitive_cases():
    from pykacz._kernels.compiled.simd.vectors import instruction_sets

    names = re.findall(r"^    CASE\((\w+)", PRIMITIVES.read_text("utf-8"), re.M)
    for case in itertools.product(instruction_sets(), names, DTYPES, LENGTHS):
        yield "primitive", *case


def solve_cases():
    for name, matrix, dtype in itertools.product(SOLVES, MATRICES, DTYPES):
        is_complex_box = "bounds" in SOLVES[name][2] and "complex" in dtype
        if not is_complex_box and (matrix == "dense" or name not in DENSE_ONLY):
            yield "solve", name, matrix, dtype


def prepare_primitive(instructions, name, dtype, n):

    rng = np.random.default_rng(0)
    rows, weights = rng.random((9, 1032)).astype(dtype), rng.random(1000)
    keys, out, indices = np.zeros(n), np.zeros(16 * n), rng.integers(30, size=n, dtype=np.intp)
    arrays = np.array([row.ctypes.data for row in rows]), rows[8], keys, weights, indices, out
    repeat = ctypes.CDLL("./primitives.so").repeat
    choice = name.encode(), INSTRUCTIONS.index(instructions), DTYPES.index(dtype)

    def run():
        assert repeat(*choice, ctypes.c_ssize_t(n), 40_000 // n, *(a.ctypes for a in arrays))

    return run


@functools.cache
def system(matrix, dtype):
    (m, n, row_length), rng = MATRICES[matrix], np.random.default_rng(0)
    real, imaginary = rng.standard_normal((2, m, row_length or n))
    A = (real + 1j * imaginary if "complex" in dtype else real).astype(dtype)
    if row_length:
        band = n // row_length
        columns = rng.integers(band, size=A.shape) + band * np.arange(row_length)
        arrays = A.ravel(), columns.ravel(), row_length * np.arange(m + 1)
        A = sparse.csr_array(arrays, (m, n))
    return A, A @ rng.standard_normal((n, 16), np.float32)


def prepare_solve(name, matrix, dtype):
    (A, b), (method, maxiter, options) = system(matrix, dtype), SOLVES[name]
    b = b if "right-hand sides" in name else b[:, 0].copy()
    options = {"rtol": 0, "maxiter": maxiter, "rng": 0, "workers": 1} | options
    # By itself the solver would screen only matrices that take too long here.
    screened = "screened" in name
    kinds = (lambda problem: [strategies.ScreenedStrategy]) if screened else strategies.candidates

    def run():
        with mock.patch.object(strategies, "candidates", kinds):
            result = pykacz.solve(A, b, method, backend="compiled", **options)
        assert np.all(result.residual_norm < np.linalg.norm(b, axis=0)), (name, matrix, dtype)

    return run


def serve():
    """For each case that comes in, print the seconds that this folder's build takes for it."""
    assert Path(pykacz.__file__).parent.parent == Path.cwd(), pykacz.__file__
    warnings.simplefilter("ignore", pykacz.ConvergenceWarning)
    prepare = {"primitive": prepare_primitive, "solve": prepare_solve}
    prepared = functools.lru_cache(1)(lambda kind, *case: prepare[kind](*case))
    for line in sys.stdin:
        run = prepared(*ast.literal_eval(line))
        began = time.perf_counter()
        run()
        print(time.perf_counter() - began, flush=True)


def start_server(compiler):
    return subprocess.Popen(
        [sys.executable, "-m", __spec__.name, "--serve"],
        cwd=folder_of(compiler),
        env=os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ratio(servers, case, rounds):
    """The median of clang's time over gcc's, in rounds in which they take turns."""
    seconds = []
    for server in servers * rounds:
        print(case, file=server.stdin, flush=True)
        seconds.append(float(server.stdout.readline()))
    return np.median(np.divide(seconds[1::2], seconds[::2]))


def report(ratios):
    rows = []
    for label, group in itertools.groupby(ratios, _label):
        found = {case: ratios[case] for case in group}
        worst = max(found, key=found.get)
        mean = np.exp(np.log(list(found.values())).mean())
        where = ", ".join(map(str, worst[1 + (worst[0] == "primitive") :]))
        figures = len(found), times(mean), times(found[worst])
        rows.append([label, *figures, where])
    header = ["kernels", "cases", "geometric mean", "worst", "worst case"]
    versions = (
        f"{name} {subprocess.check_output([name, '-dumpversion'], text=True).strip()}"
        for name in COMPILERS
    )
    return f"{markdown_table(header, rows)}\n\n{' and '.join(versions)}. {machine_description()}"


def _label(case):
    return f"vector primitives, {case[1]}" if case[0] == "primitive" else "whole solves"


def main(arguments=None):
    """Returns 1 if a kernel is more than `LARGEST_RATIO` times slower with clang."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compilers", description=__doc__)
    parser.add_argument("--stage", choices=["build", "time"], help="by default both")
    partial = parser.add_mutually_exclusive_group()
    partial.add_argument("--write", action="store_true", help="put the table into the page")
    partial.add_argument("--only", default="", metavar="TEXT", help="cases with TEXT in the name")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if options.serve:
        return serve()
    if options.stage != "time":
        for compiler in COMPILERS:
            build(compiler)
    if options.stage == "build":
        return 0
    if hasattr(os, "sched_setaffinity"):  # cores need not be equally fast
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    cases = [case for case in (*primitive_cases(), *solve_cases()) if options.only in str(case)]
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(start_server(compiler)) for compiler in COMPILERS]
        ratios = {case: ratio(servers, case, ROUNDS) for case in cases}
        # Of so many cases, the worst are mostly those that were disturbed.
        for case in sorted(ratios, key=ratios.get)[-20:]:
            ratios[case] = ratio(servers, case, 4 * ROUNDS)
    print(text := report(ratios))
    missed = [case for case in ratios if ratios[case] > LARGEST_RATIO]
    for case in missed:
        print(f"{times(ratios[case])}:", *case, file=sys.stderr)
    if options.write:
        replace_section(PAGE, "compilers", text)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
