"""Shaping a region contraction to the peak that the geometry gives at a point."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, lengths, round_up
from ..backends.tables import VECTOR, Contraction
from ..geometry.resolution import sensitivity
from ..geometry.space import Volume

CLOUD_POINTS = 2048
STENCIL_RAD = 0.3  # of phase, at the weights' mean wavenumber
WIDEST_STENCIL_M = 0.12
NEWTON_STEPS = 5
REMEMBERED_PLACES, SAME_AXES = 48, 0.06  # the second as a share of the distance from the anchors


@dataclass(frozen=True, slots=True)
class Axes:
    """The principal axes of a peak, the sharpest first, and the path difference that a metre along each one makes."""

    directions: Floats  # (3, 3); a zero row for each dimension that is not searched
    gains: Floats
    distance_m: float  # from the anchors, on average
    outward: Floats  # the mean of the unit vectors from the anchors: nearly a unit vector, if they are far away

    @classmethod
    def at(cls, anchors: Floats, point: Floats, volume: Volume) -> "Axes":
        basis, distances = volume.basis, lengths(point - anchors) + 1e-9
        squares, vectors = np.linalg.eigh(basis @ sensitivity(anchors, point) @ basis.T)
        directions, gains = np.zeros((3, 3)), np.full(3, 1e-7)
        directions[: len(basis)], gains[: len(basis)] = vectors.T[::-1] @ basis, np.maximum(squares[::-1], 1e-14) ** 0.5
        # The sign of an eigenvector is arbitrary, and must not hang on rounding.
        return cls(
            directions * np.copysign(1, directions @ (0.53, 0.31, 0.79))[:, None],
            gains,
            float(distances.sum()) / len(anchors),
            1 / distances @ (point - anchors) / len(anchors),
        )


class Survey:
    """Axes at any point. They change slowly, so those of the last few places serve for their surroundings too."""

    def __init__(self, anchors: Floats, volume: Volume) -> None:
        self._anchors, self._volume = anchors, volume
        self._known = deque[tuple[list[float], list[list[float]], Axes]](maxlen=REMEMBERED_PLACES)

    def at(self, point: Floats) -> Axes:
        x, y, z = point.tolist()
        for (at_x, at_y, at_z), rows, axes in self._known:
            dx, dy, dz = x - at_x, y - at_y, z - at_z
            if all(-1 < u * dx + v * dy + w * dz < 1 for u, v, w in rows):
                return axes
        axes = Axes.at(self._anchors, point, self._volume)
        # The longer and thinner the peak, the less its axes may turn.
        reaches_m = SAME_AXES * axes.distance_m * axes.gains[len(self._volume.basis) - 1] / axes.gains
        self._known.appendleft(([x, y, z], (axes.directions / reaches_m[:, None]).tolist(), axes))
        return axes


@dataclass(frozen=True, slots=True)
class Summit:
    point: Floats  # it may lie outside the volume
    score: float
    curvature: float  # how fast the score falls, per square metre of path difference
    axes: Axes
    shortfall: Floats | None = None  # from the point to the true peak, where a search stopped short of it


class Planner:
    def __init__(self, volume: Volume, rng: np.random.Generator) -> None:
        self.cloud = _ball(rng, len(volume.basis))
        self._offsets = Contraction.offsets_for(self.cloud)

    def search(self, centre: Floats, axes: Axes, radii_m: Floats, wavenumber: float) -> Contraction:
        """Points about a lobe apart within the radii, in as many rounds as that takes; then the climb."""
        lobes = radii_m * axes.gains * wavenumber
        wanted = 2 * math.prod([max(count, 1) for count in lobes.tolist()])
        # Along an axis that the peak fills, the scores of scattered points say nothing: the climb sees to it.
        return self._plan(
            centre,
            axes,
            radii_m * (lobes > 1),
            wavenumber,
            round_up(int(min(max(wanted, 64), CLOUD_POINTS)), VECTOR),
            1 + (wanted > CLOUD_POINTS),
            NEWTON_STEPS,
        )

    def measure(self, point: Floats, axes: Axes, wavenumber: float) -> Contraction:
        """One stencil, for the curvature."""
        return self._plan(point, axes, np.zeros(3), wavenumber, 0, 0, 1)

    def _plan(self, centre: Floats, axes: Axes, radii_m: Floats, wavenumber: float, *effort: int) -> Contraction:
        steps_m = np.minimum(STENCIL_RAD / wavenumber / axes.gains, WIDEST_STENCIL_M)
        return Contraction(
            centre,
            axes.directions * radii_m[:, None],
            axes.directions * steps_m[:, None],
            steps_m * axes.gains,
            self._offsets,
            *effort,
        )


def _ball(rng: np.random.Generator, dimensions: int) -> Floats:
    """Points in the unit ball, the centre first, of which any first few are spread evenly (Roberts' sequence)."""
    steps = {1: 1.6180339887, 2: 1.3247179572, 3: 1.2207440846}[dimensions] ** -np.arange(1, dimensions + 1)
    points = 2 * ((rng.random(dimensions) + np.outer(np.arange(2 * CLOUD_POINTS + 99), steps)) % 1) - 1
    return np.pad(points[lengths(points) <= 1], ((1, 0), (0, 3 - dimensions)))[:CLOUD_POINTS]
