"""Directions from a refined icosahedron."""

import numpy as np
from scipy.spatial import ConvexHull

from .._types import Floats
from .vectors import unit

EDGE_RAD = float(np.arctan(2))


def icosphere(level: int) -> Floats:
    """(10 * 4**level + 2, 3) unit vectors, with one at each pole and, from level 1, a ring on the equator."""
    turn = np.arange(10) * np.pi / 5
    belt = np.column_stack([2 * np.cos(turn), 2 * np.sin(turn), (-1.0) ** np.arange(10)])
    points = unit(np.vstack([[0, 0, 1], belt, [0, 0, -1]]))
    for _ in range(level):
        edges = ConvexHull(points).simplices[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        points = np.vstack([points, unit(points[np.unique(np.sort(edges), axis=0)].sum(axis=1))])
    return points


def spacing_rad(level: int) -> float:
    return EDGE_RAD / 2**level


def tangents(directions: Floats) -> Floats:
    """(..., 2, 3) unit vectors to the east and to the north of each direction."""
    east = np.stack([-directions[..., 1], directions[..., 0], 0 * directions[..., 2]], axis=-1)
    east = unit(np.where(abs(directions[..., 2:]) > 1 - 1e-9, [0.0, 1.0, 0.0], east))
    return np.stack([east, np.cross(directions, east)], axis=-2)
