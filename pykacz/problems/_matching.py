"""The matrix mk9-b3, and other boundary maps of the matching complex of a complete graph.

A matching is a set of edges of which no two share a vertex.
"""

import functools
import itertools
from typing import Any

from scipy import sparse

from .._input.scalars import random_generator
from ._problem import Problem, canonical_csr
from ._row_space import project_sparse


def mk9_b3(rng: Any = None) -> Problem:
    """The 945 x 1260 matrix mk9-b3, constructed from its definition.

    It is a boundary map of the matching complex of the complete graph on 9 vertices. Rows are
    the sets of 4 disjoint edges and columns the sets of 3; a row has an entry for each edge that
    can be dropped from it, alternately -1 and 1. The rank is 875, and the nonzero squared
    singular values are 1, 3, 4, 6, 8 and 9.

    Parameters
    ----------
    rng : optional
        Whatever `numpy.random.default_rng` takes. It decides b; A is always the same.

    Returns
    -------
    Problem
        With ``b = A @ x`` for a standard normal x.

    Notes
    -----
    One level down, the construction gives mk9-b2 of the SuiteSparse Matrix Collection entry for
    entry. It has not been compared with the collection's file of mk9-b3.

    Examples
    --------
    >>> mk9_b3()
    <Problem mk9-b3: 945 x 1260, sparse with 3780 entries>
    """
    generator = random_generator(rng)
    A = boundary_map(vertices=9, dimension=3)
    x = generator.standard_normal(A.shape[1])
    return Problem("mk9-b3", A, x, functools.partial(project_sparse, A))


def boundary_map(vertices: int, dimension: int) -> sparse.csr_array:
    """Return the map from the matchings of ``dimension + 1`` edges to those of one fewer."""
    largest = _largest_matchings(vertices)
    simplices = _faces(largest, dimension + 1)
    # SuiteSparse has the rows in ascending order, and the columns in descending order.
    column_of = {face: column for column, face in enumerate(_faces(largest, dimension)[::-1])}
    entries = [
        (row, column_of[simplex[:dropped] + simplex[dropped + 1 :]], -((-1.0) ** dropped))
        for row, simplex in enumerate(simplices)
        for dropped in range(dimension + 1)
    ]
    rows, columns, signs = zip(*entries, strict=True)
    shape = len(simplices), len(column_of)
    return canonical_csr(sparse.coo_array((signs, (rows, columns)), shape=shape))


def _largest_matchings(vertices: int) -> list[list[int]]:
    """Return the matchings that have the most edges, as lists of edge numbers.

    Edges are numbered in the order of their first appearance, as in SuiteSparse's matrices.
    """
    edges = list(itertools.combinations(range(vertices), 2))
    matchings = [[edge] for edge in edges]
    for _ in range(vertices // 2 - 1):
        matchings = [
            [*matching, edge]
            for matching in matchings
            for edge in edges
            if edge > matching[-1] and set(edge).isdisjoint(itertools.chain(*matching))
        ]
    number = {edge: i for i, edge in enumerate(dict.fromkeys(itertools.chain(*matchings)))}
    return [sorted(number[edge] for edge in matching) for matching in matchings]


def _faces(matchings: list[list[int]], edges: int) -> list[tuple[int, ...]]:
    """Return all distinct subsets of `edges` edges of the matchings, sorted."""
    faces = {face for matching in matchings for face in itertools.combinations(matching, edges)}
    return sorted(faces)
