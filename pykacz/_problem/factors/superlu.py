"""Sparse factors by SuperLU, of the Gram matrix or of a square A, with their fill known first."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._support import Array
from ..deadline import Deadline
from ..problem import Problem
from .base import Factor, inverse_or_zero
from .costs import IMPOSSIBLE, OVERHEAD, SPARSE_PRODUCT, Cost, factor_dtype, rounding_cutoff
from .inverse_iteration import least_stretch
from .row_side import whole
from .square import SquareFactor, equilibration

# Seconds to order an entry, and for an entry and a multiplication of SuperLU's factors.
_ORDER, _ENTRY, _MULTIPLY = 2e-7, 5e-8, 3e-10
# Bytes for an entry beside its value: an index, and the room that SuperLU's arrays grow by.
_INDEX_BYTES, _GROWTH = 4, 1.5
# On unit columns, a Gram matrix gets this shift so that no pivot is zero. One whose least
# eigenvalue is below the second figure is taken for singular.
LEAST_SHIFT, _SINGULAR = 1e-14, 1e-12
# A singular one is shifted by this share of its largest diagonal entry, in the caller's units,
# which keeps rounding errors out of the null space. That would swamp much shorter columns.
_PLAIN_SHIFT, _MOST_SPREAD = 1e-9, 3e3
WITHOUT_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class _Analysis(NamedTuple):
    matrix: Any  # in CSC, scaled, and in the order of elimination
    order: Array
    scales: tuple[Array, Array]  # of the rows and of the columns
    cost: Cost


def gram_analysis_cost(problem: Problem) -> Cost:
    """Before anything is known but the lengths of the rows."""
    is_larger_side = problem.total_rows < 0.8 * problem.n
    if not problem.matrix.is_sparse or not problem.holds_all_rows or is_larger_side:
        return IMPOSSIBLE
    return problem.shared(_gram_analysis_cost)


def _gram_analysis_cost(problem: Problem) -> Cost:
    products, height = 0.0, 2**16
    for block in problem.matrix.blocks(height):
        is_dense = isinstance(block, np.ndarray)
        lengths = np.full(len(block), problem.n) if is_dense else np.diff(block.indptr)
        products += float(np.square(lengths, dtype=float).sum())
    entries, size = min(products, problem.n**2) + problem.n, factor_dtype(problem).itemsize + 8
    seconds = 10 * OVERHEAD + SPARSE_PRODUCT * products + _ORDER * entries
    return Cost(seconds, size * (5 * entries + 3 * problem.total_entries))


def lu_analysis_cost(problem: Problem) -> Cost:
    is_square = problem.total_rows == problem.n and problem.holds_all_rows
    if not (problem.matrix.is_sparse and is_square) or problem.damp:
        return IMPOSSIBLE
    entries = problem.total_entries + problem.n
    return Cost(8 * OVERHEAD + 2 * _ORDER * entries, 6 * 24 * entries)


def gram_cost(problem: Problem, deadline: Deadline) -> Cost:
    return analysis_of_gram(problem, deadline).cost


def lu_cost(problem: Problem, deadline: Deadline) -> Cost:
    return _analysis_of_square(problem, deadline).cost


def analysis_of_gram(problem: Problem, deadline: Deadline) -> _Analysis:
    def analyse() -> _Analysis:
        A = sparse.csr_array(whole(problem.matrix)).astype(factor_dtype(problem), copy=False)
        gram = sparse.csc_array(A.T.conj(copy=False) @ A)
        scales = inverse_or_zero(np.sqrt(gram.diagonal().real + problem.damp**2))
        # The diagonal becomes 1, with the damping, and also for a zero column.
        unit = _scaled(gram, scales, scales)
        unit = sparse.csc_array(unit + sparse.diags_array(1 + LEAST_SHIFT - unit.diagonal().real))
        order = _ordering(unit, "MMD_AT_PLUS_A")
        ordered = sparse.csc_array(unit[:, order][order])
        return _Analysis(ordered, order, (scales, scales), _fill_cost(problem, ordered, 1))

    seconds = gram_analysis_cost(problem).seconds
    return problem.work.once(analysis_of_gram, lambda: deadline.wait_for(analyse, 30 * seconds))


def _analysis_of_square(problem: Problem, deadline: Deadline) -> _Analysis:
    def analyse() -> _Analysis:
        A = sparse.csr_array(whole(problem.matrix)).astype(factor_dtype(problem), copy=False)
        scales = equilibration(A)
        if scales is None:
            return _Analysis(None, np.empty(0), (np.empty(0), np.empty(0)), IMPOSSIBLE)
        scaled = _scaled(A.tocsc(), *scales)
        # Only the pattern counts, and these values let the ordering's trial factor succeed.
        stand_in = abs(scaled) * (0.5 / problem.n) + sparse.eye_array(problem.n)
        order = _ordering(sparse.csc_array(stand_in), "COLAMD")
        ordered = scaled[:, order]
        # Whatever rows are taken as pivots, L and U fit into the Cholesky factor of AᴴA (George and
        # Ng), and that has the pattern of a graph that joins each row's first column to its others.
        rows = ordered.tocsr()
        rows.sort_indices()
        first = np.repeat(rows.indices[rows.indptr[:-1]], np.diff(rows.indptr))
        stars = sparse.csc_array((np.ones(len(first)), (first, rows.indices)), rows.shape)
        return _Analysis(ordered, order, scales, _fill_cost(problem, stars + stars.T, 0.4))

    seconds = lu_analysis_cost(problem).seconds
    return problem.work.once(_analysis_of_square, lambda: deadline.wait_for(analyse, 30 * seconds))


def _scaled(matrix: Any, row_scales: Array, column_scales: Array) -> Any:
    data = matrix.data * row_scales[matrix.indices]
    data *= np.repeat(column_scales, np.diff(matrix.indptr))
    return sparse.csc_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _for_superlu(matrix: Any) -> Any:
    # SciPy would sort in place, and so move the shared entries away from the wide indices.
    matrix.sum_duplicates()
    narrow = (array.astype(np.intc, copy=False) for array in (matrix.indices, matrix.indptr))
    return sparse.csc_array((matrix.data, *narrow), matrix.shape)


def _ordering(matrix: Any, kind: str) -> Array:
    """SciPy offers SuperLU's orderings only with a factor, so this makes one that drops all."""
    from scipy.sparse.linalg import spilu

    trial = spilu(_for_superlu(matrix), 1e30, 1, permc_spec=kind, **WITHOUT_PIVOTING)
    return np.argsort(trial.perm_c)


