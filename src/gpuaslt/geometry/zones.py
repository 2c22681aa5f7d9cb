"""Places whose sources are not reported: zones that the user names, and a background that is learnt."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Flags, Floats, Observation
from ..errors import InputError
from .box import Box, Sector, moved, within
from .poses import Pose

BACKGROUND_SHARE = 0.2  # of the learning frames, in which a source must be heard to count as background
MOST_PLACES = 64  # that are counted while learning: twice the most sources
BLUR_M, BLUR_RAD = 0.05, 0.04  # added to a place's own doubt: a machine's size


@dataclass(eq=False)
class _Place:
    point: Floats
    covariance: Floats
    hits: int = 1

    def covers(self, observation: Observation) -> bool:
        miss = observation.point - self.point
        return bool(miss @ np.linalg.solve(self.covariance + observation.covariance, miss) < 11)


class Zones:
    def __init__(self, excluded: Sequence[Box | Sector], learning_frames: int, origin: Floats, far: bool) -> None:
        """`origin` is the array's centre, from which points are measured."""
        if not isinstance(excluded, list | tuple) or not all(isinstance(zone, Box | Sector) for zone in excluded):
            raise InputError(f"exclude must be a list of Box or Sector, not {excluded!r}")
        if far and any(isinstance(zone, Box) for zone in excluded):
            raise InputError(
                "a box cannot be excluded when only directions are tracked; "
                "exclude a sector: AZ0:AZ1 or AZ0:AZ1,EL0:EL1, in degrees"
            )
        self._boxes = [moved(zone, -origin) for zone in excluded if isinstance(zone, Box)]
        self._sectors = [zone for zone in excluded if isinstance(zone, Sector)]
        self._origin = origin
        self._blur = BLUR_RAD if far else BLUR_M
        self._learning_frames, self._frames = learning_frames, 0
        self._places: list[_Place] = []

    def __bool__(self) -> bool:
        """Whether the user has excluded anything."""
        return bool(self._boxes or self._sectors)

    def excludes(self, points: Floats, pose: Pose | None = None) -> Flags:
        """For (..., 3) points. With a pose, or one for each, they are in the world's axes, from the array's centre."""
        excluded = np.zeros(points.shape[:-1], bool)
        for sector in self._sectors:
            excluded |= within(
                sector, np.vecdot(pose.facing.mT, points[..., None, :]) if pose and sector.on_array else points
            )
        places = points + pose.centre - self._origin if pose else points
        for box in self._boxes:
            excluded |= ((box.low <= places + 1e-6) & (places - 1e-6 <= box.high)).all(axis=-1)
        return excluded

    def filter(self, observations: list[Observation]) -> list[Observation]:
        """Call once a frame. While the background is being learnt, nothing passes."""
        self._frames += 1
        if self._frames <= self._learning_frames:
            self._learn(observations)
            return []
        return [
            one
            for one in observations
            if not self.excludes(one.point) and not any(place.covers(one) for place in self._places)
        ]

    def _learn(self, observations: list[Observation]) -> None:
        for one in observations:
            place = next((place for place in self._places if place.covers(one)), None)
            if place is None:
                self._places = sorted(self._places, key=lambda place: -place.hits)[:MOST_PLACES]
                self._places.append(_Place(one.point, one.covariance + self._blur**2 * np.eye(3)))
            else:
                place.hits += 1
                place.point = place.point + (one.point - place.point) / place.hits
        if self._frames == self._learning_frames:
            self._places = [place for place in self._places if place.hits >= BACKGROUND_SHARE * self._frames]
