"""Directions from a refined icosahedron."""

import numpy as np

from .._types import Floats
from .vectors import unit

EDGE_RAD = float(np.arctan(2))
LONGEST_EDGE = 1.3  # times the spacing: neighbours are nearer than this, and all others farther


def icosphere(level: int) -> Floats:
    """(10 * 4**level + 2, 3) unit vectors, with one at each pole and, from level 1, a ring on the equator."""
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
