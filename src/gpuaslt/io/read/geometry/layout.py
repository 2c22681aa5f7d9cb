"""What a geometry file, or a preset, says."""

from dataclasses import dataclass
from typing import NamedTuple

from ...._types import Floats

Cones = tuple[Floats, Floats, float]  # (cones, 3) axes; (cones, 2) degrees of all-pass and no-pass; the least gain


class Responses(NamedTuple):
    directions: Floats  # (directions, 3)
    hertz: Floats
    values: Floats  # (frequencies, directions, channels), complex


ACOULAR = "a file of Acoular's"  # as an origin


@dataclass(frozen=True, eq=False)
class Layout:
    """geometry.array.Hardware describes the fields between the first and the last two."""

    positions: Floats  # (microphones, 2 or 3), in metres
    name: str = "array"
    origin: str = ""
    channels: tuple[int, ...] | None = None
    stream_channels: int | None = None
    reference: tuple[int, ...] = ()
    sample_rate: int | None = None
    front: Floats | None = None
    directivity: Cones | None = None
    filters: Cones | None = None
    covariances: Floats | None = None
    inverted: tuple[int, ...] = ()
    delays_s: tuple[float, ...] = ()
    speed_of_sound: float | None = None
    position_error_m: float | None = None
    speed_std: float = 5.0
    responses: Responses | None = None  # of a body that was measured
    is_ball: bool = False  # whether the microphones lie on a solid sphere
