"""`functools.cached_property` without a lock, as it is from Python 3.12 on.

In earlier versions it holds one lock for all instances of a class. Threads would then wait for each
other's solves, and a child that is forked while the lock is held would wait for ever.
"""

import functools
from typing import Any, TypeVar

Value = TypeVar("Value")


class cached_property(functools.cached_property[Value]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
