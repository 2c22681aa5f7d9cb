"""What the engine gives back. docs/output.md describes every field."""

import math
from dataclasses import dataclass, fields
from typing import Any

from .arrays import Floats
from .geometry.icosphere import tangents
from .observation import Estimate, Observation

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


@dataclass(frozen=True, slots=True)
class Frame:
    """One line of results."""

    time: float
    activity: float
    detections: list[Detection]
    tracks: list[Track]
    centre: Vector
    gap_s: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        return {"time": self.time, "activity": self.activity, "detections": list(map(_plain, self.detections)),
                "tracks": list(map(_plain, self.tracks)), "centre": list(self.centre), "gap_s": self.gap_s}


def make_frame(time: float, observations: list[Observation], estimates: list[Estimate], centre: Floats, far: bool,
               gap_s: float = 0.0) -> Frame:
    origin = None if far else centre
    detections = [Detection(*_place(one.point, origin), round(one.score, 4), round(one.significance, 1),
                            tuple(float(f"{value:.5g}") for value in one.covariance.ravel().tolist()))
                  for one in observations]
    tracks = [Track(one.id, *_place(one.point, origin), _rounded(one.velocity, 3), _spread(one, far), one.active)
              for one in sorted(estimates, key=lambda one: one.id) if one.id]
    strongest = max((one.significance for one in observations), default=0.0)
    return Frame(round(time, 5), round(1 - math.exp(-(strongest / 6) ** 2), 3), detections, tracks,
                 _rounded(centre, 4), round(gap_s, 5))


def _plain(item: Detection | Track) -> dict[str, Any]:
    values = ((one.name, getattr(item, one.name)) for one in fields(item))
    return {name: list(value) if isinstance(value, tuple) else value for name, value in values}


def _rounded(values: Floats, digits: int) -> Vector:
    return tuple(round(value, digits) + 0.0 for value in values.tolist())


def _place(point: Floats, origin: Floats | None) -> tuple[Vector | None, Vector, float, float]:
    offset = point if origin is None else point - origin
    x, y, z = offset.tolist()
    length = math.hypot(x, y, z)
    return (None if origin is None else _rounded(point, 4), _rounded(offset / length, 5) if length else (0.0, 0.0, 1.0),
            round(math.degrees(math.atan2(y, x)), 2) + 0.0,
            round(math.degrees(math.atan2(z, math.hypot(x, y))), 2) + 0.0)


def _spread(estimate: Estimate, far: bool) -> Vector:
    if not far:
        return _rounded(estimate.covariance.diagonal() ** 0.5, 4)
    east, north = (float(axis @ estimate.covariance @ axis) for axis in tangents(estimate.point))
    return tuple(round(math.degrees(math.sqrt(variance)), 2) for variance in (east, north, east + north))
