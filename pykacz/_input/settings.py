"""The arguments that belong to a matrix rather than to one solve."""

from typing import Any

from scipy import sparse

from .._kernels.backends import choose_backend
from .._support.cached import cached_property
from .._support.machine import expected_memory, usable_cores
from .arrays import as_numbers, require_finite
from .scalars import integer, real
from .sparse_formats import checked_triplets

# Other solves and the caller need memory too.
_DEFAULT_SHARE_OF_MEMORY = 0.25
_ALWAYS_AVAILABLE = 2**25


class Settings:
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
        if (shape := tuple(getattr(self.M, "shape", (n, n)))) != (n, n):
            raise ValueError(
                f"M must have shape ({n}, {n}), as x has {n} entries, but its shape is {shape}"
            )

    def allows(self, size: float) -> bool:
        """Whether that many bytes are within `max_memory`."""
        return (self._max_memory is None and size < _ALWAYS_AVAILABLE) or size <= self.max_memory

    @cached_property
    def workers(self) -> int:
        return usable_cores()

    @cached_property
    def max_memory(self) -> float:
        """Found out on first use: asking the system takes as long as a small solve."""
        if self._max_memory is None:
            return _DEFAULT_SHARE_OF_MEMORY * expected_memory()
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
