"""Results as text and as JSON."""

import contextlib
import dataclasses
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._result import Result

_NOT_SCALARS = "x", "history", "plan", "diagnosis", "robust_weights"
# Patterns for the Python arguments that messages mention, and the options to show instead.
_COMMAND_TERMS = {
    r"\b(method|backend|stop|loss)='([\w-]+)'": r"--\1 \2",
    r"\bx0=result\.x": "this x with -o and --x0",
    r"\bmax_(time|memory)\b": r"--max-\1",
    r"\brow_weights\b(?!\[)": "--row-weights",
    r"\bM='(\w+)'": r"--preconditioner \1",
    r"\bM\b(?= must| is| gave|:)": "--preconditioner",
    r"\bdiagnose=True": "--diagnose",
    r": see robust_weights": "",
    r"\breal=True": "--real",
    r"(?<=set )skip_below": "--skip-below",
    r"\bx_true(?!\|\|)": "--x-true",
    r"\b(maxiter|rtol|atol)\b": r"--\1",
}


def reworded(message: str) -> str:
    """Return a message of the solver, with the command's options for its Python arguments."""
    for argument, option in _COMMAND_TERMS.items():
        message = re.sub(argument, option, message)
    return message


@contextlib.contextmanager
def in_command_terms() -> Iterator[None]:
    """Reword any ValueError or TypeError to name the command's options."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(reworded(str(error))) from error


def scalar_fields(result: Result, error_norm: Any) -> dict[str, Any]:
    """Return the fields of a result that go into every JSON report."""
    names = (field.name for field in dataclasses.fields(result))
    fields = {name: getattr(result, name) for name in names if name not in _NOT_SCALARS}
    fields |= {"status": result.status.value, "residual_norm": _json_norm(result.residual_norm)}
    return fields if error_norm is None else fields | {"error_norm": _json_norm(error_norm)}


def _json_norm(norm: Any) -> Any:
    if np.ndim(norm):
        return list(map(_json_norm, norm))
    return float(norm) if math.isfinite(norm) else None  # JSON has no infinity


def as_json(content: Any) -> str:
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def as_lines(facts: Mapping[str, Any]) -> str:
    width = max(map(len, facts)) + 2
    return "".join(f"{label + ':':<{width}}{fact}\n" for label, fact in facts.items())


def as_table(rows: Sequence[Mapping[str, str]], flush_left: Sequence[str]) -> str:
    widths = {title: max(len(title), *(len(row[title]) for row in rows)) for title in rows[0]}

    def line(row: Mapping[str, str]) -> str:
        cells = (
            (str.ljust if title in flush_left else str.rjust)(row[title], width)
            for title, width in widths.items()
        )
        return "  ".join(cells).rstrip() + "\n"

    return "".join(map(line, [{title: title for title in widths}, *rows]))


def brief(numbers: Any, digits: int) -> str:
    """Return a number or a vector as one line of text. A long vector shows only its ends."""
    if not np.ndim(numbers):
        return f"{numbers:.{digits}g}"
    shown = numbers if len(numbers) <= 6 else [*numbers[:3], None, *numbers[-2:]]
    return f"[{', '.join('...' if value is None else brief(value, digits) for value in shown)}]"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.2f} s"
