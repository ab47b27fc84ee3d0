"""Checks of scalar arguments. Each returns the converted value, or raises an error."""

import functools
import math
import numbers
from typing import Any

import numpy as np


def integer(name: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`, capped at 2**62. A whole float such as 1e6 counts."""
    if type(value) is not int:
        whole = isinstance(value, numbers.Integral) or (
            isinstance(value, float | np.floating) and float(value).is_integer()
        )
        if isinstance(value, bool) or not whole:
            raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return min(int(value), 2**62)


def real(name: str, value: Any, interval: str = "[0, inf)") -> float:
    """`value` as a float that lies in `interval`, which is written like "(0, 1]"."""
    if type(value) is not float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf if value > 0 else -math.inf
    low, high = _ends(interval)
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, not {number}")
    return number


@functools.cache
def _ends(interval: str) -> tuple[float, ...]:
    return tuple(map(float, interval[1:-1].split(",")))


def flag(name: str, value: Any) -> bool:
    if value is not False and not (isinstance(value, int | np.bool_) and value in (0, 1)):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, not {value!r}")
    return value


def random_generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"rng must be None, a nonnegative seed or a Generator, not {rng!r}") from error
