"""A matrix that is known only by its products: the caller's operator.

Products with a few random vectors, called probes, show the operator's scale and its precision. They
also show whether rmatvec is the adjoint of matvec. The mismatch between the two is ‖A − Bᴴ‖ / ‖A‖
in the Frobenius norm, where A is matvec and B is rmatvec. It leads to one of three verdicts: mere
rounding, an inexact adjoint that some runs can still use, or an error.
"""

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

# The cost model of one product. The true cost is unknown, so this is a guess from the shape. With
# larger values, iterating looks expensive beside a factor's arithmetic, and `auto` factors sooner.
# With smaller ones it iterates for longer. The `operators` benchmark runs on these estimates.
_SECONDS_PER_CALL = 2e-5
_SECONDS_PER_ROW_OR_COLUMN = 1e-8
# A factor needs the entries, which take n products. Each of those is charged as this many passes.
# So only a run that is forecast to need over 2n iterations, as an ill-conditioned one does, turns
# to a factor. With a smaller charge, easy problems would take n needless products. With a larger
# one, hard problems would iterate for longer. tests/forms/test_operators.py has both kinds.
_PASSES_PER_LISTED_COLUMN = 8
_LISTING_OVERHEAD_SECONDS = 1e-3

# The probes from which the column norms are estimated. More give better estimates, for a product
# each. tests/forms/test_operators.py limits the number of products. The next three values belong to
# six probes, and have to change with this number.
_PROBES_OF_COLUMNS = 6
# The estimate of a squared column norm is within these multiples of the truth 999 times in 1000.
_LEAST_ESTIMATE_FACTOR = 0.05
_MOST_ESTIMATE_FACTOR = 4.0
# The median of such estimates is this multiple of the truth.
_MEDIAN_ESTIMATE_FACTOR = 0.9

# The thresholds for the mismatch. Larger ones let a faulty rmatvec pass, and smaller ones reject
# sound operators. tests/forms/test_operators.py and test_inexact_adjoint.py cover them.
# Up to these two, the mismatch counts as rounding.
_MOST_ROUNDING_MISMATCH = 1e-4
_MOST_ROUNDING_MISMATCH_IF_SINGLE = 1e-3
# Rounding above this shows that the operator computes in less than double precision. Its epsilon is
# then taken to be the multiple below of the mismatch, and at most that of single precision.
_MOST_MISMATCH_OF_DOUBLE = 1e-12
_EPSILON_PER_MISMATCH = 30
# Up to this the adjoint is inexact, and beyond it wrong. Two different projectors for one scan
# differ by up to 0.4. A missing factor of 2 gives 1, and a reversed axis about 1.4.
_MOST_MISMATCH_IF_INEXACT = 0.6
# A first probe that shows a mismatch of more than this many epsilons is followed by a second.
_EPSILONS_FOR_SECOND_PROBE = 10
# A mismatch beyond rounding is measured with this many probes on each side, at a product each. They
# make 64 pairs, which give the mismatch to within about 10%.
_PROBES_OF_MISMATCH = 8

# An operator is rescaled this many powers of two sooner than `safe_exponent` says. A larger margin
# rescales more operators, at the cost of scaling each product. A smaller one leaves less room
# before an overflow. No test is aimed at the value.
_SCALING_MARGIN_BITS = 8
_SINGLE_EPSILON = limits(np.dtype(np.float32)).epsilon