def _fill_cost(problem: Problem, pattern: Any, share: float) -> Cost:
    """Of factors that fit into the Cholesky factor of a pattern, and mostly fill `share` of it."""
    indices, indptr = (array.astype(np.intp) for array in (pattern.indices, pattern.indptr))
    counts = problem.backend.cholesky_counts(indices, indptr).astype(float)
    dtype, entries = factor_dtype(problem), 2 * float(counts.sum())
    if entries >= 2**31:
        return IMPOSSIBLE  # SuperLU counts in 32 bits
    multiply = _MULTIPLY * (3 if dtype.kind == "c" else 1) * share**2
    seconds = 2 * OVERHEAD + _ENTRY * share * entries + multiply * float(np.square(counts).sum())
    return Cost(seconds, _GROWTH * entries * (dtype.itemsize + _INDEX_BYTES))


def factorise(matrix: Any, cost: Cost, deadline: Deadline, **options: Any) -> Any:
    from scipy.sparse.linalg import splu

    try:
        return deadline.wait_for(
            lambda: splu(_for_superlu(matrix), permc_spec="NATURAL", **options), 4 * cost.seconds
        )
    except RuntimeError:  # a pivot is zero
        return None


def _solve_seconds(factors: Any) -> float:
    return 3e-5 + 1.5e-9 * factors.nnz + 2e-8 * factors.shape[0]


class SparseGram(Factor):
    """The factors of the Gram matrix of unit columns, with at most `shift` added to it."""

    name = "sparse-cholesky"

    def __init__(self, factors: Any, analysis: _Analysis, slack: float) -> None:
        self._factors, self._order, self._slack = factors, analysis.order, slack
        self._scales = analysis.scales[0][analysis.order]
        self.apply_seconds = _solve_seconds(factors)

    def solve(self, vector: Array) -> Array:
        solved = self._factors.solve(vector[self._order] * self._scales) * self._scales
        z = np.empty_like(solved)
        z[self._order] = solved
        return z

    def excess(self, gradient: Array, is_projected: bool) -> tuple[float, float]:
        unseen = gradient[self._order[self._scales == 0]]
        if (is_projected and not self.is_exact) or unseen.any():
            return math.inf, math.inf
        estimate = abs(np.einsum("i,i", gradient.conj(), self.solve(gradient))) ** 0.5
        return estimate, self._slack * estimate


def sparse_gram(problem: Problem, deadline: Deadline, may_rescale: bool = True) -> Factor | None:
    """Without `may_rescale` the result is a function of AᴴA, also if that is singular."""
    analysis = analysis_of_gram(problem, deadline)
    matrix, cost, scales = analysis.matrix, analysis.cost, analysis.scales[0][analysis.order]
    factors = factorise(matrix, cost, deadline, **WITHOUT_PIVOTING)
    # With damping, a null space shows as small eigenvalues, in which rounding errors would collect.
    least = _PLAIN_SHIFT / 10 if problem.damp else _SINGULAR
    least = max(least, 16 * rounding_cutoff(problem) ** 2)
    if factors and least_stretch(problem.n, 3 * [factors.solve]) > least:
        return SparseGram(factors, analysis, 2.0)
    longest = scales[scales > 0].min(initial=math.inf)
    is_rescaled = may_rescale and scales.max() > _MOST_SPREAD * longest
    shifts = np.full(problem.n, 10 * _SINGULAR) if is_rescaled else (scales / longest) ** 2
    shifts *= 1 if is_rescaled else max(_PLAIN_SHIFT, 100 * problem.epsilon)
    del factors
    factors = factorise(matrix + sparse.diags_array(shifts), cost, deadline, **WITHOUT_PIVOTING)
    if not factors:
        return None
    factor = SparseGram(factors, analysis, 2 + math.sqrt(shifts.max()) / rounding_cutoff(problem))
    factor.is_exact, factor.keeps_row_space = False, not is_rescaled
    return factor


def sparse_lu(problem: Problem, deadline: Deadline) -> Factor | None:
    analysis = _analysis_of_square(problem, deadline)
    factors, place = factorise(analysis.matrix, analysis.cost, deadline), np.argsort(analysis.order)
    if not factors:
        return None
    seconds = _solve_seconds(factors)
    factor = SquareFactor("sparse-lu", lambda r: factors.solve(r)[place], *analysis.scales, seconds)
    return factor if factor.is_regular(problem) else None
