"""The labels of pandas objects, recognised without importing pandas."""

from typing import Any

from .._support.warn import warn_caller


def _index_of(value: Any) -> Any:
    """A list has a method `index` too, so it is `iloc` that marks a pandas object."""
    return getattr(value, "index", None) if hasattr(value, "iloc") else None


class Labels:
    """The names of A's columns, and the index that other arguments' rows are expected to have."""

    def __init__(self, A: Any, row_weights: Any) -> None:
        self._name, self._index = "A", _index_of(A)
        self.names = None if self._index is None else tuple(A.columns)
        if self._index is None:
            self._name, self._index = "row_weights", _index_of(row_weights)
        else:
            self.compare("row_weights", row_weights)

    @property
    def is_empty(self) -> bool:
        return self._index is None

    def compare(self, name: str, value: Any) -> None:
        """Unequal lengths are left to the check of the shapes."""
        if self._index is None or (index := _index_of(value)) is None:
            return
        if len(index) == len(self._index) and not index.equals(self._index):
            warn_caller(
                f"The index of {name} differs from that of {self._name}, but rows are matched by "
                f"position. Align them first, as with {name}.loc[{self._name}.index], or pass "
                f"{name}.to_numpy() if the order is right.",
                UserWarning,
            )
