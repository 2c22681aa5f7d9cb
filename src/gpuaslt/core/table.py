"""The track table: candidates on probation, tracks with ids that are never used again, and a limit on their number."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from .._types import Estimate, Floats
from ..geometry.space import Space, Volume
from ..geometry.vectors import unit
from .constants import Fixed, Tuned
from .matrix import offset_covariance


@dataclass(eq=False, slots=True)
class Entry:
    track_score: float = 0.0  # the log odds that it is a real source, summed over its frames
    id: int = 0  # 0 for a candidate
    source: int = 0  # the talker's number, once it is known
    silent_s: float = 0.0


AnEntry = TypeVar("AnEntry", bound=Entry)


class TrackTable(Generic[AnEntry]):
    def __init__(self, most_tracks: int) -> None:
        self.entries: list[AnEntry] = []
        self._most_tracks = most_tracks
        self._ids = count(1)

    @property
    def tracks(self) -> list[AnEntry]:
        return [one for one in self.entries if one.id]

    @property
    def candidates(self) -> list[AnEntry]:
        return [one for one in self.entries if not one.id]

    def make_background(self) -> None:
        """Turn every track into background. No id has been reported yet, so they start again from 1."""
        for one in self.tracks:
            one.id = Fixed.BACKGROUND_ID
        self._ids = count(1)

    def confirm(self, candidate: AnEntry) -> bool:
        """Make a candidate a track. In a full table it takes the place of the longest silent, if one is not active."""
        if len(tracks := self.tracks) >= self._most_tracks:
            quietest = max(tracks, key=lambda one: (one.id > 0, one.silent_s))
            if quietest.silent_s <= Fixed.ACTIVE_S or quietest.id == Fixed.BACKGROUND_ID:
                return False
            self.entries.remove(quietest)
        candidate.id = next(self._ids)
        return True

    def hand_over(self, old: AnEntry, new: AnEntry) -> None:
        """The same talker has been found again: `new` goes on as the track that `old` was."""
        new.id, new.source, new.track_score = old.id, old.source, max(old.track_score, new.track_score)
        self.entries.remove(old)


USUAL_SPEED = 0.6  # m/s, the standard deviation of a source's velocity in a room
ROOM_SIDES_M = 3.0, 10.0  # a smaller or larger region is taken as a model of a room, with speeds and lengths to scale


def scale_of(space: Space) -> float:
    """What a metre of a talker's motion comes to in this space, in its own metres or radians."""
    if not isinstance(space, Volume):
        return 1 / Tuned.TALKER_DISTANCE_M
    return space.longest_m / float(np.clip(space.longest_m, *ROOM_SIDES_M))


@dataclass(slots=True)
class _Seat:
    last: Estimate
    heard_s: float
    walked_m: float


class Seats:
    """Where each talker was last heard, so that one who speaks again gets the same `source`, even with a new track."""

    def __init__(self, space: Space) -> None:
        self._space, self._now_s, self._sources = space, 0.0, count(1)
        self._seats: dict[int, _Seat] = {}  # by source, the longest silent first
        self._of_track: dict[int, int] = {}
        self._per_m = scale_of(space)

    def wait(self, elapsed_s: float) -> None:
        self._now_s += elapsed_s

    def carry(self, move: Floats, nearness_of: Callable[[int], float]) -> None:
        """An array that gives directions has moved. `nearness_of` gives one over a source's distance."""
        for source, seat in self._seats.items() if move.any() else ():
            seat.last = replace(seat.last, point=unit(seat.last.point - move * nearness_of(source)))

    def new_source(self) -> int:
        return next(self._sources)

    def hear(self, estimate: Estimate, elapsed_s: float) -> None:
        """Note where the estimate's source speaks now."""
        before = self._seats.pop(estimate.source, None)
        walked_m = before.walked_m * math.exp(-elapsed_s / Tuned.WALK_MEMORY_S) if before else 0.0
        walked_m += math.hypot(*estimate.velocity.tolist()) / self._per_m * elapsed_s
        self._seats[estimate.source] = _Seat(estimate, self._now_s, walked_m)
        if len(self._seats) > Fixed.MOST_SEATS:
            del self._seats[next(iter(self._seats))]

    def likeliest(self, estimate: Estimate, elsewhere: set[int]) -> tuple[float, int]:
        """The log odds that a new track is a known talker, and who; 0 for nobody. Some are heard `elsewhere` now."""
        known = [
            (self._log_odds(estimate, seat), source) for source, seat in self._seats.items() if source not in elsewhere
        ]
        odds, source = max(known, default=(-math.inf, 0))
        return odds, source if odds > Tuned.NEW_TALKER_LOG_ODDS else 0

    def label(self, estimates: list[Estimate], elapsed_s: float) -> list[Estimate]:
        """For a tracker that knows nothing of talkers: its tracks of one frame, each with a source."""
        self.wait(elapsed_s)
        self._of_track = known = {one.id: self._of_track.get(one.id, 0) for one in estimates}
        for one in estimates:
            if not known[one.id]:
                active = {known[other.id] for other in estimates if other.active}
                known[one.id] = self.likeliest(one, active)[1] or self.new_source()
        labelled = [replace(one, source=known[one.id]) for one in estimates]
        for one in labelled:
            if one.active or one.source not in self._seats:
                self.hear(one, elapsed_s)
        return labelled

    def _log_odds(self, estimate: Estimate, seat: _Seat) -> float:
        """That the talker has stayed, or has walked here, against a new talker who may be anywhere."""
        space, last, silent_s = self._space, seat.last, self._now_s - seat.heard_s
        apart = estimate.point - last.point
        sway = Tuned.SWAY_RAD if space.far else Tuned.SWAY_M * min(self._per_m, 1)
        stayed = offset_covariance(estimate, last, space.array_radius_m) + np.eye(3) * sway**2
        reach = (
            Tuned.WALKING_SPEED
            * self._per_m
            * min(silent_s + 0.2, Tuned.LONGEST_WALK_S)
            * np.array([1, 1, 1 if space.far else Tuned.WALKING_CLIMB])
        )
        walked = stayed + np.eye(3) * reach**2
        walks = seat.walked_m**2 / (seat.walked_m**2 + Tuned.WALKED_M**2)
        onward = last.velocity * min(silent_s, 1.0) / 2
        density = (1 - walks) * self._density(apart, stayed, last.point) + walks * self._density(
            apart - onward, walked, last.point
        )
        return math.log(density * (2 * np.pi if space.far else space.measure) + 1e-30)

    def _density(self, offset: Floats, covariance: Floats, point: Floats) -> float:
        """Of a normal distribution, over the space's own dimensions. A sphere's are the two across the point."""
        free = self._space.free
        offset, covariance = offset[free], 2 * np.pi * covariance[np.ix_(free, free)]
        inverse = np.linalg.inv(covariance)
        determinant = np.linalg.det(covariance) * (point @ inverse @ point if self._space.far else 1)
        return math.exp(-np.pi * offset @ inverse @ offset) / math.sqrt(determinant)
