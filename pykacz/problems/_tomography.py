"""Parallel-beam tomography."""

import functools
import math
import numbers

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from .._input.scalars import integer
from ._memory import require_memory
from ._phantom import shepp_logan
from ._problem import Floats, Problem, canonical_csr
from ._symmetry import project_scan

_PIXEL_VIEWS_AT_ONCE = 2**16
# Rounding leaves lengths below this where a ray only touches the corner of a pixel.
_SHORTEST_LENGTH = 1e-10
# Below this slope, rounding would decide on which side of a pixel border a ray runs.
_SMALLEST_SLOPE = 1e-8


class TomographyProblem(Problem):
    """A `Problem` whose unknowns are the pixels of an image.

    Attributes
    ----------
    phantom : ndarray, shape (size, size)
        `x_generating` as an image, top row first.
    """

    def __init__(self, A: sparse.csr_array, phantom: Floats, degrees: Floats) -> None:
        project = functools.partial(project_scan, A, degrees)
        super().__init__("tomography", A, phantom.ravel(), project)
        self.phantom = phantom


def tomography(size: int, angles: ArrayLike) -> TomographyProblem:
    """Parallel-beam tomography of the Shepp-Logan phantom.

    An entry of A is the exact length of a ray inside a unit pixel. The rows come angle by angle,
    each angle with ``ceil(size * sqrt(2))`` rays one pixel apart, which cover the diagonal of the
    image. A ray that misses the image is a zero row.

    Parameters
    ----------
    size : int
        Pixels along each side of the image.
    angles : int or array_like
        A number of angles, spread evenly over [0, 180) degrees, or the angles in degrees.

    Returns
    -------
    Problem
        With one more attribute, ``phantom``: the image of shape (size, size), with values in
        [0, 1], for which ``b = A @ phantom.ravel()``.

    Notes
    -----
    With the origin at the centre of the image, x to the right and y up, the rays of angle t are
    the lines x*cos(t) + y*sin(t) = s, in ascending order of s. A ray along a pixel border gives
    half of its length to the pixel on either side.

    The phantom has the contrast of Toft (1996), and is sampled at the pixel centres.

    ``x_true`` takes seconds at size 128. It is only approximate, which a RuntimeWarning says, if
    the condition number is above about 1e7, as it can be with fewer angles than pixels a side.
    The same can happen above size 128, or above 180 with evenly spread angles.

    Examples
    --------
    >>> problem = tomography(16, 30)
    >>> problem.A.shape, problem.phantom.shape
    ((690, 256), (16, 16))
    """
    size = integer("size", size, 1)
    degrees = _checked_degrees(angles, size)
    at_once = max(1, _PIXEL_VIEWS_AT_ONCE // size**2)
    blocks = [_ray_lengths(size, degrees[i : i + at_once]) for i in range(0, len(degrees), at_once)]
    A = canonical_csr(sparse.vstack(blocks, format="csr"))
    return TomographyProblem(A, shepp_logan(size), degrees)


def _checked_degrees(angles: ArrayLike, size: int) -> Floats:
    if isinstance(angles, numbers.Integral):
        count = integer("angles", angles, 1)
        _require_memory_for_scan(size, count)
        return 180 * np.arange(count) / count
    expected = "angles must be an integer count or a one-dimensional array of degrees"
    try:
        degrees = np.asarray(angles)
    except ValueError as error:
        raise ValueError(expected) from error
    if degrees.ndim == 0 or degrees.dtype.kind not in "iuf":
        raise TypeError(f"{expected}, not {angles!r}")
    if degrees.ndim > 1 or degrees.size == 0:
        raise ValueError(f"{expected}, not an array of shape {degrees.shape}")
    if not np.isfinite(degrees).all():
        raise ValueError("angles must be finite")
    _require_memory_for_scan(size, len(degrees))
    return degrees.astype(np.float64) % 360


def _require_memory_for_scan(size: int, count: int) -> None:
    # Each angle has up to two entries a pixel, held twice while the blocks are stacked.
    require_memory((48 * count + 200) * size**2, f"a scan with size={size} and {count} angles")


def _ray_lengths(size: int, degrees: Floats) -> sparse.csr_array:
    """The rows of A for these angles."""
    rays = math.ceil(size * math.sqrt(2))
    cos, sin = (
        np.where(abs(value) < _SMALLEST_SLOPE, 0, value)[:, np.newaxis, np.newaxis]
        for value in (special.cosdg(degrees), special.sindg(degrees))
    )
    centres = np.arange(size) - (size - 1) / 2
    on_detector = cos * centres - sin * centres[:, np.newaxis] + (rays - 1) / 2
    on_detector = on_detector.reshape(len(degrees), size**2, 1)
    # A pixel's shadow is at most √2 wide, so only the two rays around its centre can meet it.
    nearest_rays = np.floor(on_detector) + np.arange(2)
    lengths = _pixel_chord(abs(nearest_rays - on_detector), abs(cos), abs(sin))
    meets = lengths > _SHORTEST_LENGTH
    angle, pixel, _ = np.nonzero(meets)
    row = angle * rays + nearest_rays[meets].astype(np.intp)
    shape = len(degrees) * rays, size**2
    return canonical_csr(sparse.coo_array((lengths[meets], (row, pixel)), shape=shape))


def _pixel_chord(distance: Floats, cos: Floats, sin: Floats) -> Floats:
    """The length in a unit pixel of a ray at `distance` from its centre: a trapezoid."""
    major, minor = np.maximum(cos, sin), np.minimum(cos, sin)
    # The floor turns the trapezoid's sides into steps for a ray parallel to an axis.
    share = 0.5 + (major / 2 - distance) / np.maximum(minor, _SMALLEST_SLOPE)
    return np.clip(share, 0, 1) / major
