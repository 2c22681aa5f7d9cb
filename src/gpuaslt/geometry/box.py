"""A box to search or to ignore, and a range of directions to ignore."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Flags, Floats
from ..errors import InputError
from ..io.read.options import checked_flag, checked_number


@dataclass(frozen=True, init=False)
class Box:
    """A box to search, or to ignore.

    Two opposite corners, in metres. A side of zero length makes a plane or a line.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __init__(self, low: Sequence[float], high: Sequence[float]) -> None:
        try:
            corners = np.array([low, high], dtype=float)
        except (TypeError, ValueError):
            corners = np.empty(0)
        if corners.shape != (2, 3) or not np.isfinite(corners).all():
            raise InputError(f"a region needs two corners of three finite numbers each, not {low!r} and {high!r}")
        for name, start, end in zip("xyz", *corners):
            if start > end:
                raise InputError(f"the region is empty: {name} runs from {start:g} down to {end:g}")
        object.__setattr__(self, "low", tuple(corners[0].tolist()))
        object.__setattr__(self, "high", tuple(corners[1].tolist()))


def moved(box: Box, shift: Floats) -> Box:
    """Rounded, so that the result does not depend on how far from their origin the user's coordinates lie."""
    return Box(*np.round([box.low + shift, box.high + shift], 7))


@dataclass(frozen=True)
class Sector:
    """A range of directions to ignore.

    Directions from the array's centre, in degrees. Azimuth runs anticlockwise from its first value to its second.

    With poses, they are in the world's axes, unless the sector is `on_array`, and turns with it.
    """

    azimuth_deg: tuple[float, float]
    elevation_deg: tuple[float, float] = (-90.0, 90.0)
    on_array: bool = False

    def __post_init__(self) -> None:
        checked_flag("on_array", self.on_array)
        for name, ends, limit in ("azimuth", self.azimuth_deg, 360.0), ("elevation", self.elevation_deg, 90.0):
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise InputError(f"a sector's {name} must be two angles, not {ends!r}")
            for end in ends:
                checked_number(f"a sector's {name}", end, -limit, limit)
        if self.elevation_deg[0] > self.elevation_deg[1]:
            raise InputError("the sector is empty: its elevation must run upwards")


def within(sector: Sector, offsets: Floats) -> Flags:
    """For (..., 3) offsets from the array's centre."""
    (x, y, z), (start, end), (low, high) = np.moveaxis(offsets, -1, 0), sector.azimuth_deg, sector.elevation_deg
    width, elevations = end - start if end >= start else (end - start) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    return (low <= elevations) & (elevations <= high) & ((np.degrees(np.arctan2(y, x)) - start) % 360 <= width)
