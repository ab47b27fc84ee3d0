"""The refusal of a problem that would not fit in memory."""

from .._support.machine import available_memory, format_bytes


def require_memory(needed: float, purpose: str) -> None:
    """Raise a ValueError if `needed` bytes are not available.

    Waiting for a MemoryError would not do: a system that overcommits grants the memory, and kills
    the process later.
    """
    available = available_memory()
    if needed > available:
        raise ValueError(
            f"{purpose} needs about {format_bytes(needed)} of memory, "
            f"and {format_bytes(available)} is available"
        )
