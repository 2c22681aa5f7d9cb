"""Small helpers for arrays of vectors and of scores, and directions from a refined icosahedron."""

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


EDGE_RAD = float(np.arctan(2))
LONGEST_EDGE = 1.3  # times the spacing: neighbours are nearer than this, and all others farther


def icosphere(level: int) -> Floats:
    """Directions from a refined icosahedron.

    (10 * 4**level + 2, 3) unit vectors, with one at each pole and, from level 1, a ring on the equator.
    """
    turn = np.arange(10) * np.pi / 5
    belt = np.column_stack([2 * np.cos(turn), 2 * np.sin(turn), (-1.0) ** np.arange(10)])
    points = unit(np.vstack([[0, 0, 1], belt, [0, 0, -1]]))
    for done in range(level):
        edges = np.argwhere(np.triu(points @ points.T > np.cos(LONGEST_EDGE * spacing_rad(done)), 1))
        points = np.vstack([points, unit(points[edges].sum(axis=1))])
    return points


def spacing_rad(level: int) -> float:
    return EDGE_RAD / 2**level


def tangents(directions: Floats) -> Floats:
    """(..., 2, 3) unit vectors to the east and to the north of each direction."""
    east = np.stack([-directions[..., 1], directions[..., 0], 0 * directions[..., 2]], axis=-1)
    east = unit(np.where(abs(directions[..., 2:]) > 1 - 1e-9, [0.0, 1.0, 0.0], east))
    return np.stack([east, np.cross(directions, east)], axis=-2)
