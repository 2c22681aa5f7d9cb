"""What the engine gives back. docs/output.md describes every field."""

import math
from dataclasses import dataclass, field
from typing import Any

from .._types import Floats

Vector = tuple[float, ...]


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
    steady: bool = False  # whether its sound is like a fan's, with no onsets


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
    focus: int | None = None  # the source that a camera should show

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
            "focus": self.focus,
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
    centre, focus = tuple(fields["centre"]), fields.get("focus")
    return Frame(fields["time"], fields["activity"], *heard, centre, fields["gap_s"], (), *told, focus=focus)


def _plain(item: Detection | Track | Turn, names: tuple[str, ...] = ()) -> dict[str, Any]:
    return {
        name: list(value) if type(value := getattr(item, name)) is tuple else value for name in names or item.__slots__
    }


def angles_deg(x: float, y: float, z: float) -> tuple[float, float]:
    """A vector's azimuth and elevation."""
    azimuth, elevation = math.atan2(y, x), math.atan2(z, math.hypot(x, y))
    return round(100 * math.degrees(azimuth)) / 100, round(100 * math.degrees(elevation)) / 100
