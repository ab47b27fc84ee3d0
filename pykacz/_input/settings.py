"""The arguments that belong to a matrix rather than to one solve."""

from typing import Any

from .._kernels.backends import choose_backend
from .._support.cached import cached_property
from .._support.machine import expected_memory, usable_cores
from .scalars import integer, real

# Other solves and the caller need memory too.
_DEFAULT_SHARE_OF_MEMORY = 0.25
_ALWAYS_AVAILABLE = 2**22


class Settings:
    def __init__(
        self, damp: Any, backend: Any, workers: Any, max_memory: Any, M: Any = "auto"
    ) -> None:
        self.M = M
        self.damp = real("damp", damp)
        self.workers = usable_cores() if workers is None else integer("workers", workers, 1)
        self._max_memory = (
            None if max_memory is None else real("max_memory", max_memory, "[0, inf]")
        )
        self.backend = choose_backend(backend)

    def allows(self, size: float) -> bool:
        """Whether that many bytes are within `max_memory`."""
        return (self._max_memory is None and size < _ALWAYS_AVAILABLE) or size <= self.max_memory

    @cached_property
    def max_memory(self) -> float:
        """Found out on first use: asking the system takes as long as a small solve."""
        if self._max_memory is None:
            return _DEFAULT_SHARE_OF_MEMORY * expected_memory()
        return self._max_memory
