"""The regular grid of a sound map: positions in a volume, or azimuths and elevations."""

from dataclasses import dataclass

import numpy as np

from .. import limits
from .._types import Flags, Floats, Ints
from ..errors import InputError
from .space import Space, Volume
from .vectors import lengths, unit

USUAL_POINTS = {1: 1000, 2: 25_000, 3: 100_000}  # on a line, in a plane and in a volume
USUAL_STEP_DEG = 2.0


@dataclass(frozen=True, eq=False)
class Lattice:
    axes: dict[str, Floats]
    searched: Flags  # in the shape of the grid: false for a mirror image, behind a flat array
    points: Floats  # (points, 3), those that are searched
    step: float  # in metres, or in radians


def make_lattice(space: Space, spacing: float | None) -> Lattice:
    """`spacing` is in metres, or in degrees."""
    if isinstance(space, Volume):
        step = spacing or space.spacing_for(USUAL_POINTS[int(space.free.sum())])
        every = space.grid(step).reshape(*space.counts(step).astype(int), 3)
        axes = {"x": every[:, 0, 0, 0], "y": every[0, :, 0, 1], "z": every[0, 0, :, 2]}
    else:
        count = max(round(90 / (spacing or USUAL_STEP_DEG)), 1)
        if 8 * count**2 > limits.MAX_GRID_POINTS:
            raise InputError(
                f"a grid of {spacing:g} degrees has more than the limit of {limits.MAX_GRID_POINTS} points"
            )
        azimuths, elevations = np.linspace(-180, 180, 4 * count + 1)[1:], np.linspace(-90, 90, 2 * count + 1)
        front = space.symmetry.front
        if space.symmetry.line is not None and front is not None and abs(space.symmetry.line[2]) + abs(front[2]) < 1e-3:
            elevations = np.zeros(1)  # a level line hears only the angle to its axis
        elif front is not None and abs(front[2]) > 0.999:
            elevations = elevations[elevations * front[2] >= 0]
        azimuth, elevation = np.radians(np.meshgrid(azimuths, elevations, indexing="ij"))
        level = np.cos(elevation)
        every = np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)
        axes, step = {"azimuth_deg": azimuths, "elevation_deg": elevations}, np.pi / 2 / count
    searched = _in_front(space, every, step)
    if not isinstance(space, Volume) and space.coverage:
        searched &= space.coverage.contains(every, step / 2)
    return Lattice(axes, searched, every[searched], step)


def _in_front(space: Space, points: Floats, step: float) -> Flags:
    """Around a line every turn is alike, and so all of the front half stays."""
    front = space.symmetry.front
    if front is None:
        return np.ones(points.shape[:-1], bool)
    if isinstance(space, Volume):
        is_behind = (points - space.symmetry.centre) @ front < -step / 2
        return ~is_behind | (lengths(space.fold(points) - points) < 1e-6)
    return points @ front > -1e-6


def path_spread_m(lattice: Lattice, space: Space, positions: Floats, pairs: Ints) -> float:
    """By how much a usual pair's path difference changes from one point of the grid to the next."""
    pairs = pairs[:: len(pairs) // 256 + 1]
    if space.far:
        slopes = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    else:
        towards = unit(lattice.points[:: len(lattice.points) // 251 + 1, None] - positions) * space.free
        slopes = towards[:, pairs[:, 0]] - towards[:, pairs[:, 1]]
    return float(np.median(lengths(slopes))) * lattice.step
