"""A range of directions to ignore."""

import math
from dataclasses import dataclass

from .._types import Floats
from ..errors import InputError
from ..formats.options import checked_flag, checked_number


@dataclass(frozen=True)
class Sector:
    """Directions from the array's centre, in degrees. Azimuth runs anticlockwise from its first value to its second.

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


def within(sector: Sector, offset: Floats) -> bool:
    (x, y, z), (start, end), (low, high) = offset, sector.azimuth_deg, sector.elevation_deg
    width = end - start if end >= start else (end - start) % 360
    return (
        low <= math.degrees(math.atan2(z, math.hypot(x, y))) <= high
        and (math.degrees(math.atan2(y, x)) - start) % 360 <= width
    )
