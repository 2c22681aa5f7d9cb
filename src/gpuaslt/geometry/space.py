"""Where the search looks: a volume of positions, or a sphere of directions."""

from dataclasses import dataclass

import numpy as np

from .. import limits
from .._types import Flags, Floats
from ..errors import InputError
from .array import MicArray, hardware, steering_of
from .box import Box
from .coverage import Coverage
from .directivity import Directivity
from .shape import PATH_ERROR_M, Symmetry, find_symmetry, sensitivity
from .steering import Steering
from .vectors import icosphere, lengths, unit

FIXED_VARIANCE = 1e-10  # along an axis that is not searched; it keeps covariances invertible
FIXED_COVARIANCE = FIXED_VARIANCE * np.eye(3)
RADIAL_VARIANCE = 1e-4  # likewise for the length of a direction


class Volume:
    """Positions in a box. Of a point and its mirror image in a flat array, only the one in front is searched."""

    far = False

    def __init__(self, box: Box, symmetry: Symmetry | None = None, array_radius_m: float = np.inf) -> None:
        self.low, self.high = np.array(box.low), np.array(box.high)
        self.size = self.high - self.low
        self.free = self.size > 0
        self.basis, self.longest_m, self._box = np.eye(3)[self.free], float(self.size.max()), box
        self.symmetry, self.array_radius_m = symmetry or Symmetry(self.low), array_radius_m
        if not self.free.any():
            raise InputError("the region is empty: it is a single point")
        sides = " x ".join(f"{side:g}" for side in self.size)
        if self.longest_m > limits.MAX_REGION_SIDE_M:
            limit = f"{limits.MAX_REGION_SIDE_M:g} m a side"
            raise InputError(f"the region, {sides} m, is past the limit of {limit}; is it in metres?")
        is_vast = self.longest_m > limits.MAX_ROOM_SIDE_M or self.size.prod() > limits.MAX_ROOM_VOLUME_M3
        if is_vast and self.longest_m > limits.MAX_REGION_RADII * array_radius_m:
            limit = f"{limits.MAX_ROOM_SIDE_M:g} m a side and {limits.MAX_ROOM_VOLUME_M3:g} m3"
            raise InputError(
                f"the region, {sides} m, is past the limit of {limit} for so small an array; is it in metres?"
            )

    @property
    def measure(self) -> float:
        """The volume, area or length."""
        return float(self.size[self.free].prod())

    def spacing_for(self, count: int) -> float:
        """The finest spacing whose grid has at most `count` points."""
        spacing = (self.measure / count) ** (1 / self.free.sum())
        while self.counts(spacing).prod() > count:
            spacing *= 1.02
        return float(spacing)

    def grid(self, spacing: float) -> Floats:
        """(points, 3) centres of cells no wider than `spacing`."""
        counts = self.counts(spacing)
        if counts.prod() > limits.MAX_GRID_POINTS:
            raise InputError(
                f"a grid of {spacing:g} m has {counts.prod():.3g} points in this region, and the limit "
                f"is {limits.MAX_GRID_POINTS}; use a wider spacing or a smaller region"
            )
        ticks = [low + (np.arange(count) + 0.5) * size / count for low, size, count in zip(self.low, self.size, counts)]
        return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.low + rng.random((count, 3)) * self.size

    def contains(self, points: Floats, margin: float = 1e-6) -> Flags:
        return ((points >= self.low - margin) & (points <= self.high + margin)).all(axis=-1)

    def holds(self, point: Floats) -> bool:
        """As `contains`, exactly, and quicker for one point."""
        return all(low <= value <= high for low, value, high in zip(self._box.low, point.tolist(), self._box.high))

    def confine(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.low), self.high)

    def pull_in(self, point: Floats, covariance: Floats) -> Floats:
        """The point brought inside along its most uncertain axis, which keeps its bearing from a small array."""
        excess = (point - self.confine(point)) * self.free
        if excess.any():
            axis = (excess**2 / covariance.diagonal()).argmax()
            point = point - covariance[axis] * (excess[axis] / covariance[axis, axis])
        return self.confine(point)

    def fold(self, points: Floats) -> Floats:
        if self.symmetry.front is None:
            return points
        twins = self.symmetry.centre + self.symmetry.fold(points - self.symmetry.centre)
        return np.where(self.contains(twins)[..., None], twins, points)

    def counts(self, spacing: float) -> Floats:
        return np.maximum(np.ceil(self.size / spacing - 1e-9), 1)


