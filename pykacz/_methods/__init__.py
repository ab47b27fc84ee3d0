"""The methods: frozen parameters, checked when they are made."""

from typing import Any

from .base import Method as Method
from .base import _Values
from .greedy import GBK, GDBK, GMBK, GRK, GRMK, CustomRule, MaxDistance, Motzkin
from .least_squares import CGLS, Auto
from .simultaneous import SART, SIRT
from .sweeps import RK, SKM, Cyclic, Quantile

METHODS: dict[str, type[Method]] = {
    kind._name: kind
    for kind in (
        *(Auto, GRMK, GRK, GMBK, GDBK, GBK, Motzkin, MaxDistance),
        *(Cyclic, RK, SKM, Quantile, SIRT, SART, CGLS),
    )
}

# Pickles name this module, so that they outlive any move of the classes within it.
for _kind in (*METHODS.values(), CustomRule, _Values):
    _kind.__module__ = __name__


def check_method(method: Any) -> Method:
    """The method that a name, an instance or a class stands for."""
    if isinstance(method, str):
        kind = METHODS.get(method.lower().replace("_", "-"))
        if kind is None:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
        return kind()
    if isinstance(method, type) and method in METHODS.values():
        return check_method(method())
    if not (isinstance(method, Method) and isinstance(method, (*METHODS.values(), CustomRule))):
        raise TypeError(f"method must be a name or an object such as GRMK(), not {method!r}")
    return method
