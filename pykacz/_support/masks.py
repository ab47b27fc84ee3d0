"""Logic that reads the same for one right-hand side and for a block of them.

A mask is a bool for one right-hand side. For a block it is a boolean array, with an entry for each
right-hand side. `&` and `|` work on both kinds. The functions here stand in for `any`, `all`,
`and not`, `if else`, `max` and `min`. On single values they avoid the overhead of NumPy.
"""

from typing import Any

import numpy as np


def some(mask: Any) -> bool:
    return bool(mask.any() if isinstance(mask, np.ndarray) else mask)


def every(mask: Any) -> bool:
    return bool(mask.all() if isinstance(mask, np.ndarray) else mask)


def unless(mask: Any, exception: Any) -> Any:
    """`mask and not exception`. `mask & ~exception` is avoided because ~True is -2."""
    return mask > exception


def choose(mask: Any, if_true: Any, if_false: Any) -> Any:
    if isinstance(mask, np.ndarray):
        return np.where(mask, if_true, if_false)
    return if_true if mask else if_false


def larger(first: Any, second: Any) -> Any:
    is_block = isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
    return np.maximum(first, second) if is_block else max(first, second)


def smaller(first: Any, second: Any) -> Any:
    is_block = isinstance(first, np.ndarray) or isinstance(second, np.ndarray)
    return np.fmin(first, second) if is_block else min(first, second)
