"""The regular grid of a sound map: positions in a volume, azimuths and elevations, or a camera's pixels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import limits
from .._types import Flags, Floats, Ints
from ..errors import InputError
from .space import Space, Volume
from .vectors import lengths, unit


@dataclass(frozen=True, eq=False)
class Lens:
    """A pinhole camera at the array's centre.

    A place in its picture is to the right of the middle and above it, at a depth of one.
    """

    axes: Floats  # rows: right, up and ahead
    half_width: float

    @classmethod
    def facing(cls, front: Floats, fov_deg: float, align_deg: Floats) -> "Lens":
        """Up is +z, or +y for a lens that faces along z. It is then turned right, up and clockwise by `align_deg`."""
        right = unit(np.cross(front, (0, 1, 0) if abs(front[2]) > 0.9 else (0, 0, 1)))
        axes = np.array([right, np.cross(right, front), front])
        for angle, (towards, moved) in zip(np.radians(align_deg), [(0, 2), (1, 2), (0, 1)]):
            cosine, sine = np.cos(angle), np.sin(angle)
            axes[[towards, moved]] = np.array([[cosine, -sine], [sine, cosine]]) @ axes[[towards, moved]]
        return cls(axes, float(np.tan(np.radians(fov_deg / 2))))

    def rays(self, places: Floats) -> Floats:
        """(..., 3) at a depth of one, through (..., 2)."""
        return places @ self.axes[:2] + self.axes[2]

    def places(self, offsets: Floats) -> Floats:
        """Where (..., 3) directions, or offsets from the lens, are seen."""
        own = offsets @ self.axes.T
        return own[..., :2] / np.maximum(own[..., 2:], 1e-9)


USUAL_POINTS = {1: 1000, 2: 25_000, 3: 100_000}  # on a line, in a plane and in a volume
USUAL_STEP_DEG, USUAL_PIXELS = 2.0, 160  # the second along the longer side of a camera's view


@dataclass(frozen=True, eq=False)
class Lattice:
    axes: dict[str, Floats]
    searched: Flags  # in the shape of the grid: false for a mirror image, behind a flat array
    points: Floats  # (points, 3), those that are searched
    step: float  # in metres, or in radians
    place: Callable[[Floats], Floats] = np.asarray  # the (..., 3) points at (..., axes) values

    @cached_property
    def firsts(self) -> Floats:
        return np.array([ticks[0] for ticks in self.axes.values()])

    @cached_property
    def steps(self) -> Floats:
        return np.array([ticks[1] - ticks[0] if len(ticks) > 1 else 0.0 for ticks in self.axes.values()])

    def at(self, ticks: Floats) -> Floats:
        """The points at (..., axes) numbers of ticks, which need not be whole."""
        return self.place(self.firsts + ticks * self.steps)

    def ticks_of(self, values: Floats) -> Floats:
        return (values - self.firsts) / np.where(self.steps, self.steps, np.inf)

    def has(self, ticks: Floats) -> Flags:
        """Whether the points nearest to (n, axes) ticks are searched."""
        return self.searched[tuple(np.rint(ticks).astype(int).T)]

    def within(self, corners: Floats) -> Flags:
        """(boxes, points), for (boxes, 2, axes) values. An axis with a single tick is not looked at."""
        ticks, limits = np.argwhere(self.searched), self.ticks_of(corners)[:, :, None]
        inside = ((ticks >= limits.min(axis=1) - 1e-6) & (ticks <= limits.max(axis=1) + 1e-6)).all(axis=2)
        if not inside.any(axis=1).all():
            raise InputError("a region to sum holds no point of the map")
        return inside


def directions_at(angles_deg: Floats) -> Floats:
    """(..., 3), from (..., 2) azimuths and elevations."""
    azimuth, elevation = np.moveaxis(np.radians(angles_deg), -1, 0)
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def seen_through(lens: Lens, aspect: float, spacing_deg: float | None, distance_m: float | None) -> Lattice:
    """Directions, or points in the plane at that distance. `spacing_deg` holds in the middle of the view."""
    sides = 2 * lens.half_width * np.array([1, 1 / aspect])
    step = np.radians(spacing_deg) if spacing_deg else sides.max() / USUAL_PIXELS
    if (counts := np.maximum(np.rint(sides / step), 2)).prod() > limits.MAX_GRID_POINTS:
        raise InputError(
            f"a grid of {spacing_deg:g} degrees has more than the limit of {limits.MAX_GRID_POINTS} points"
        )
    ticks = [((np.arange(count) + 0.5) / count - 0.5) * side for count, side in zip(counts, sides)]

    def place(places: Floats) -> Floats:
        return lens.rays(places) * distance_m if distance_m else unit(lens.rays(places))

    every = place(np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1))
    axes, searched = dict(zip(("right", "up"), ticks)), np.ones(every.shape[:2], bool)
    return Lattice(axes, searched, every.reshape(-1, 3), step * (distance_m or 1), place)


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
        every = directions_at(np.stack(np.meshgrid(azimuths, elevations, indexing="ij"), axis=-1))
        axes, step = {"azimuth_deg": azimuths, "elevation_deg": elevations}, np.pi / 2 / count
    searched = _in_front(space, every, step)
    if not isinstance(space, Volume) and space.coverage:
        searched &= space.coverage.contains(every, step / 2)
    return Lattice(axes, searched, every[searched], step, directions_at if space.far else np.asarray)


def _in_front(space: Space, points: Floats, step: float) -> Flags:
    """Around a line every turn is alike, and so all of the front half stays."""
    front = space.symmetry.front
    if front is None:
        return np.ones(points.shape[:-1], bool)
    if isinstance(space, Volume):
        is_behind = (points - space.symmetry.centre) @ front < -step / 2
        return ~is_behind | (lengths(space.fold(points) - points) < 1e-6)
    return points @ front > -1e-6


def path_spread_m(lattice: Lattice, far: bool, positions: Floats, pairs: Ints) -> float:
    """By how much a usual pair's path difference changes from one point of the grid to the next."""
    pairs = pairs[:: len(pairs) // 256 + 1]
    if far:
        slopes = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    else:
        free = np.ptp(lattice.points, axis=0) > 1e-9
        towards = unit(lattice.points[:: len(lattice.points) // 251 + 1, None] - positions) * free
        slopes = towards[:, pairs[:, 0]] - towards[:, pairs[:, 1]]
    return float(np.median(lengths(slopes))) * lattice.step
