"""Problems by name, for the command line."""

import re
from typing import Any

from ._dense import gaussian, uniform
from ._matching import mk9_b3
from ._problem import Problem
from ._rotations import sprand, sprandn
from ._tomography import tomography

NAMES_HELP = (
    "mk9-b3; gaussian, uniform, sprandn or sprand, with an optional size as in gaussian-5000x1000; "
    "tomography, with optional pixels a side and angles as in tomography-128x180"
)

# The random matrices are those of Zhang and Li's experiments.
_DENSITY = 0.2
_RECIPROCAL_CONDITION = 0.8
_DEFAULT_SIZES = {
    "gaussian": (5000, 1000),
    "uniform": (5000, 1000),
    "sprandn": (5000, 500),
    "sprand": (5000, 500),
    "tomography": (128, 180),
}


def from_name(name: str, rng: Any) -> Problem | None:
    """Return the problem that `name` stands for, or None. An impossible size is a ValueError."""
    if name in ("mk9-b3", "mk9_b3"):
        return mk9_b3(rng)
    parts = re.fullmatch(r"([a-z]+)(?:-([0-9]+)x([0-9]+))?", name)
    if parts is None or parts[1] not in _DEFAULT_SIZES:
        return None
    family = parts[1]
    first, second = (int(parts[2]), int(parts[3])) if parts[2] else _DEFAULT_SIZES[family]
    if family == "tomography":
        return tomography(first, second)
    if family in ("gaussian", "uniform"):
        return (gaussian if family == "gaussian" else uniform)(first, second, rng)
    return (sprandn if family == "sprandn" else sprand)(
        first, second, _DENSITY, _RECIPROCAL_CONDITION, rng
    )
