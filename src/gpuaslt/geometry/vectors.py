"""Small helpers for arrays of vectors and of scores."""

import numpy as np

from .._types import Floats, Ints


def lengths(vectors: Floats) -> Floats:
    """The length of each vector along the last axis; quicker than `numpy.linalg.norm` on small arrays."""
    return np.sqrt(np.vecdot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(lengths(vectors), 1e-12)[..., None]


def highest(scores: Floats, count: int) -> Ints:
    """The indices of the `count` highest scores, highest first."""
    top = np.argpartition(scores, -count)[-count:] if count < len(scores) else np.arange(len(scores))
    return top[np.argsort(-scores[top], kind="stable")]


def squared_deviations(offset: Floats, covariance: Floats, added_variance: float) -> float:
    """The squared Mahalanobis length of one offset. In plain floats: on three values, NumPy takes far longer."""
    x, y, z = offset.tolist()
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance.tolist()
    xx, yy, zz = xx + added_variance, yy + added_variance, zz + added_variance
    # Gaussian elimination, first of x and then of y.
    y, yy, yz = y - x * xy / xx, yy - xy * xy / xx, yz - xy * xz / xx
    z, zz = z - x * xz / xx, zz - xz * xz / xx
    z, zz = z - y * yz / yy, zz - yz * yz / yy
    return x * x / xx + y * y / yy + z * z / zz


def spiral(count: int) -> Floats:
    """(count, 3) directions, spread evenly over the sphere by the golden angle."""
    heights, turns = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    level = np.sqrt(1 - heights**2)
    return np.column_stack([level * np.cos(turns), level * np.sin(turns), heights])
