"""The Shepp-Logan head phantom."""

import numpy as np

from ._problem import Floats

# The ellipses of L. A. Shepp and B. F. Logan, "The Fourier reconstruction of a head section"
# (1974), on [-1, 1]², with the higher contrast of P. Toft (1996).
# Each row has the intensity (in tenths, so that sums are exact), the centre's x and y, the
# half-axes along x and y, and the tilt in degrees.
ELLIPSES = (
    (10, 0.0, 0.0, 0.69, 0.92, 0),
    (-8, 0.0, -0.0184, 0.6624, 0.874, 0),
    (-2, 0.22, 0.0, 0.11, 0.31, -18),
    (-2, -0.22, 0.0, 0.16, 0.41, 18),
    (1, 0.0, 0.35, 0.21, 0.25, 0),
    (1, 0.0, 0.1, 0.046, 0.046, 0),
    (1, 0.0, -0.1, 0.046, 0.046, 0),
    (1, -0.08, -0.605, 0.046, 0.023, 0),
    (1, 0.0, -0.605, 0.023, 0.023, 0),
    (1, 0.06, -0.605, 0.023, 0.046, 0),
)


def shepp_logan(size: int) -> Floats:
    """The phantom at the centres of size × size pixels, top row first, with values in [0, 1]."""
    centres = (2 * np.arange(size) + 1 - size) / size
    points = centres - 1j * centres[:, np.newaxis]
    tenths = np.zeros((size, size))
    for intensity, x, y, half_width, half_height, tilt in ELLIPSES:
        upright = (points - complex(x, y)) * np.exp(-1j * np.radians(tilt))
        tenths[np.hypot(upright.real / half_width, upright.imag / half_height) <= 1] += intensity
    return tenths / 10