@dataclass(frozen=True, eq=False)
class Sphere:
    """Unit vectors from the array's centre."""

    symmetry: Symmetry
    filters: Directivity | None = None
    coverage: Coverage | None = None
    far = True
    measure = 4 * np.pi
    free = np.ones(3, bool)
    array_radius_m = np.inf  # a direction has no range

    def grid(self, level: int) -> Floats:
        """(points, 3) directions from an icosahedron refined `level` times; an arc as fine, for a line."""
        front, line = self.symmetry.front, self.symmetry.line
        if front is not None and line is not None:
            angle = np.linspace(0, np.pi, 3 * 2**level + 1)[:, None]
            points = np.cos(angle) * line + np.sin(angle) * front
        else:
            points = icosphere(level)
            points = points if front is None else points[points @ front > -1e-9]
        points = points[self.contains(points)]
        if not len(points):
            raise InputError(
                "the array's spatial filters, or its measured responses, leave no direction on the searched side"
            )
        return points

    def gains(self, points: Floats) -> Floats:
        if self.filters is None:
            return np.ones(points.shape[:-1])
        return self.filters.gains(points[..., None, :]).prod(axis=-1) ** 2  # ODAS filters both microphones of a pair

    def contains(self, points: Floats) -> Flags:
        passed = self.gains(points) >= (self.filters.least_gain if self.filters else 0) - 1e-6
        return passed & self.coverage.contains(points) if self.coverage else passed

    def confine(self, points: Floats) -> Floats:
        return unit(points)

    def pull_in(self, point: Floats, covariance: Floats) -> Floats:
        return unit(self.fold(point))

    def fold(self, points: Floats) -> Floats:
        return self.symmetry.fold(points)


Space = Volume | Sphere


def make_space(array: MicArray, region: Box | None, side: str | None) -> Space:
    """In a region, a flat array searches the side that holds clearly more of it."""
    details = hardware(array)
    cones = details.directivity or details.filters
    facing = cones.axes.mean(axis=0) if cones and lengths(cones.axes.mean(axis=0)) > 0.1 else None
    if region is None:
        steering = steering_of(array).searched
        preferred = details.front if facing is None else facing
        symmetry = find_symmetry(steering.positions, side, _covered_side(steering) if steering.coverage else preferred)
        turned_away = side and facing is not None and symmetry.front is not None and symmetry.front @ facing < 0
        if turned_away:
            raise InputError(f"side {side} is behind the microphones: the array's file says that they face away")
        return Sphere(symmetry, details.filters, steering.coverage)
    radius_m = float(lengths(array.positions).max())
    volume = Volume(region, None, radius_m)
    towards = (volume.low + volume.high) / 2 - array.positions.mean(axis=0)
    symmetry = find_symmetry(array.positions, side, facing)
    if side is None and facing is None and symmetry.front is not None:
        across = (
            towards @ symmetry.front * symmetry.front
            if symmetry.line is None
            else (towards - towards @ symmetry.line * symmetry.line)
        )
        if lengths(across) > 0.05 * abs(unit(across)) @ volume.size:
            symmetry = find_symmetry(array.positions, None, across)
    volume = Volume(region, symmetry, radius_m)
    probes = volume.grid(volume.spacing_for(2000))
    return volume if (lengths(volume.fold(probes) - probes) > 1e-4).any() else Volume(region, None, radius_m)


def _covered_side(steering: Steering) -> Floats:
    """Where the responses were measured: for a line of receivers their middle, and for a plane above or below."""
    assert steering.coverage
    middle, up = steering.coverage.middle, steering.coverage.axes[2]
    symmetry = find_symmetry(steering.positions)
    is_level = symmetry.line is None and symmetry.front is not None and abs(symmetry.front @ up) > 0.7
    return up * np.copysign(1, sum(steering.coverage.elevations_rad) + 1e-6) if is_level else middle


def range_errors_m(positions: Floats, volume: Volume) -> Floats:
    """The error to expect along the worst axis, at points spread over the volume."""
    matrices = sensitivity(positions, volume.grid(volume.spacing_for(200)))[:, volume.free][:, :, volume.free]
    return PATH_ERROR_M / np.sqrt(np.maximum(np.linalg.eigvalsh(matrices)[:, 0], 1e-18))


def resolves_range(positions: Floats, volume: Volume) -> bool:
    return bool(np.median(range_errors_m(positions, volume)) < volume.size.max() / 8)
