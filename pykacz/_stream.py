"""`Stream`: a least-squares fit to rows that arrive over time."""

import dataclasses
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ._api import _Prepared
from ._diagnosis import check_entries, diagnose_reduced
from ._driver.loop import drive
from ._extras import NO_TIME_TO_DIAGNOSE
from ._input.arrays import as_numbers, require_finite
from ._input.containers import as_scipy_if_sparse
from ._input.labels import Labels
from ._input.loading import as_store
from ._input.matrix import check_matrix
from ._input.objective import check_objective, scalar_part
from ._input.request import Request, check_request
from ._input.scalars import integer
from ._input.settings import Settings
from ._input.sparse_formats import densified
from ._input.stores import largest_entry
from ._methods import Auto
from ._problem.deadline import Deadline, OutOfTime
from ._problem.factors.costs import FLOP_SECONDS
from ._problem.factors.reduction import Reduction, safe_column_norms
from ._problem.system import System
from ._result import ConvergenceWarning, Result
from ._support import Array
from ._support.machine import available_memory, format_bytes
from ._support.warn import warn_caller

# While rows are added, this many n × n arrays of doubles are alive at once.
_SQUARE_ARRAYS_AT_ONCE = 4
# A stream that needs at most this many bytes skips the slow query for the free memory.
_BYTES_THAT_ALWAYS_FIT = 2**25
# The rank of the triangle is judged against the rounding errors of all the rows that went into it.
# A stream of few rows still has about the errors of this many rows for each column.
_LEAST_ROWS_PER_COLUMN = 16
# The plan is told that a pass over the triangle costs this many times n³ operations, which is more
# than any factor of it costs. So the plan goes straight to a factor, and x gets all of its digits.
_CLAIMED_COST_OF_A_PASS = 10


class _State(NamedTuple):
    """All that a stream knows. It is replaced as a whole, so an error cannot leave half of it."""

    rows: int
    observations: int  # the rows whose weight is not 0
    b_shape: tuple[int, ...] | None  # of one row of b. None until there are rows.
    weighted: Reduction
    plain: Reduction | None  # without the weights, for the residual. None while there are none.
    names: tuple[Any, ...] | None = None  # of the columns, once rows have come in a data frame


class _ForFewRows(Auto):
    """With fewer rows than unknowns, the last rows of the triangle are mere rounding errors.

    `Auto` would take them for light rows that the heavy ones hide, and insist on fitting them.
    """

    def _heeds_rest(self, system: System, request: Request) -> bool:
        return False


