"""The arguments that belong to a matrix rather than to one solve."""

from typing import Any

from scipy import sparse

from .._kernels.backends import choose_backend
from .._support.cached import cached_property
from .._support.machine import expected_memory, usable_cores
from .arrays import as_numbers, require_finite
from .scalars import integer, real
from .sparse_formats import checked_triplets

# The default `max_memory`, as a fraction of the free memory. A larger fraction allows larger
# factors, and leaves less for the caller and for other solves. No benchmark varies it.
_DEFAULT_MEMORY_FRACTION = 0.25
# Without a `max_memory` from the caller, this many bytes are allowed without asking the system.
# Asking takes as long as a small solve, which the `overhead` benchmark would show. A larger value
# risks running out of memory in a tight container.
_BYTES_ALLOWED_UNASKED = 2**25


class Settings:
    """The checked `damp`, `backend`, `workers`, `max_memory` and `M`.

    `damp` is 0 unless the caller gave one number; see `Objective` for other kinds of damping.
    `may_precondition` is True for M="auto", which lets the solver choose. `names_preconditioner` is
    True if the caller chose one: "columns", a matrix or an operator.
    """

    def __init__(
        self, damp: Any, backend: Any, workers: Any, max_memory: Any, M: Any = "auto"
    ) -> None:
        self.M = _check_preconditioner(M)
        self.may_precondition = isinstance(M, str) and M == "auto"
        self.names_preconditioner = not (M is None or self.may_precondition)
        self.damp = real("damp", damp)
        if workers is not None:
            self.workers = integer("workers", workers, 1)
        self._max_memory = (
            None if max_memory is None else real("max_memory", max_memory, "[0, inf]")
        )
        self.backend = choose_backend(backend)

    def check_columns(self, n: int) -> None:
        """Check that a matrix or an operator M fits an A with n columns."""
        if (shape := tuple(getattr(self.M, "shape", (n, n)))) != (n, n):
            raise ValueError(
                f"M must have shape ({n}, {n}), as x has {n} entries, but its shape is {shape}"
            )

    def allows(self, size: float) -> bool:
        """Whether `size` bytes are within `max_memory`."""
        return (
            self._max_memory is None and size < _BYTES_ALLOWED_UNASKED
        ) or size <= self.max_memory

    @cached_property
    def workers(self) -> int:
        """The default number of threads. A number from the caller takes its place."""
        return usable_cores()

    @cached_property
    def max_memory(self) -> float:
        """The limit in bytes. The default is found on first use, as asking the system is slow."""
        if self._max_memory is None:
            return _DEFAULT_MEMORY_FRACTION * expected_memory()
        return self._max_memory


def _check_preconditioner(M: Any) -> Any:
    if isinstance(M, str) and M not in ("auto", "columns"):
        raise ValueError(f"M must be 'auto', 'columns', None, a matrix or an operator, not {M!r}")
    if M is None or isinstance(M, str) or (hasattr(M, "matvec") and hasattr(M, "shape")):
        return M
    if sparse.issparse(M):
        return checked_triplets("M", M).tocsr()
    if callable(M):
        raise TypeError("M must have a shape: wrap the function in a SciPy LinearOperator")
    M = as_numbers("M", M)
    require_finite("M", M)
    return M
