"""Structured matrices of the kinds that people fit: groups, differences, blurs and grids."""

import numpy as np
from scipy import sparse

import pykacz


def indicators(labels, count):
    return sparse.eye_array(count, format="csr")[labels]


def differences(n, order=1):
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    return sparse.diags_array(list(stencil), offsets=range(order + 1), shape=(n - order, n)).tocsr()


def interpolator(n, gap):
    """Second differences, and a reading of every `gap`-th unknown."""
    return sparse.vstack([differences(n, 2), indicators(np.arange(0, n, gap), n)], "csr")


def laplacian(side):
    line = differences(side + 2, 2)[:, 1:-1]
    return sparse.csr_array(-sparse.kronsum(line, line))


def hills(n):
    t = np.linspace(0, 1, n)
    return np.exp(-80 * (t - 0.35) ** 2) + 0.6 * np.exp(-300 * (t - 0.75) ** 2)


def blur(n, width):
    """The matrix, and a signal for it."""
    t = np.arange(n)
    return np.exp(-0.5 * ((t[:, None] - t) / width) ** 2), hills(n) + 0.3 * (t > n // 2)


def scan(size, angles):
    """The matrix, and an image for it."""
    problem = pykacz.problems.tomography(size, angles)
    return problem.A, problem.phantom.ravel()
