"""What the engine gives back. docs/output.md describes every field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ._types import Estimate, Floats, Observation

Vector = tuple[float, ...]
NINE_FIGURES = "%.5g " * 9


@dataclass(frozen=True, slots=True)
class Detection:
    """A source heard in this frame alone."""

    position: Vector | None
    direction: Vector
    azimuth_deg: float
    elevation_deg: float
    score: float
    significance: float
    covariance: Vector


@dataclass(frozen=True, slots=True)
class Track:
    """A source followed over time."""

    id: int
    position: Vector | None
    direction: Vector
    azimuth_deg: float
    elevation_deg: float
    velocity: Vector
    std: Vector
    active: bool
    source: int = 0


@dataclass(frozen=True, slots=True, eq=False)
class TrackAudio:
    """New samples of one track's sound: mono float32, at the input's rate."""

    id: int
    start: int  # the number of the input's sample that the first one belongs to
    samples: Floats


@dataclass(frozen=True, slots=True)
class Fault:
    """Something that is wrong with the input."""

    kind: str
    channels: tuple[int, ...]  # of the stream, from 0; empty if it concerns no channel in particular
    message: str

    def to_dict(self) -> dict[str, Any]:
        return {"kind": self.kind, "channels": list(self.channels), "message": self.message}


@dataclass(frozen=True, slots=True)
class Frame:
    """One line of results."""

    time: float
    activity: float
    detections: list[Detection]
    tracks: list[Track]
    centre: Vector
    gap_s: float = 0.0
    audio: tuple[TrackAudio, ...] = ()
    warnings: list[Fault] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "activity": self.activity,
            "detections": list(map(_plain, self.detections)),
            "tracks": list(map(_plain, self.tracks)),
            "centre": list(self.centre),
            "gap_s": self.gap_s,
            "warnings": [fault.to_dict() for fault in self.warnings],
        }


def make_frame(
    time: float,
    observations: list[Observation],
    estimates: list[Estimate],
    centre: Floats,
    far: bool,
    gap_s: float = 0.0,
    audio: tuple[TrackAudio, ...] = (),
    warnings: list[Fault] | None = None,
) -> Frame:
    """Points are measured from `centre`."""
    origin = None if far else centre.tolist()
    detections = [
        Detection(
            *_place(one.point, origin),
            round(one.score, 4),
            round(one.significance, 1),
            tuple(map(float, (NINE_FIGURES % tuple(one.covariance.ravel().tolist())).split())),
        )
        for one in observations
    ]
    tracks = [
        Track(
            one.id,
            *_place(one.point, origin),
            _rounded(one.velocity.tolist(), 3),
            _spread(one, far),
            one.active,
            one.source,
        )
        for one in sorted(estimates, key=lambda one: one.id)
        if one.id
    ]
    strongest = max((one.significance for one in observations), default=0.0)
    return Frame(
        round(time, 5),
        round(1 - math.exp(-((strongest / 6) ** 2)), 3),
        detections,
        tracks,
        _rounded(centre.tolist(), 4),
        round(gap_s, 5),
        audio,
        warnings or [],
    )


# From here on, in plain floats: on three values, NumPy takes several times as long.
def _plain(item: Detection | Track) -> dict[str, Any]:
    return {name: list(value) if type(value := getattr(item, name)) is tuple else value for name in item.__slots__}


def _rounded(values: Sequence[float], digits: int) -> Vector:
    return tuple([round(value, digits) + 0.0 for value in values])


def _place(point: Floats, origin: Vector | None) -> tuple[Vector | None, Vector, float, float]:
    x, y, z = point.tolist()
    length = math.hypot(x, y, z)
    return (
        None if origin is None else _rounded((x + origin[0], y + origin[1], z + origin[2]), 4),
        _rounded((x / length, y / length, z / length), 5) if length else (0.0, 0.0, 1.0),
        *angles_deg(x, y, z),
    )


def angles_deg(x: float, y: float, z: float) -> tuple[float, float]:
    """A vector's azimuth and elevation."""
    azimuth, elevation = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    return round(math.degrees(azimuth), 2) + 0.0, round(math.degrees(elevation), 2) + 0.0


def _spread(estimate: Estimate, far: bool) -> Vector:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = estimate.covariance.tolist()
    if not far:
        return _rounded((xx**0.5, yy**0.5, zz**0.5), 4)
    x, y, z = estimate.point.tolist()
    cos, sin = math.cos(azimuth := math.atan2(y, x)), math.sin(azimuth)
    east, north = (
        u * u * xx + v * v * yy + w * w * zz + 2 * (u * v * xy + u * w * xz + v * w * yz)
        for u, v, w in ((-sin, cos, 0), (-z * cos, -z * sin, math.hypot(x, y)))
    )
    return _rounded([math.degrees(math.sqrt(abs(variance))) for variance in (east, north, east + north)], 2)
