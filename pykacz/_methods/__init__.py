"""The methods: frozen parameters, checked when they are made."""

from typing import Any

from .base import Method as Method
from .base import _Values
from .fitting import Coordinate, Extended, Wrapper
from .greedy import FDBK, GBK, GDBK, GMBK, GRK, GRMK, CustomRule, MaxDistance, Motzkin
from .least_squares import CGLS, Auto
from .random_blocks import RBK
from .simultaneous import SART, SIRT
from .sweeps import RK, SKM, Cyclic, Quantile

METHODS: dict[str, type[Method]] = {
    kind._name: kind
    for kind in (
        *(Auto, GRMK, GRK, GMBK, GDBK, GBK, Motzkin, MaxDistance),
        *(Cyclic, RK, SKM, Quantile, SIRT, SART, CGLS, FDBK, RBK),
    )
}
WRAPPERS = (Extended, Coordinate)
# The names in the literature of some wrapped methods, as in "rek" for "extended-rk".
SHORT_NAMES = {
    name: f"{kind._prefix}-{held}" for kind in WRAPPERS for held, name in kind._known_as.items()
}
NAMES = (*METHODS, *SHORT_NAMES)
_KINDS = (*METHODS.values(), *WRAPPERS, CustomRule)

# Pickles name this module, so that they outlive any move of the classes within it.
for _kind in (*_KINDS, _Values):
    _kind.__module__ = __name__


def check_method(method: Any) -> Method:
    """The method that a name, an instance or a class stands for."""
    if isinstance(method, str):
        name = method.lower().replace("_", "-")
        if name in METHODS:
            return METHODS[name]()
        prefix, _, held = SHORT_NAMES.get(name, name).partition("-")
        for wrapper in WRAPPERS:
            if prefix == wrapper._prefix and held in METHODS:
                return wrapper(held)
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(NAMES)}")
    if isinstance(method, type) and method in (*METHODS.values(), *WRAPPERS):
        return check_method(method())
    if not (isinstance(method, Method) and isinstance(method, _KINDS)):
        raise TypeError(f"method must be a name or an object such as GRMK(), not {method!r}")
    return method


Wrapper._check_method = check_method
