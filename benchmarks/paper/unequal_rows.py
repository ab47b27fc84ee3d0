"""GRMK against GRK where the rows differ in norm, which the paper's matrices hardly do."""

import os
from pathlib import Path

import numpy as np

import pykacz

from ..report import markdown_table
from .experiments import RTOL
from .verdicts import Ratio


def trefethen(n):
    """The primes on the diagonal, and 1 where the row and the column differ by a power of two."""
    numbers = np.arange(2, 12 * n)
    primes = [p for p in numbers if (p % numbers[numbers * numbers <= p]).all()][:n]
    gaps = abs(np.subtract.outer(np.arange(n), np.arange(n)))
    return np.diag(primes) + np.where((gaps > 0) & (gaps & (gaps - 1) == 0), 1.0, 0.0)


def _matrices(plan):
    m, n = 2000 // plan.shrink, 100 // plan.shrink
    for spread in (0.5, 1):
        rng = np.random.default_rng(0)
        A = rng.standard_normal((m, n)) * np.exp(spread * rng.standard_normal((m, 1)))
        yield f"gaussian {m}×{n}, rows times exp({spread}·N(0, 1))", A
    yield f"Trefethen_{300 // plan.shrink}", trefethen(300 // plan.shrink)
    if (shared := os.environ.get("PYKACZ_SHARED")) and plan.shrink == 1:
        yield "WorldCities", pykacz.io.read_matrix(Path(shared, "matrices", "WorldCities.mat"))


def table(plan):
    rows = []
    for name, A in _matrices(plan):
        ratios = []
        for stop in ("error", "residual"):
            # As a function, the matrix gets a new b for each run.
            grk, grmk = pykacz.compare(
                lambda rng, A=A: A,
                ["grk", "grmk"],
                runs=plan.seeds,
                rng=0,
                history=False,
                stop=stop,
                rtol=RTOL,
            ).values()
            if not (grk.converged.all() and grmk.converged.all()):
                raise RuntimeError(f"a run on {name} did not converge")
            ratios.append(Ratio.of(grmk.iterations / grk.iterations))
        norms = np.sqrt(np.asarray((A * A).sum(axis=1)))
        rows.append([name, f"{norms.max() / norms[norms > 0].min():.0f}", *ratios])
    header = ["matrix", "longest / shortest row", "steps to RES", "steps to RR"]
    return markdown_table(header, rows)
