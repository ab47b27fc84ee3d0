"""`functools.cached_property` as it is from Python 3.12 on.

Before that it holds one lock for all instances, so threads wait for each other's solves, and a
child that is forked meanwhile waits for ever.
"""

import functools
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
