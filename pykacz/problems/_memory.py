"""The refusal of a problem that would not fit in memory."""

from .._support.machine import available_memory, format_bytes


def require_memory(needed: float, purpose: str) -> None:
    """Refuse now: a system that overcommits would grant the memory and kill the process later."""
    available = available_memory()
    if needed > available:
        raise ValueError(
            f"{purpose} needs about {format_bytes(needed)} of memory, "
            f"and {format_bytes(available)} is available"
        )
