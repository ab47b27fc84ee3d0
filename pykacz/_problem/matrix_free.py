"""A matrix that is known by its products, and what a few of them tell about it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._input.operators import Operator
from .._kernels.interface import Backend
from .._support import Array
from .._support.scaling import exponent_of, largest_part, limits, parts, safe_exponent, shifted
from .deadline import Deadline
from .linear_map import GivenMatrix, Listing

_SECONDS_PER_CALL, _SECONDS_PER_ROW_OR_COLUMN = 2e-5, 1e-8
# The price of each of n products, in passes. It keeps them for runs that are forecast to take over
# 2n iterations, as only an ill-conditioned one does, so that others cost two products an iteration.
_LISTING_PASSES, _LEAST_LISTING_SECONDS = 8, 1e-3
_PROBES_OF_COLUMNS = 6
# The estimate of a squared column norm is within these multiples of it 999 times in 1000.
_LEAST_ESTIMATE, _MOST_ESTIMATE = 0.05, 4.0
# The error of an adjoint, as a share of the Frobenius norm, that rounding may explain.
_MOST_MISMATCH, _MOST_MISMATCH_IF_SINGLE, _MISMATCH_OF_DOUBLE = 1e-4, 1e-3, 1e-12
# Up to this share the adjoint is inexact, and beyond it wrong. Two different projectors for one
# scan differ by up to 0.4. A missing factor of 2 makes 1, and a reversed axis about 1.4.
_MOST_MISMATCH_IF_INEXACT = 0.6
# This many vectors on each side make 64 pairs, which show the share to about a tenth of itself.
_PROBES_OF_MISMATCH = 8
_SINGLE_EPSILON = limits(np.dtype(np.float32)).epsilon


class MatrixFree(GivenMatrix):
    """The caller's operator is 2**`exponent` times this.

    With `real_x` it need only be linear over the reals, as an FFT of real data is.
    """

    is_stored = False
    inexact_adjoint = ""  # says how far rmatvec is from the adjoint, if rounding is not the cause

    def __init__(self, operator: Operator, dtype: np.dtype, real_x: bool, backend: Backend) -> None:
        self._operator, self._backend, self.dtype = operator, backend, dtype
        self.m, self.n = m, n = operator.shape
        self.entries = m * n
        self.pass_seconds = _SECONDS_PER_CALL + _SECONDS_PER_ROW_OR_COLUMN * (m + n)
        seconds = _LEAST_LISTING_SECONDS + _LISTING_PASSES * n * self.pass_seconds
        self.listing = Listing(seconds, m * n * dtype.itemsize)
        self._splits = dtype.kind == "c" and operator.dtype.kind != "c"
        self._overwrites, self.exponent = False, 0
        self._listed: Array | None = None
        with np.errstate(all="ignore"):
            self._probe(real_x)

    def _probe(self, real_x: bool) -> None:
        """Find the size and the precision, and check that ⟨v, Au⟩ = ⟨Aᴴv, u⟩."""
        rng, inner, norm2 = np.random.default_rng(0), self._backend.inner, self._backend.norm2
        own = np.finfo(self.dtype).dtype if self._splits else self.dtype
        u = _noise(rng, self.n, np.finfo(own).dtype).astype(own, copy=False)
        image = self._first_product(u, False)
        size = exponent_of(largest_part(image))
        self.exponent = size if abs(size) > safe_exponent(self.dtype) - 8 else 0
        image, mismatch = shifted(image, -self.exponent), 0.0
        self._backs: list[Array] = []
        # A wrong adjoint may come close by chance, but hardly to within rounding.
        while not self._backs or (len(self._backs) == 1 and mismatch > 10 * self._precision):
            v = _noise(rng, self.m, own)
            back = shifted(self._first_product(v, True), -self.exponent)
            gap = abs(inner(v, image) - inner(back, u))
            if own.kind == "c" and not real_x:
                gap += abs(inner(v, 1j * image) - inner(back, 1j * u))
            # Both norms are about the Frobenius norm.
            mismatch = max(gap / (math.sqrt(max(norm2(image), norm2(back))) or 1), mismatch)
            self._backs.append(back)
        self._judge_adjoint(mismatch, own, real_x)
        # The mean squared row norm, estimated so that it is never above the squared 2-norm.
        self.sample = [norm2(back) / (norm2(v) or 1)]

    @property
    def _precision(self) -> float:
        return max(self.epsilon, limits(self.dtype).epsilon)

    def _first_product(self, vector: Array, is_adjoint: bool) -> Array:
        operator, given = self._operator, vector.copy()
        result = operator.first_product(given, is_adjoint)
        if result.dtype.kind == "c" and vector.dtype.kind != "c":
            raise TypeError(
                f"{operator.call(is_adjoint)} returned complex numbers, but {operator.name}.dtype "
                "is real: give the operator a complex dtype"
            )
        if result.dtype.char in "efF":
            self.epsilon = _SINGLE_EPSILON
        result = np.array(result, vector.dtype)
        if not math.isfinite(largest_part(result)):
            raise self._not_finite(is_adjoint)
        self._overwrites |= not np.array_equal(given, vector)
        return result

    def _judge_adjoint(self, mismatch: float, dtype: np.dtype, real_x: bool) -> None:
        name, is_single = self._operator.name, self._precision >= _SINGLE_EPSILON
        if mismatch <= (_MOST_MISMATCH_IF_SINGLE if is_single else _MOST_MISMATCH):
            if mismatch > _MISMATCH_OF_DOUBLE:  # it works in a lower precision than it shows
                self.epsilon = max(self.epsilon, min(30 * mismatch, _SINGLE_EPSILON))
            return
        mismatch = self._measured_mismatch(dtype, real_x)
        hint = " Look for a missing conjugate, or pass real=True if it takes only a real x."
        finding = (
            f"{name}.rmatvec is not the adjoint of {name}.matvec: for random u and v, "
            f"vdot(v, matvec(u)) and vdot(rmatvec(v), u) differ by {mismatch:.1e} of their "
            f"usual size, so the two do not match.{hint * (self._operator.dtype.kind == 'c')}"
        )
        if not mismatch <= _MOST_MISMATCH_IF_INEXACT:
            raise ValueError(finding)
        self.inexact_adjoint = finding

    def _measured_mismatch(self, dtype: np.dtype, real_x: bool) -> float:
        """‖A − Bᴴ‖ over the smaller of ‖A‖ and ‖B‖, in the Frobenius norm, where B is rmatvec.

        One pair of vectors can tell rounding from a mismatch, but not a small one from a large one.
        """
        rng, count = np.random.default_rng(2), _PROBES_OF_MISMATCH
        x_dtype = np.finfo(dtype).dtype if real_x else dtype
        us = [_noise(rng, self.n, x_dtype).astype(dtype, copy=False) for _ in range(count)]
        vs = [_noise(rng, self.m, dtype) for _ in range(count)]

        def inner_products(vectors: list[Array], others: list[Array], is_adjoint: bool) -> Array:
            images = (shifted(self._first_product(v, is_adjoint), -self.exponent) for v in vectors)
            return np.array([[self._backend.inner(y, w) for w in others] for y in images])

        forward, backward = inner_products(us, vs, False), inner_products(vs, us, True).T
        size = min(np.linalg.norm(forward), np.linalg.norm(backward))
        return float(np.linalg.norm(forward - backward) / size) if size else math.inf

    def _not_finite(self, is_adjoint: bool) -> ValueError:
        call = self._operator.call(is_adjoint)
        return ValueError(f"{call} returned NaN or infinity for a finite vector")

    def _apply(self, vector: Array, is_adjoint: bool, out: Array) -> float:
        """Returns ‖out‖²."""
        product = self._operator.product
        if self._splits:  # a real operator may drop an imaginary part
            out.real = product(vector.real.copy(), is_adjoint)
            out.imag = product(vector.imag.copy(), is_adjoint) if vector.imag.any() else 0
        else:
            out[:] = product(vector.copy() if self._overwrites else vector, is_adjoint)
        if self.exponent:
            out[:] = shifted(out, -self.exponent)
        squared = self._backend.norm2(out)
        if not squared < math.inf and not np.isfinite(out).all():
            # An iterate that has left the range is the driver's to report.
            moderate = 2 * safe_exponent(self.dtype) - max(self.exponent, 0)
            if largest_part(vector) < 2.0**moderate:
                raise self._not_finite(is_adjoint)
        return squared

    def residual(self, x: Array, b: Array | None, r: Array) -> float:
        squared = self._apply(x, False, r)
        return squared if b is None else self._backend.norm2(np.subtract(b, r, out=r))

    def adjoint(self, r: Array, total: Array) -> None:
        self._apply(r, True, total)

    def column_weights(self, row_scales: Array | None = None) -> Array:
        """The mean of |Aᴴv|² over a few random v."""
        rng, backs = np.random.default_rng(1), list(self._backs) if row_scales is None else []
        weights, back = sum(map(_squares, backs), np.zeros(self.n)), np.empty(self.n, self.dtype)
        for _ in range(_PROBES_OF_COLUMNS - len(backs)):
            v = _noise(rng, self.m, self.dtype)
            if row_scales is not None:
                v *= row_scales
            self.adjoint(v, back)
            weights += _squares(back)
        weights /= _PROBES_OF_COLUMNS
        # Columns that may all have one norm are given it, or scaling by them would do harm.
        usual = float(np.median(weights)) / 0.9 if self.n else 0.0
        weights[(weights > _LEAST_ESTIMATE * usual) & (weights < _MOST_ESTIMATE * usual)] = usual
        return weights

    def weights_at(self, rows: Array) -> Array:
        return np.full(len(rows), self.sample[0])

    def list_entries(self, deadline: Deadline) -> None:
        if self._listed is None:
            columns, unit = np.empty((self.n, self.m), self.dtype), np.zeros(self.n, self.dtype)
            for j, column in enumerate(columns):
                deadline.check()
                unit[j] = 1
                self._apply(unit, False, column)
                unit[j] = 0
            self._listed = columns.T

    def rows_at(self, rows: Any) -> Array:
        self.list_entries(Deadline())
        assert self._listed is not None
        return np.ascontiguousarray(self._listed[rows])

    def blocks(self, height: int) -> Iterator[Any]:
        return (self.rows_at(slice(start, start + height)) for start in range(0, self.m, height))


def _noise(rng: np.random.Generator, length: int, dtype: np.dtype) -> Array:
    """Independent entries with mean 0 and variance 1. Uniform ones are the quickest to draw."""
    vector = np.empty(length, dtype)
    numbers = parts(vector)
    rng.random(dtype=numbers.dtype, out=numbers)
    numbers -= 0.5
    numbers *= math.sqrt(6 if dtype.kind == "c" else 12)
    return vector


def _squares(vector: Array) -> Array:
    return np.square(np.abs(vector), dtype=float)
