"""The sections on ill-conditioned problems, against whichever peer is best with hindsight."""

import functools
import math
import multiprocessing
import time

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr, splu

import pykacz

from . import cases, contenders, real_problems
from .cells import duration, geometric_mean_row, times
from .measure import Contender
from .report import markdown_table

_HEADER = ["problem", "auto", "best peer", "its time", "ratio", "auto ran"]
_ACCURACY = 1e-4
# Peers first get this many seconds. While none finishes, they get this many times as long, up to a
# limit. So a peer is dropped for being slower than another peer, and never than auto.
_FIRST_PATIENCE, _GROWTH, _LAST_PATIENCE = 1.0, 4, 4.0
# SuperLU's set-up for a symmetric pattern. Without it a Gram matrix can take 20 times as long.
_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}
_MOST_DENSE_ENTRIES, _ALWAYS_TIMED = 3e7, 0.1


def _gram(A):
    return A.T @ A if A.shape[0] >= A.shape[1] else A @ A.T


def _through_gram(A, b, solve):
    return solve(A.T @ b) if A.shape[0] >= A.shape[1] else A.T @ solve(b)


def _lstsq(A, b):
    return np.linalg.lstsq(A.toarray() if sparse.issparse(A) else A, b, rcond=None)[0]


def _normal_equations(A, b):
    gram = _gram(A)
    factor = linalg.cho_factor(gram.toarray() if sparse.issparse(A) else gram, check_finite=False)
    return _through_gram(A, b, functools.partial(linalg.cho_solve, factor))


def _superlu(A, b, options):
    """On A if it is square, and otherwise on the Gram matrix, with a shift if that is singular."""
    if A.shape[0] == A.shape[1]:
        return splu(A.tocsc(), **options).solve(b)
    gram = _gram(A).tocsc()
    gram = gram + sparse.diags_array(1e-14 * gram.diagonal() + 1e-300)
    return _through_gram(A, b, splu(gram.tocsc(), **options).solve)


def _lsmr(A, b, iterations):
    return lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]


def _lsmr_on_unit_columns(A, b, iterations):
    squares = A.power(2).sum(axis=0) if sparse.issparse(A) else np.einsum("ij,ij->j", A, A)
    scales = 1 / np.sqrt(np.where(squares > 0, squares, 1))
    scaled = sparse.linalg.LinearOperator(
        A.shape, lambda v: A @ (scales * v), lambda u: scales * (u @ A), dtype=A.dtype
    )
    return scales * _lsmr(scaled, b, iterations)


def _timed(solve, *arguments):
    began = time.perf_counter()
    return solve(*arguments), time.perf_counter() - began


def _answer_within(seconds, solve, A, b):
    """x and its seconds, or None if it fails or is late. Only its process can stop a factor."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_timed, (solve, A, b)).get(seconds)
        except (multiprocessing.TimeoutError, linalg.LinAlgError, RuntimeError):
            return None


def _fewest_iterations(solve, is_right, seconds):
    """Found free of charge, to within a tenth. None if a run that long is not enough."""
    low, high = 0, 2
    while True:
        began = time.perf_counter()
        if is_right(solve(high)):
            break
        if time.perf_counter() - began > seconds:
            return None
        low, high = high, 2 * high
    while high - low > max(1, high // 10):
        middle = (low + high) // 2
        low, high = (low, middle) if is_right(solve(middle)) else (middle, high)
    return high


def _direct_peers(A):
    direct = {}
    if min(A.shape) ** 2 <= _MOST_DENSE_ENTRIES:
        direct["normal equations"] = _normal_equations
    if A.shape[0] * A.shape[1] <= _MOST_DENSE_ENTRIES:
        direct["lstsq"] = _lstsq
    if sparse.issparse(A):
        direct["SuperLU"] = functools.partial(_superlu, options=_SYMMETRIC)
        if A.shape[0] == A.shape[1]:  # either set-up may be the faster, or the only accurate one
            direct["SuperLU, default"] = functools.partial(_superlu, options={})
    return direct


def _peers_within(patience, A, b, our_x):
    """The test of an answer, the peers that pass it in time, and the seconds of the fastest."""
    direct = _direct_peers(A)
    answers = {label: _answer_within(patience, peer, A, b) for label, peer in direct.items()}
    answers = {label: answer for label, answer in answers.items() if answer is not None}
    found = [our_x, *(x for x, _ in answers.values())]
    least = np.nanmin([np.linalg.norm(b - A @ x) for x in found])
    enough = max((1 + _ACCURACY) * least, cases.RTOL * np.linalg.norm(b))

    def is_right(x):
        return np.linalg.norm(b - A @ x) <= enough

    fastest = min([math.inf, *(seconds for x, seconds in answers.values() if is_right(x))])
    peers = []
    for label, (x, seconds) in answers.items():
        # A first call in a new process is slow, so a short one is timed properly in any case.
        if is_right(x) and seconds <= max(3 * fastest, _ALWAYS_TIMED):
            peers.append(Contender(label, functools.partial(direct[label], A, b)))
    for label, peer in (("lsmr, unit columns", _lsmr_on_unit_columns), ("lsmr", _lsmr)):
        solve = functools.partial(peer, A, b)
        # These are single timings, so a peer within twice the fastest may still be the best.
        if count := _fewest_iterations(solve, is_right, min(patience, 2 * fastest)):
            peers.append(Contender(label, functools.partial(solve, count)))
            fastest = min(fastest, _timed(solve, count)[1])
    return is_right, peers, fastest


def _row(bench, name, system):
    ours, patience = contenders.ours(system), _FIRST_PATIENCE
    our_x = ours.run().x
    while True:
        is_right, peers, fastest = _peers_within(patience, system.A, system.b, our_x)
        if 2 * fastest <= patience or patience >= _LAST_PATIENCE:
            break
        patience *= _GROWTH
    own, *others = bench.compare(name, is_right, [ours, *peers])
    seconds, best = min(
        ((other.seconds, peer.name) for other, peer in zip(others, peers, strict=True)),
        default=(patience, "none within"),
    )
    ratio = seconds / own.seconds
    if not peers:  # The ratio would be only a lower bound, and would flatter the mean.
        return [name, duration(own.seconds), best, duration(seconds), "", own.answer.method], None
    cells = duration(own.seconds), best, duration(seconds), times(ratio)
    return [name, *cells, own.answer.method], ratio


def real(bench):
    """`auto` against the best of five peers on ill-conditioned and real problems"""
    chosen = real_problems.generated(bench) + ([] if bench.quick else real_problems.files(bench))
    results = [_row(bench, name, system) for name, system in cases.built(bench, chosen)]
    ratios = [ratio for _, ratio in results if ratio]
    mean = geometric_mean_row(_HEADER, ratios)
    return markdown_table(_HEADER, [*(row for row, _ in results), mean])


def nist(bench):
    """correct digits on NIST's certified regressions"""
    paths = sorted(bench.matrices.parent.glob("real/nist/*.dat")) if bench.matrices else []
    rows = []
    for path in paths:
        A, b, values = real_problems.nist(path)
        norms = np.linalg.norm(A, axis=0)
        answers = (
            pykacz.solve(A, b).x,
            pykacz.solve(A, b, rtol=1e-14).x,
            _lstsq(A / norms, b) / norms,
        )
        digits = [max(0, -np.log10(abs(x / values - 1).max() + 1e-15)) for x in answers]
        rows.append([path.stem, *(f"{each:.1f}" for each in digits)])
    header = ["data set", "auto", "auto, `rtol=1e-14`", "lstsq on unit columns"]
    return markdown_table(header, rows) if rows else None
