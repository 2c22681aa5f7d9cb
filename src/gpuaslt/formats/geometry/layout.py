"""What a geometry file, or a preset, says."""

from dataclasses import dataclass

from ..._types import Floats

Cones = tuple[Floats, Floats, float]  # (cones, 3) axes; (cones, 2) degrees of all-pass and no-pass; the least gain


@dataclass(frozen=True, eq=False)
class Layout:
    """geometry.array.Hardware describes the fields after the first."""

    positions: Floats  # (microphones, 2 or 3), in metres
    name: str = "array"
    origin: str = ""
    channels: tuple[int, ...] | None = None
    stream_channels: int | None = None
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
