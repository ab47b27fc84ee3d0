"""The published algorithms in plain NumPy and double precision, sharing no code with the package.

With r = b − Ax, wᵢ = ‖aᵢ‖² and dᵢ = |rᵢ|²/wᵢ, over the nonzero rows.
"""

import itertools

import numpy as np
from scipy import sparse
from systems import dense, distance, double, is_single

import pykacz
from pykacz import GBK, GDBK, GMBK, GRK, GRMK, RK, Cyclic, MaxDistance, Motzkin


def row_weights(A):
    return (abs(A) ** 2).sum(axis=1)


def greedy_set(method, r, w):
    """The rows that the rule admits, ascending, and the odds of drawing each."""
    rows = np.flatnonzero(w)
    r2, w = abs(r[rows]) ** 2, w[rows]
    d = r2 / w
    match method:
        case GMBK(xi=xi) if xi is not None:
            inside, odds = r2 >= xi * r2.max(), d
        case GRMK(theta=theta) | GMBK(theta=theta):
            inside, odds = r2 >= theta * r2.max() + (1 - theta) * (w @ r2) / w.sum(), d
        case GRK(theta=theta) | GDBK(theta=theta):
            inside, odds = d >= theta * d.max() + (1 - theta) * r2.sum() / w.sum(), r2
        case GBK(eta=eta):
            inside, odds = d >= eta * d.max(), r2
        case Motzkin():
            inside, odds = r2 == r2.max(), d
        case MaxDistance():
            inside, odds = d == d.max(), d
    return rows[inside], odds[inside]


def largest_residual(r, weights, rng):
    """A custom rule that a pickle can name."""
    return np.argmax(abs(r))


def draw(odds, rng):
    cumulative = np.cumsum(odds)
    return np.flatnonzero(cumulative > rng.random() * cumulative[-1])[0]


def row_chooser(method, w, rng):
    """A function from r to the row, or the array of rows, of the next step."""
    if isinstance(method, Cyclic):
        order = range(len(w)) if method.order is None else method.order
        turns = itertools.cycle([i for i in order if w[i]])
        return lambda r: next(turns)
    if isinstance(method, RK):
        return lambda r: draw(w if method.p is None else np.array(method.p) * (w > 0), rng)

    def choose(r):
        rows, odds = greedy_set(method, r, w)
        if isinstance(method, GRK | GRMK):
            return rows[draw(odds, rng)]
        return rows[np.argmax(odds)] if isinstance(method, Motzkin | MaxDistance) else rows

    return choose


def step(method, A, r, w, rows):
    """The change in x."""
    rows = np.atleast_1d(rows)
    block, r, w = dense(A[rows]), r[rows], w[rows]
    if not isinstance(method, GMBK | GDBK | GBK):
        return getattr(method, "relaxation", 1) * r[0] / w[0] * block[0].conj()
    if method.update == "project":
        change, used = np.zeros(A.shape[1], A.dtype), block.any(axis=0)
        change[used] = np.linalg.lstsq(block[:, used], r, 1e-13)[0]
        return change
    projections = (r / w)[:, None] * block.conj()
    if method.weights == "uniform":
        return projections.mean(axis=0)
    if method.weights is not None:
        return np.array(method.weights)[rows] @ projections
    # The nearest point to x* on the line: ⟨x* − x, total⟩ is Σ dᵢ.
    total = projections.sum(axis=0)
    return (abs(r) ** 2 / w).sum() / np.linalg.norm(total) ** 2 * total


def walk(method, A, b, steps, *, rng=None, x0=None, rows=None, bounds=None):
    """The rows of each step, unless they are given, and the iterates, starting with x0."""
    A, b = double(sparse.csr_array(A) if sparse.issparse(A) else A), double(b)
    w = row_weights(A)
    choose = row_chooser(method, w, np.random.default_rng(rng)) if rows is None else None
    x = np.zeros(A.shape[1], A.dtype) if x0 is None else double(x0)
    taken, iterates = [], [x]
    for k in range(steps):
        r = b - A @ x
        taken.append(choose(r) if rows is None else rows[k])
        x = x + step(method, A, r, w, taken[-1])
        x = x if bounds is None else np.clip(x, *bounds)
        iterates.append(x)
    return taken, np.array(iterates)


def cgls(A, b, steps, damp=0.0):
    """The textbook iteration of Hestenes and Stiefel, with two products a step."""
    A, r = double(A), double(b)
    x = np.zeros(A.shape[1], A.dtype)
    p = s = A.conj().T @ r
    for _ in range(steps):
        q, previous = A @ p, np.vdot(s, s).real
        alpha = previous / (np.vdot(q, q).real + damp**2 * np.vdot(p, p).real)
        x, r = x + alpha * p, r - alpha * q
        s = A.conj().T @ r - damp**2 * x
        p = s + np.vdot(s, s).real / previous * p
    return x


def damped_solution(A, b, damp):
    A, b, n = double(dense(A)), double(b), A.shape[1]
    return np.linalg.lstsq(np.vstack([A, damp * np.eye(n)]), np.append(b, np.zeros(n)), None)[0]


def as_lists(rows):
    return [np.asarray(used).tolist() for used in rows]


def assert_replays(method, A, b, steps, *, rng=1, x0=None, **options):
    """The package takes the reference's rows, and passes through its residuals to its x."""
    result = pykacz.solve(
        A, b, method, rtol=0, maxiter=steps, rng=rng, x0=x0, history=True, **options
    )
    rows, iterates = walk(method, A, b, steps, rng=rng, x0=x0)
    assert as_lists(result.history.rows) == as_lists(rows)
    accuracy = 1e-4 if is_single(b.dtype) else 1e-11
    assert result.x.dtype == b.dtype
    assert distance(result.x, iterates[-1]) < accuracy
    residuals = np.linalg.norm(b[:, None] - double(A) @ iterates.T, axis=0)
    np.testing.assert_allclose(
        result.history.residual_norm,
        residuals[result.history.iteration],
        rtol=accuracy,
        atol=accuracy * residuals[0] / 10,
    )
    return result
