"""What the engine gives back. docs/output.md describes every field."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

from ._types import Estimate, Floats, Observation

Vector = tuple[float, ...]
SIX_FIGURES = "%.5g " * 6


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
    level_db: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class TrackAudio:
    """New samples of one track's sound: mono float32, at the input's rate."""

    id: int
    start: int  # the number of the input's sample that the first one belongs to
    samples: Floats
    source: int = 0


@dataclass(frozen=True, slots=True)
class Turn:
    """A stretch of time in which one source sounds, and its mean place meanwhile. Times are in seconds."""

    source: int
    start: float
    end: float
    position: Vector | None
    direction: Vector
    azimuth_deg: float
    elevation_deg: float
    confidence: float = 1.0  # from 0 to 1, that it is real
    audio: Floats | None = field(default=None, compare=False, repr=False)  # its samples, with separation

    def to_dict(self) -> dict[str, Any]:
        """Without the audio."""
        return _plain(self, self.__slots__[:-1])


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
    turns: list[Turn] = field(default_factory=list)  # that have ended in this frame

    def to_dict(self) -> dict[str, Any]:
        return {
            "time": self.time,
            "activity": self.activity,
            "detections": list(map(_plain, self.detections)),
            "tracks": list(map(_plain, self.tracks)),
            "centre": list(self.centre),
            "gap_s": self.gap_s,
            "warnings": [fault.to_dict() for fault in self.warnings],
            "turns": [turn.to_dict() for turn in self.turns],
        }


def frame_from_dict(fields: dict[str, Any]) -> Frame:
    """The inverse of `Frame.to_dict`. Other fields are passed over."""

    def items(kind: Any, name: str) -> list[Any]:
        return [
            kind(**{key: tuple(value) if isinstance(value, list) else value for key, value in one.items()})
            for one in fields.get(name, ())
        ]

    heard = items(Detection, "detections"), items(Track, "tracks")
    told = items(Fault, "warnings"), items(Turn, "turns")
    return Frame(fields["time"], fields["activity"], *heard, tuple(fields["centre"]), fields["gap_s"], (), *told)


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
    x, y, z = centre.tolist()
    origin = None if far else (x, y, z)
    detections = [_detection(one, origin) for one in observations]
    tracks = [_track(one, origin) for one in sorted(estimates, key=attrgetter("id")) if one.id]
    strongest = max([0.0, *[one.significance for one in observations]])
    return Frame(
        round(time, 5),
        round(1 - math.exp(-((strongest / 6) ** 2)), 3),
        detections,
        tracks,
        _rounded(x, y, z, 1e4),
        round(gap_s, 5),
        audio,
        warnings or [],
    )


# From here on, in plain floats: on three values, NumPy takes several times as long.
def reworded(frame: Frame, reword: Callable[[str], str]) -> Frame:
    """The frame, with each warning's message put through `reword`."""
    if not frame.warnings:
        return frame
    return replace(frame, warnings=[replace(one, message=reword(one.message)) for one in frame.warnings])


def _plain(item: Detection | Track | Turn, names: tuple[str, ...] = ()) -> dict[str, Any]:
    return {
        name: list(value) if type(value := getattr(item, name)) is tuple else value for name in names or item.__slots__
    }


def _detection(one: Observation, origin: Vector | None) -> Detection:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = one.covariance.tolist()
    xx, xy, xz, yy, yz, zz = map(float, (SIX_FIGURES % (xx, xy, xz, yy, yz, zz)).split())
    score, significance = round(one.score, 4), round(one.significance, 1)
    return Detection(*_place(one.point, origin), score, significance, (xx, xy, xz, xy, yy, yz, xz, yz, zz))


def _track(one: Estimate, origin: Vector | None) -> Track:
    x, y, z = one.velocity.tolist()
    velocity, std = _rounded(x, y, z, 1e3), _spread(one, far=origin is None)
    level_db = None if one.power is None else round(100 * math.log10(one.power + 1e-12)) / 10
    return Track(one.id, *_place(one.point, origin), velocity, std, one.active, one.source, level_db)


def _rounded(x: float, y: float, z: float, scale: float) -> Vector:
    """To multiples of one over `scale`. Python rounds to whole numbers far faster than to digits."""
    return round(x * scale) / scale, round(y * scale) / scale, round(z * scale) / scale


def _place(point: Floats, origin: Vector | None) -> tuple[Vector | None, Vector, float, float]:
    x, y, z = point.tolist()
    length = math.hypot(x, y, z)
    return (
        None if origin is None else _rounded(x + origin[0], y + origin[1], z + origin[2], 1e4),
        _rounded(x / length, y / length, z / length, 1e5) if length else (0.0, 0.0, 1.0),
        *angles_deg(x, y, z),
    )


def angles_deg(x: float, y: float, z: float) -> tuple[float, float]:
    """A vector's azimuth and elevation."""
    azimuth, elevation = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    return round(100 * math.degrees(azimuth)) / 100, round(100 * math.degrees(elevation)) / 100


def _spread(estimate: Estimate, far: bool) -> Vector:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = estimate.covariance.tolist()
    if not far:
        return _rounded(xx**0.5, yy**0.5, zz**0.5, 1e4)
    x, y, z = estimate.point.tolist()
    cos, sin, level = math.cos(azimuth := math.atan2(y, x)), math.sin(azimuth), math.hypot(x, y)
    east = sin * sin * xx + cos * cos * yy - 2 * sin * cos * xy
    outward = cos * cos * xx + sin * sin * yy + 2 * sin * cos * xy
    north = z * z * outward + level * level * zz - 2 * z * level * (cos * xz + sin * yz)
    degrees = math.degrees(1)
    return _rounded(degrees * abs(east) ** 0.5, degrees * abs(north) ** 0.5, degrees * abs(east + north) ** 0.5, 1e2)
