"""The composed methods as plain NumPy loops, from their formulas, on a dense A."""

import numpy as np

import pykacz


def soft(z, shrink):
    return z * np.maximum(abs(z) - shrink, 0) / np.maximum(abs(z), 1e-300)


def greedy_set(method, r, w):
    """The rows that reach the threshold, and the odds of each."""
    r2 = np.where(w > 0, abs(r) ** 2, 0)
    d = r2 / np.where(w > 0, w, 1)
    by_residual = isinstance(method, pykacz.GRMK | pykacz.GMBK | pykacz.Motzkin)
    keys, odds, mean = (r2, d, w @ r2 / w.sum()) if by_residual else (d, r2, r2.sum() / w.sum())
    theta = getattr(method, "theta", 1)
    threshold = theta * keys.max() + (1 - theta) * mean
    threshold = method.eta * keys.max() if isinstance(method, pykacz.GBK) else threshold
    rows = np.flatnonzero(keys >= threshold * (1 - 1e-12))
    return rows, odds[rows]


def draw(odds, rng):
    sums = np.cumsum(odds)
    return sums.searchsorted(rng.random() * sums[-1], "right")


def choose(method, r, w, k, rng):
    """The rows of step k."""
    usable = np.flatnonzero(w)
    if isinstance(method, pykacz.Cyclic):
        return usable[[k % len(usable)]]
    if isinstance(method, pykacz.RK):
        return np.array([draw(w, rng)])
    if isinstance(method, pykacz.SKM):  # with a sample of all rows
        return usable[[np.argmax(abs(r[usable]))]]
    if isinstance(method, pykacz.RBK):
        blocks = [usable[usable // method.blocks == j] for j in range(len(w) // method.blocks + 1)]
        return blocks[draw([w[block].sum() for block in blocks], rng)]
    rows, odds = greedy_set(method, r, w)
    return rows[[draw(odds, rng)]] if isinstance(method, pykacz.GRK | pykacz.GRMK) else rows


def coefficients(method, B, r):
    """The η of the plain step Bᴴη on the rows B, whose residuals are r."""
    if isinstance(method, pykacz.FDBK):
        eta = r
    elif getattr(method, "update", "project") == "average":
        eta = r / (abs(B) ** 2).sum(axis=1)
    else:
        return np.linalg.lstsq(B @ B.conj().T, r, 1e-12)[0]
    if getattr(method, "weights", None) == "uniform":
        return eta / len(r)
    return eta * np.vdot(eta, r).real / np.linalg.norm(B.conj().T @ eta) ** 2


def shares(method, g, last, gain):
    """The next move is the first of these times g, plus the second times the last move."""
    if method.momentum != "adaptive":
        return method.relaxation, method.momentum
    if not last.any():
        return 1, 0
    if np.linalg.norm(g) < 1e-8 * np.linalg.norm(last):  # in exact arithmetic, g is zero
        return 0, 0
    along = np.vdot(last, g) / np.vdot(last, last).real
    u2 = np.linalg.norm(g - along * last) ** 2
    return (gain / u2, -gain / u2 * along) if u2 > 1e-8 * np.vdot(g, g).real else (1, 0)


def run(A, b, method, steps, seed, bounds=None):
    """x, and the rows of each step."""
    rng, taken = np.random.default_rng(seed), []
    held = getattr(method, "method", method)
    is_coordinate, is_extended = (
        isinstance(method, k) for k in (pykacz.Coordinate, pykacz.Extended)
    )
    column_rng = np.random.default_rng(rng.integers(2**63)) if is_extended else None
    B = A.conj().T if is_coordinate else A
    w, column_weights = (abs(B) ** 2).sum(axis=1), (abs(A) ** 2).sum(axis=0)
    x = dual = last = np.zeros(A.shape[1], A.dtype)
    z = b if is_extended else 0
    for k in range(steps):
        if is_extended:
            column = A[:, draw(column_weights, column_rng)]
            z = z - np.vdot(column, z) / np.vdot(column, column) * column
        if isinstance(b, pykacz.Interval):
            r = np.clip(A @ x, b.lower, b.upper) - A @ x
        else:
            r = B @ (b - A @ x) if is_coordinate else b - z - A @ x
        taken.append(rows := choose(held, r, w, k, rng))
        eta = coefficients(held, B[rows], r[rows])
        step = g = B[rows].conj().T @ eta
        if is_coordinate:
            step = np.zeros_like(x)
            step[rows] = eta
        share, carry = shares(
            held, g, A @ last if is_coordinate else last, np.vdot(eta, r[rows]).real
        )
        last = share * step + carry * last
        dual, before = dual + last, x
        x = soft(dual, held.shrink) if held.shrink else dual
        if bounds:
            x = np.clip(x, *bounds)
            dual, last = (dual, last) if held.shrink else (x, x - before)
    return x, taken
