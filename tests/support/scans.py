"""Scans with ASTRA's projectors, whose rays graze corners as those of real scanners do."""

import functools

import numpy as np
import pytest

import pykacz


@functools.cache
def projector(kind, size, angles, bins):
    """A parallel-beam matrix in float64. Skips the test where ASTRA is not installed."""
    astra = pytest.importorskip("astra")
    rays = astra.create_proj_geom("parallel", 1.0, bins, np.arange(angles) * np.pi / angles)
    projector_id = astra.create_projector(kind, rays, astra.create_vol_geom(size, size))
    matrix_id = astra.projector.matrix(projector_id)
    A = astra.matrix.get(matrix_id).astype(np.float64)
    astra.matrix.delete(matrix_id)
    astra.projector.delete(projector_id)
    return A


def noisy(b, level, seed=0):
    """b with white noise whose norm is `level` times its own."""
    noise = np.random.default_rng(seed).standard_normal(b.shape)
    return b + noise * (level * np.linalg.norm(b) / np.linalg.norm(noise))


def scan(kind="line", size=48, angles=72, bins=70, noise=0.05, seed=0):
    """The matrix, the noisy data, and the image that they come from."""
    A, image = projector(kind, size, angles, bins), phantom(size)
    return A, noisy(A @ image, noise, seed), image


@functools.cache
def phantom(size):
    return pykacz.problems.tomography(size, 1).phantom.ravel()


def relative_error(x, image):
    return np.linalg.norm(x - image) / np.linalg.norm(image)
