"""Matrices of three by three, as kernels/include/matrix.h has them."""

import math

import numpy as np

from .._types import Estimate, Floats
from ..geometry.vectors import lengths, unit
from .records import Source

EYE = np.eye(3)


def root(matrix: Floats) -> Floats:
    """The lower Cholesky factor. Each pivot is kept above the rounding of its diagonal entry."""
    (xx, _, _), (yx, yy, _), (zx, zy, zz) = matrix.tolist()
    a = math.sqrt(max(xx, 1e-14))
    b, d = yx / a, zx / a
    c = math.sqrt(max(yy - b * b, abs(1e-6 * yy) + 1e-14))
    e = (zy - b * d) / c
    f = math.sqrt(max(zz - d * d - e * e, abs(1e-6 * zz) + 1e-14))
    return np.array([[a, 0, 0], [b, c, 0], [d, e, f]])


def inverse(matrix: Floats) -> Floats:
    """Of a symmetric, positive matrix. By way of its root, so that the result is positive whatever the rounding."""
    (a, _, _), (b, c, _), (d, e, f) = root(matrix).tolist()
    undone = np.array([[1 / a, 0, 0], [-b / (a * c), 1 / c, 0], [(b * e - c * d) / (a * c * f), -e / (c * f), 1 / f]])
    return undone.T @ undone


def quadratic(matrix: Floats, vectors: Floats) -> Floats:
    return np.vecdot(vectors @ matrix, vectors)


def offset_covariance(one: Estimate | Source, other: Estimate | Source, array_radius_m: float) -> Floats:
    """Of the difference between two points, which are measured from the array's centre.

    Outside the array, an error of range lies along the point's own ray, and any two rays meet at the array. So each
    covariance is first turned to the bearing midway between the points, which compares them in range and bearing.
    """
    points, covariances = np.array([one.point, other.point]), np.array([one.covariance, other.covariance])
    if lengths(points).min() <= array_radius_m:
        return covariances.sum(axis=0)
    bearings = unit(points)
    midway = unit(bearings.sum(axis=0))
    halfway = unit(bearings + midway)
    turns = EYE + 2 * midway[:, None] * bearings[:, None] - 2 * halfway[..., None] * halfway[:, None]  # by Rodrigues
    return (turns @ covariances @ turns.mT).sum(axis=0)


def moments(points: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted mean and covariance of (count, 3) points."""
    mean = weights @ points / weights.sum()
    return mean, (points - mean).T * weights @ (points - mean) / weights.sum()


def logistic(values: Floats) -> Floats:
    return 1 / (1 + np.exp(np.clip(-values, -60, 60)))


def phasors(angles: Floats) -> Floats:
    """exp(i angles), in single precision."""
    angles = np.asarray(angles, np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def parabola(before: Floats, middle: Floats, after: Floats, part: Floats) -> Floats:
    """Through three values that lie one apart, at `part` from the middle one."""
    return middle + part / 2 * (after - before + part * (before + after - 2 * middle))