class MatrixFree(GivenMatrix):
    """The caller's operator divided by 2**exponent.

    With `real_x`, the operator need only be linear over the real numbers, as an FFT of real data
    is.
    """

    is_stored = False
    inexact_adjoint = ""  # a message on the mismatch, if that is more than rounding

    def __init__(self, operator: Operator, dtype: np.dtype, real_x: bool, backend: Backend) -> None:
        self._operator, self._backend, self.dtype = operator, backend, dtype
        self.m, self.n = m, n = operator.shape
        self.entries = m * n
        self.pass_seconds = _SECONDS_PER_CALL + _SECONDS_PER_ROW_OR_COLUMN * (m + n)
        seconds = _LISTING_OVERHEAD_SECONDS + _PASSES_PER_LISTED_COLUMN * n * self.pass_seconds
        self.listing = Listing(seconds, m * n * dtype.itemsize)
        # A real operator gets the real and the imaginary part of a complex vector separately.
        self._splits_complex = dtype.kind == "c" and operator.dtype.kind != "c"
        self._modifies_input = False  # whether a probe has shown that it modifies its argument
        self.exponent = 0
        self._listed: Array | None = None  # all the entries, once `list_entries` has run
        with np.errstate(all="ignore"):
            self._probe(real_x)

    def _probe(self, real_x: bool) -> None:
        """Set `exponent`, `epsilon` and `sample`, and check that ⟨v, Au⟩ = ⟨Aᴴv, u⟩."""
        rng, inner, norm2 = np.random.default_rng(0), self._backend.inner, self._backend.norm2
        own = np.finfo(self.dtype).dtype if self._splits_complex else self.dtype
        u = _noise(rng, self.n, np.finfo(own).dtype).astype(own, copy=False)
        image = self._checked_product(u, False)
        size = exponent_of(largest_part(image))
        self.exponent = size if abs(size) > safe_exponent(self.dtype) - _SCALING_MARGIN_BITS else 0
        image, mismatch = shifted(image, -self.exponent), 0.0
        self._probe_adjoints: list[
            Array
        ] = []  # Aᴴv for each probe v, which `column_weights` reuses
        # One probe is enough if it matches to within rounding. A wrong adjoint can give a small
        # mismatch by chance, but hardly one as small as that.
        while not self._probe_adjoints or (
            len(self._probe_adjoints) == 1
            and mismatch > _EPSILONS_FOR_SECOND_PROBE * self._precision
        ):
            v = _noise(rng, self.m, own)
            back = shifted(self._checked_product(v, True), -self.exponent)
            gap = abs(inner(v, image) - inner(back, u))
            if own.kind == "c" and not real_x:
                gap += abs(inner(v, 1j * image) - inner(back, 1j * u))
            # Both ‖Au‖ and ‖Aᴴv‖ estimate the Frobenius norm of A.
            mismatch = max(gap / (math.sqrt(max(norm2(image), norm2(back))) or 1), mismatch)
            self._probe_adjoints.append(back)
        self._judge_adjoint(mismatch, own, real_x)
        # ‖Aᴴv‖²/‖v‖² estimates the mean squared row norm, and is never above ‖A‖₂².
        self.sample = [norm2(back) / (norm2(v) or 1)]

    @property
    def _precision(self) -> float:
        return max(self.epsilon, limits(self.dtype).epsilon)

    def _checked_product(self, vector: Array, is_adjoint: bool) -> Array:
        """The unscaled product with a probe, with all the checks that later products skip.

        It also notes whether the result is in single precision, and whether the operator modified
        its argument.
        """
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
        self._modifies_input |= not np.array_equal(given, vector)
        return result

    def _judge_adjoint(self, mismatch: float, dtype: np.dtype, real_x: bool) -> None:
        """Accept a mismatch as rounding, note it in `inexact_adjoint`, or raise a ValueError."""
        name, is_single = self._operator.name, self._precision >= _SINGLE_EPSILON
        if mismatch <= (
            _MOST_ROUNDING_MISMATCH_IF_SINGLE if is_single else _MOST_ROUNDING_MISMATCH
        ):
            if mismatch > _MOST_MISMATCH_OF_DOUBLE:
                epsilon = min(_EPSILON_PER_MISMATCH * mismatch, _SINGLE_EPSILON)
                self.epsilon = max(self.epsilon, epsilon)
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
        """Estimate ‖A − Bᴴ‖ / min(‖A‖, ‖B‖) in the Frobenius norm, where B is rmatvec.

        This takes more probes. The single pair of `_probe` can tell rounding from a mismatch, but
        not a small mismatch from a large one.
        """
        rng, count = np.random.default_rng(2), _PROBES_OF_MISMATCH
        x_dtype = np.finfo(dtype).dtype if real_x else dtype
        us = [_noise(rng, self.n, x_dtype).astype(dtype, copy=False) for _ in range(count)]
        vs = [_noise(rng, self.m, dtype) for _ in range(count)]

        def inner_products(vectors: list[Array], others: list[Array], is_adjoint: bool) -> Array:
            images = (
                shifted(self._checked_product(v, is_adjoint), -self.exponent) for v in vectors
            )
            return np.array([[self._backend.inner(y, w) for w in others] for y in images])

        forward, backward = inner_products(us, vs, False), inner_products(vs, us, True).T
        size = min(np.linalg.norm(forward), np.linalg.norm(backward))
        return float(np.linalg.norm(forward - backward) / size) if size else math.inf

    def _not_finite(self, is_adjoint: bool) -> ValueError:
        call = self._operator.call(is_adjoint)
        return ValueError(f"{call} returned NaN or infinity for a finite vector")

    def _apply(self, vector: Array, is_adjoint: bool, out: Array) -> float:
        """Set `out` to A·vector, or to Aᴴ·vector. Return ‖out‖²."""
        product = self._operator.product
        if self._splits_complex:  # a real operator may drop an imaginary part
            out.real = product(vector.real.copy(), is_adjoint)
            out.imag = product(vector.imag.copy(), is_adjoint) if vector.imag.any() else 0
        else:
            out[:] = product(vector.copy() if self._modifies_input else vector, is_adjoint)
        if self.exponent:
            out[:] = shifted(out, -self.exponent)
        squared = self._backend.norm2(out)
        if not squared < math.inf and not np.isfinite(out).all():
            # Blame the operator only if its argument was of moderate size. Otherwise the iteration
            # has diverged, which the driver reports.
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
        """Estimate the squared column norms as the mean of |Aᴴv|² over a few random v."""
        rng, backs = (
            np.random.default_rng(1),
            list(self._probe_adjoints) if row_scales is None else [],
        )
        weights, back = sum(map(_squares, backs), np.zeros(self.n)), np.empty(self.n, self.dtype)
        for _ in range(_PROBES_OF_COLUMNS - len(backs)):
            v = _noise(rng, self.m, self.dtype)
            if row_scales is not None:
                v *= row_scales
            self.adjoint(v, back)
            weights += _squares(back)
        weights /= _PROBES_OF_COLUMNS
        # The estimates are noisy, and scaling equal columns by noise would harm the conditioning.
        # So each estimate that chance could explain is replaced with the usual value.
        usual = float(np.median(weights)) / _MEDIAN_ESTIMATE_FACTOR if self.n else 0.0
        least, most = _LEAST_ESTIMATE_FACTOR * usual, _MOST_ESTIMATE_FACTOR * usual
        weights[(weights > least) & (weights < most)] = usual
        return weights

    def weights_at(self, rows: Array) -> Array:
        """The estimated mean squared row norm, for every row."""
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
