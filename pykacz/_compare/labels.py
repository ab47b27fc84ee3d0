"""A method's name in a table."""

import dataclasses
from typing import Any


def label_of(method: Any) -> str:
    """Return the method's name with the parameters that are not defaults: "grk(theta=0.9)"."""
    name, held = method._name, getattr(method, "method", method)
    settings = []
    for field in dataclasses.fields(held):
        value = getattr(held, field.name)
        if value != field.default:
            shown = getattr(value, "__name__", type(value).__name__) if callable(value) else value
            shown = f"{shown:g}" if isinstance(shown, float) else shown
            is_required = field.default is dataclasses.MISSING
            settings.append(str(shown) if is_required else f"{field.name}={shown}")
    return f"{name}({', '.join(settings)})" if settings else str(name)
