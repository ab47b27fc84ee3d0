"""The labels of pandas objects, recognised without importing pandas."""

from typing import Any

from .._support.warn import warn_caller


def _index_of(value: Any) -> Any:
    """The index of a pandas object, or None for any other value.

    A list has an attribute `index` too, so a pandas object is recognised by `iloc`.
    """
    return getattr(value, "index", None) if hasattr(value, "iloc") else None


class Labels:
    """The pandas labels of a problem: the `names` of A's columns, and the index of its rows.

    The index is that of A, or else that of `row_weights`. Rows are always matched by position, so
    the index serves only to warn of an argument whose rows are labelled differently.

    A pickled `Solver` holds this class, so its name and its attributes must stay as they are.
    """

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
        """Warn if `value` has a different index. A wrong length is left to the check of shapes."""
        if self._index is None or (index := _index_of(value)) is None:
            return
        if len(index) == len(self._index) and not index.equals(self._index):
            warn_caller(
                f"The index of {name} differs from that of {self._name}, but rows are matched by "
                f"position. Align them first, as with {name}.loc[{self._name}.index], or pass "
                f"{name}.to_numpy() if the order is right.",
                UserWarning,
            )
