"""Checks and calls the caller's operator, such as a SciPy LinearOperator."""

from typing import Any

import numpy as np

from .._support import Array
from .arrays import working_dtype
from .scalars import integer

_NO_ADJOINT = (
    "{0} has no adjoint: least squares needs {0}.rmatvec(y), the product with the conjugate "
    "transpose"
)


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec")


class Operator:
    """The caller's object `source`, which has `shape`, `matvec` and `rmatvec`.

    `name` is what error messages call the operator, such as "A" or "damp".
    """

    def __init__(self, name: str, source: Any) -> None:
        self.name, self.source, self._calls = name, source, ["matvec", "rmatvec"]
        shape = getattr(source, "shape", None)
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise ValueError(f"{name}.shape must be (rows, columns), but it is {shape!r}")
        self.shape = integer(f"{name}.shape", shape[0], 0), integer(f"{name}.shape", shape[1], 0)
        if not callable(getattr(source, "rmatvec", None)):
            raise TypeError(_NO_ADJOINT.format(name))
        dtype = getattr(source, "dtype", None)
        if dtype is None:
            dtype = self.first_product(np.ones(self.shape[1]), is_adjoint=False).dtype
        self.dtype = working_dtype(np.dtype(dtype))

    def product(self, vector: Array, is_adjoint: bool) -> Array:
        """matvec(vector), or rmatvec(vector), as a vector whose length has been checked.

        The result may be the operator's own memory, and it may have any floating-point type.
        """
        result = np.asarray(getattr(self.source, self._calls[is_adjoint])(vector))
        length = self.shape[is_adjoint]
        if result.size != length:
            raise ValueError(
                f"{self.call(is_adjoint)} returned shape {result.shape}, but {self.name}.shape is "
                f"{self.shape}, so it must return {length} numbers"
            )
        return result.reshape(length)

    def first_product(self, vector: Array, is_adjoint: bool) -> Array:
        """As `product`, but it explains the errors of a faulty operator. Use it for first calls."""
        try:
            result = self.product(vector, is_adjoint)
        except AttributeError as error:
            # From SciPy 1.18 on, matvec and rmatvec fail on a LinearOperator that skips its
            # initialiser, as ASTRA's OpTomo does. Its own _matvec and _rmatvec still work, so
            # switch to those.
            if error.name != "_xp" or self._calls[is_adjoint].startswith("_"):
                raise
            self._calls[is_adjoint] = "_" + self._calls[is_adjoint]
            return self.first_product(vector, is_adjoint)
        except NotImplementedError as error:
            if not is_adjoint:
                raise
            raise TypeError(_NO_ADJOINT.format(self.name)) from error
        except ValueError as error:
            if str(error).startswith(self.call(is_adjoint)):
                raise
            raise ValueError(
                f"{self.call(is_adjoint)} must take {len(vector)} numbers and return "
                f"{self.shape[is_adjoint]}, as {self.name}.shape is {self.shape}, but it failed: "
                f"{error}"
            ) from error
        if result.dtype.kind not in "biufc":
            raise TypeError(f"{self.call(is_adjoint)} must return numbers, not {result.dtype}")
        return result

    def call(self, is_adjoint: bool) -> str:
        """The name of a product for messages, such as "A.rmatvec"."""
        return f"{self.name}.{'rmatvec' if is_adjoint else 'matvec'}"
