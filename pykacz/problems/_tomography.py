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

# A is built in blocks of angles, with about this many pairs of a pixel and an angle in each. Larger
# blocks take more memory, and smaller ones more calls. No benchmark times the building.
_PIXEL_VIEWS_AT_ONCE = 2**16

# The next two hide rounding errors, and larger values would distort the scan.
# tests/problems/test_problems.py covers rays through corners and along borders.
#
# Shorter lengths are dropped. Rounding leaves them where a ray only touches a pixel's corner.
_SHORTEST_LENGTH = 1e-10
# A ray with a smaller slope counts as parallel to an axis. Otherwise rounding would decide on which
# side of a pixel border it runs.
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

    Computing ``x_true`` takes seconds at size 128. It is only approximate if the condition number
    is above about 1e7, as it can be with fewer angles than pixels a side. It may also be only
    approximate above size 128, or above size 180 if the angles are evenly spread. A
    RuntimeWarning then says so.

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
    """Return the rows of A for these angles."""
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
    """Return the length inside a unit pixel of a ray that passes `distance` from its centre.

    As a function of the signed distance, the length is a trapezoid.
    """
    major, minor = np.maximum(cos, sin), np.minimum(cos, sin)
    # For a ray parallel to an axis, `minor` is 0 and the trapezoid is a rectangle. Dividing by
    # _SMALLEST_SLOPE instead makes its sides nearly vertical.
    fraction = 0.5 + (major / 2 - distance) / np.maximum(minor, _SMALLEST_SLOPE)
    return np.clip(fraction, 0, 1) / major
