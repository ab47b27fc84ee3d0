"""An exception in a form that can always be sent to another rank and raised there."""

import builtins
import contextlib
import pickle
from typing import NamedTuple


class Failure(NamedTuple):
    """An exception as a pickle. Its built-in base classes and its text serve if pickling fails."""

    pickled: bytes
    builtin_bases: list[str]
    text: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        pickled, text = b"", type(error).__name__
        with contextlib.suppress(Exception):
            text += f": {error}"
        with contextlib.suppress(Exception):
            pickled = pickle.dumps(error)
        bases = [kind.__name__ for kind in type(error).__mro__ if kind.__module__ == "builtins"]
        return cls(pickled, bases, text)

    def exception(self) -> BaseException:
        """A copy of the exception. If it cannot be unpickled, its nearest built-in base class."""
        with contextlib.suppress(Exception):
            if isinstance(copy := pickle.loads(self.pickled), BaseException):
                return copy
        for name in self.builtin_bases:
            with contextlib.suppress(AttributeError, TypeError):
                return getattr(builtins, name)(self.text)
        return RuntimeError(self.text)
