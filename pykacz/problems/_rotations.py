"""Sparse matrices with a given condition number, made by rotating a diagonal matrix."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._input.scalars import integer, random_generator, real
from ._memory import require_memory
from ._problem import Floats, Problem, canonical_csr

# Changing these constants changes the matrix that a seed gives. tests/problems/test_problems.py
# covers the density that results.
#
# Rotating stops at this fraction of the wanted entries. A fraction nearer to 1 is slow, because the
# last few entries of a nearly full matrix take as many rotations as all the others.
_ENOUGH_OF_THE_ENTRIES = 0.995
# Rotations are applied in batches of at most the shorter side of A over the first divisor, or the
# longer side over the second if that is more. Batches this small fill A much as single rotations
# would. Larger divisors take more sparse products.
_SHORT_SIDE_DIVISOR = 16
_LONG_SIDE_DIVISOR = 64


def sprandn(m: int, n: int, density: float, rc: float, rng: Any = None) -> Problem:
    """A sparse system of given density and condition number, after MATLAB's ``sprandn``.

    Random plane rotations are applied to the rows and the columns of a diagonal matrix until
    it is dense enough. The singular values fall geometrically from 1 to `rc`. The cosine and
    sine of each rotation are two standard normal numbers, scaled to unit length.

    Parameters
    ----------
    m, n : int
        Rows and columns.
    density : float
        The approximate fraction of nonzero entries, in (0, 1]. There are at least ``min(m, n)``.
    rc : float
        The smallest singular value, in (0, 1]; the largest is 1. A single row or column has
        only the largest.
    rng : optional
        Whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Problem
        With ``b = A @ x`` for a standard normal x.

    See Also
    --------
    sprand : The same with rotations made from uniform numbers.

    Notes
    -----
    MATLAB's description leaves the inner singular values open. The entries are neither MATLAB's
    nor normally distributed. Rows and columns that no rotation has filled stay zero: about three
    quarters of the rows of ``sprandn(5000, 500, 0.2, 0.8)``.
    """
    return _rotated_problem("sprandn", m, n, density, rc, rng, np.random.Generator.standard_normal)


def sprand(m: int, n: int, density: float, rc: float, rng: Any = None) -> Problem:
    """A sparse system of given density and condition number, after MATLAB's ``sprand``.

    It differs from `sprandn` only in its rotations, whose cosine and sine are two numbers uniform
    in [0, 1), scaled to unit length. The entries still have both signs.

    Parameters
    ----------
    m, n : int
        Rows and columns.
    density : float
        The approximate fraction of nonzero entries, in (0, 1]. There are at least ``min(m, n)``.
    rc : float
        The smallest singular value, in (0, 1]; the largest is 1. A single row or column has
        only the largest.
    rng : optional
        Whatever `numpy.random.default_rng` takes.

    Returns
    -------
    Problem
        With ``b = A @ x`` for a standard normal x.
    """
    return _rotated_problem("sprand", m, n, density, rc, rng, np.random.Generator.random)


class _Rotations(NamedTuple):
    """Rotations in disjoint coordinate planes, which one sparse product applies together."""

    size: int
    planes: NDArray[np.int64]
    angles: Floats

    @classmethod
    def random(
        cls, size: int, count: int, generator: np.random.Generator, draw: Callable[..., Floats]
    ) -> "_Rotations":
        count = min(count, size // 2)
        planes = generator.choice(size, (2, count), replace=False)
        return cls(size, planes, np.arctan2(draw(generator, count), draw(generator, count)))

    def matrix(self) -> sparse.csr_array:
        first, second = self.planes
        everywhere = np.arange(self.size)
        cosines, sines = np.ones(self.size), np.sin(self.angles)
        cosines[self.planes] = np.cos(self.angles)
        values = np.concatenate([cosines, sines, -sines])
        rows = np.concatenate([everywhere, first, second])
        columns = np.concatenate([everywhere, second, first])
        return canonical_csr(sparse.coo_array((values, (rows, columns))))


def _rotated_problem(
    name: str, m: int, n: int, density: float, rc: float, rng: Any, draw: Callable[..., Floats]
) -> Problem:
    m, n = integer("m", m, 1), integer("n", n, 1)
    density, rc = real("density", density, "(0, 1]"), real("rc", rc, "(0, 1]")
    generator = random_generator(rng)
    entries = density * m * n
    require_memory(
        48 * entries + 200 * (m + n), f"a sparse problem with m={m}, n={n} and density={density}"
    )
    rank = min(m, n)
    singular_values = rc ** np.linspace(0, 1, rank)
    diagonal = sparse.coo_array((singular_values, (np.arange(rank),) * 2), shape=(m, n))
    draw_rotations = functools.partial(_Rotations.random, generator=generator, draw=draw)
    A, column_rotations = _fill_by_rotating(canonical_csr(diagonal), entries, draw_rotations)
    project = np.copy if rank == n else functools.partial(_project, column_rotations, rank)
    return Problem(name, canonical_csr(A), generator.standard_normal(n), project)


def _fill_by_rotating(
    A: sparse.csr_array, entries: float, draw_rotations: Callable[[int, int], _Rotations]
) -> tuple[sparse.csr_array, list[_Rotations]]:
    """Rotate rows and columns in turn until A has about `entries` nonzeros.

    Return the new A, and the rotations that were applied to its columns.
    """
    m, n = A.shape
    largest_batch = max(1, min(m, n) // _SHORT_SIDE_DIVISOR, max(m, n) // _LONG_SIDE_DIVISOR)
    column_rotations = []
    batch = 1
    while A.nnz < _ENOUGH_OF_THE_ENTRIES * entries:
        before = A.nnz
        column_rotations.append(draw_rotations(n, batch))
        A = draw_rotations(m, batch).matrix() @ A @ column_rotations[-1].matrix()
        still_needed = math.ceil(batch * (entries - A.nnz) / max(1, A.nnz - before))
        batch = min(still_needed, 2 * batch, largest_batch)
    return A, column_rotations


def _project(column_rotations: list[_Rotations], rank: int, x: Floats) -> Floats:
    """Project x onto the row space of the rotated matrix.

    Before the rotations, the row space is spanned by the first `rank` axes. So x is rotated back,
    cut to those axes, and rotated again. No system is solved, so the accuracy does not depend on
    the condition number.
    """
    x = x.copy()
    for rotations in reversed(column_rotations):
        x = rotations.matrix() @ x
    x[rank:] = 0
    for rotations in column_rotations:
        x = rotations.matrix().T @ x
    return x