class Stream:
    """A least-squares fit to rows that arrive over time, in memory that does not grow with them.

    Give it rows with `add`, and call `solve` whenever you want the fit to all rows so far. `merge`
    joins streams that were filled apart, for example in several processes.

    A stream keeps only the n x n triangular factor of a QR factorisation, in double precision. So
    an ill-conditioned fit has as many correct digits as if all rows were solved at once. A stream
    can be pickled, and several threads may use one.

    Parameters
    ----------
    n : int
        The number of unknowns, which is the number of columns of A.

    Examples
    --------
    >>> stream = Stream(2)
    >>> stream.add([[1, 0], [1, 1]], [1, 3])
    >>> stream.add([1, 2], 5)
    >>> stream.rows, stream.solve().x.round(6)
    (3, array([1., 2.]))
    """

    def __init__(self, n: int) -> None:
        n = integer("n", n, 1)
        needed = _SQUARE_ARRAYS_AT_ONCE * 8 * n * n
        if needed > _BYTES_THAT_ALWAYS_FIT and needed > (available := available_memory()):
            raise ValueError(
                f"n is too large: a stream of {n} unknowns needs {format_bytes(needed)}, and "
                f"{format_bytes(available)} is available"
            )
        self._state, self._lock = _State(0, 0, None, Reduction.empty(n, 1), None), threading.Lock()

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return len(self._state.weighted.R)

    @property
    def rows(self) -> int:
        """How many rows have been added."""
        return self._state.rows

    def add(self, A: Any, b: Any, row_weights: Any = None) -> None:
        """Add the equations ``A @ x = b`` to the fit. After an error the stream is unchanged.

        Parameters
        ----------
        A : array_like, sparse matrix, or h5py, Zarr or Dask array, shape (m, n)
            The new rows. A single row may have shape (n,).
        b : array_like, shape (m,) or (m, k)
            Their right-hand sides. For a single row, b may be a number or k numbers. All calls
            must have the same k.
        row_weights : array_like of shape (m,), or one number for all these rows, optional
            Multiplies each row's squared residual. A weight of 0 leaves its row out.
        """
        with np.errstate(all="ignore"):
            settings = Settings(0.0, "python", None, None)
            (m, n), is_one_row, blocks = _checked_rows(A, settings)
            if n != self.n:
                raise ValueError(f"A must have {self.n} columns, as the stream has, but it has {n}")
            labels = Labels(A, row_weights) if not is_one_row else Labels(None, None)
            labels.compare("b", b)
            b = _checked_b(b, m, is_one_row)
            if row_weights is not None and np.ndim(row_weights) == 0:
                row_weights = np.full(m, as_numbers("row_weights", row_weights))
            weights = check_objective((m, n), 0.0, row_weights, False, settings).row_weights
            with self._lock:
                state = _with_columns(self._state, b.shape[1:], "b")
                state = _with_names(state, labels.names, "A")
                if m:
                    self._state = _finite(_with_blocks(state, blocks, b.reshape(m, -1), weights))

    def merge(self, other: "Stream") -> None:
        """Add all rows of the stream `other` to this one. `other` is not changed."""
        if not isinstance(other, Stream):
            raise TypeError(f"other must be a Stream, not {type(other).__name__}")
        if other.n != self.n:
            raise ValueError(f"other has {other.n} unknowns, but this stream has {self.n}")
        if (theirs := other._state).b_shape is None:
            return
        with self._lock, np.errstate(all="ignore"):
            ours, plain = _with_columns(self._state, theirs.b_shape, "the b of other"), None
            ours = _with_names(ours, theirs.names, "other")
            if ours.plain or theirs.plain:
                plain = (ours.plain or ours.weighted).merged(theirs.plain or theirs.weighted)
            counts = ours.rows + theirs.rows, ours.observations + theirs.observations
            weighted = ours.weighted.merged(theirs.weighted)
            self._state = _finite(_State(*counts, ours.b_shape, weighted, plain, ours.names))

    def solve(
        self,
        *,
        damp: Any = 0.0,
        bounds: Any = None,
        diagnose: Any = False,
        real: bool = False,
        rtol: float = 1e-5,
        atol: float = 0.0,
        max_time: float | None = None,
        backend: str = "auto",
        max_memory: float | None = None,
    ) -> Result:
        """Return the least-squares fit to all rows so far, as a `Result`.

        The arguments mean what they do in `pykacz.solve`. More rows can be added afterwards.
        """
        began, state, n = time.perf_counter(), self._state, self.n
        R, c, leftover = state.weighted
        indices = check_entries(diagnose, n, state.names)
        # One more row, which no x can fit, gives this system the residual of all the rows.
        A, b = np.vstack([R, np.zeros(n)]), np.vstack([c, leftover])
        b = b if state.b_shape else b[:, 0]
        with np.errstate(all="ignore"):
            settings = Settings(scalar_part(damp), backend, None, max_memory)
            method = _ForFewRows if state.observations < n else Auto
            prepared = _Prepared(A, method(ill_posed=False), settings, damp, None, real)
            options = {"bounds": bounds, "rtol": rtol, "atol": atol, "max_time": max_time}
            request = check_request(A.shape, prepared.dtype, b, real, **options)
            problem = prepared.problem(request.dtype, request.is_real)
            problem.summed_rows = state.observations + _LEAST_ROWS_PER_COLUMN * n
            problem.pass_seconds += _CLAIMED_COST_OF_A_PASS * FLOP_SECONDS * n**3
            problem.matrix.can_sweep, problem.is_weighted = False, state.plain is not None
            result = drive(prepared.method, problem, request, began)
            if indices is not None:
                deadline = Deadline(began + request.max_time)
                given = {"damp": damp, "bounds": bounds, "backend": backend}
                result = _diagnosed(
                    result, state, indices, deadline, max_memory=max_memory, **given
                )
            if state.plain:
                result = dataclasses.replace(result, residual_norm=_residual(state.plain, result.x))
        return dataclasses.replace(result, elapsed=time.perf_counter() - began)

    def __repr__(self) -> str:
        return f"<Stream of {self.rows} rows in {self.n} unknowns>"

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays under fixed names, since users keep these pickles."""
        rows, observations, b_shape, weighted, plain, names = self._state
        return {
            "rows": rows,
            "observations": observations,
            "b_shape": b_shape,
            "weighted": tuple(weighted),
            "plain": plain and tuple(plain),
            "names": names,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        plain = state["plain"] and Reduction(*state["plain"])
        counts, weighted = (state["rows"], state["observations"]), Reduction(*state["weighted"])
        self._state = _State(*counts, state["b_shape"], weighted, plain, state["names"])
        self._lock = threading.Lock()


def _checked_rows(A: Any, settings: Settings) -> tuple[tuple[int, int], bool, Iterator[Any]]:
    """The shape, whether A was given as a single row, and its blocks of rows."""
    if store := as_store(A, settings):
        return store.shape, False, map(store.read, range(store.count))
    if sparse.issparse(A):
        A = densified("A", A) if A.ndim == 1 else A
    elif not sparse.issparse(A := as_scipy_if_sparse("A", A)):
        A = as_numbers("A", A)
    if isinstance(A, np.ndarray) and A.ndim in (1, 2):  # its slabs are converted as they are used
        rows = np.atleast_2d(A)
        return rows.shape, A.ndim == 1, iter([rows])
    stored = check_matrix(A, settings)
    return stored.shape, False, iter([stored.as_array()])


def _checked_b(b: Any, m: int, is_one_row: bool) -> Array:
    b = as_numbers("b", densified("b", b) if sparse.issparse(b) else b)
    if (b.ndim == 0 and m == 1) or (is_one_row and b.ndim == 1 and len(b) > 1):
        b = b[None]
    if b.ndim not in (1, 2) or len(b) != m or b.shape[1:] == (0,):
        raise ValueError(
            f"b must have shape ({m},) or ({m}, k), as A has {m} rows, but its shape is {b.shape}"
        )
    require_finite("b", b := _in_double(b))
    return b


def _in_double(array: Array) -> Array:
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)


def _with_columns(state: _State, b_shape: tuple[int, ...], name: str) -> _State:
    """The state, ready for rows of b that have this shape. One column and a vector go together."""
    (k,) = b_shape or (1,)
    if state.b_shape is None:
        return state._replace(b_shape=b_shape, weighted=Reduction.empty(len(state.weighted.R), k))
    if k != (known := len(state.weighted.leftover)):
        raise ValueError(
            f"{name} has {k} right-hand sides, but the rows that the stream holds have {known}"
        )
    return state


def _with_names(state: _State, names: tuple[Any, ...] | None, argument: str) -> _State:
    """Columns are matched by position, so frames whose columns differ would be mixed up."""
    if names is None or state.names is None:
        return state._replace(names=state.names or names)
    for place, (new, known) in enumerate(zip(names, state.names, strict=True)):
        if new != known:
            raise ValueError(
                f"column {place} of {argument} is called {new!r}, but that of the earlier rows is "
                f"called {known!r}: give all rows the same columns in the same order"
            )
    return state


def _with_blocks(state: _State, blocks: Iterator[Any], b: Array, weights: Array | None) -> _State:
    weighted, plain, top = state.weighted, state.plain, 0
    if weights is not None:
        plain = plain or weighted
    for block in blocks:
        rows = slice(top, top := top + block.shape[0])
        if block.dtype.char in "gG":
            block = _in_double(block)
        scales = None if weights is None else np.sqrt(weights[rows])
        weighted = weighted.with_rows(block, b[rows], scales)
        if not weighted.is_finite:  # NaN or infinity in A always shows here, so A is not searched
            largest_entry(block if sparse.issparse(block) else _c_ordered(block), rows.start)
        plain = plain and plain.with_rows(block, b[rows])
    observations = len(b) if weights is None else int(np.count_nonzero(weights))
    counts = state.rows + len(b), state.observations + observations
    return _State(*counts, state.b_shape, weighted, plain, state.names)


def _c_ordered(block: Array) -> Array:
    return np.ascontiguousarray(_in_double(block))


def _finite(state: _State) -> _State:
    if not (state.weighted.is_finite and (state.plain is None or state.plain.is_finite)):
        raise ValueError("A, b or row_weights is so large that the norm of a column overflows")
    return state


def _diagnosed(
    result: Result, state: _State, indices: Array, deadline: Deadline, **given: Any
) -> Result:
    R, c, _ = state.weighted
    try:
        diagnosis = diagnose_reduced(
            R,
            c if state.b_shape else c[:, 0],
            result.x,
            observations=state.observations,
            residual_norm=_residual(state.weighted, result.x),
            which=indices,
            names=state.names,
            deadline=deadline,
            **given,
        )
    except OutOfTime:
        if result.converged:  # otherwise there has been a warning already
            warn_caller(NO_TIME_TO_DIAGNOSE, ConvergenceWarning)
        return dataclasses.replace(result, message=f"{result.message} {NO_TIME_TO_DIAGNOSE}")
    return dataclasses.replace(result, diagnosis=diagnosis)


def _residual(reduction: Reduction, x: Array) -> Any:
    R, c, leftover = reduction
    norms = np.hypot(safe_column_norms(c - R @ x.reshape(len(x), -1)), leftover)
    return norms if x.ndim == 2 else norms.item()
