"""Where each talker was last heard, so that one who speaks again gets the same `source`, even with a new track."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from .._types import Estimate, Floats
from ..geometry.space import Space, Volume
from ..geometry.vectors import unit

UPRIGHT = np.array([1.0, 1.0, 0.3])  # people move less up and down
RADIANS_PER_M = 0.5  # on the sphere, speeds are those of a talker 2 m away
USUAL_SPEED = 0.6  # m/s, the standard deviation of a source's velocity in a room
ROOM_SIDES_M = 3.0, 10.0  # a smaller or larger region is taken as a model of a room, with speeds and lengths to scale
MOST_SEATS = 64  # that are remembered; the longest silent is forgotten first
SWAY_M, SWAY_RAD = 0.1, 0.06  # by which one who sits may be off the seat
WALKING_SPEED = 0.7  # m/s, a standard deviation
LONGEST_WALK_S = 3.0  # after this long in silence, a walker may be anywhere near
WALKED_M, WALK_MEMORY_S = 0.4, 10.0  # who has come this far, within this much of their speech, is as likely to walk on
LEAST_LOG_ODDS = -1.0  # against a new talker: most who speak have spoken before


def scale_of(space: Space) -> float:
    """What a metre of a talker's motion comes to in this space, in its own metres or radians."""
    if not isinstance(space, Volume):
        return RADIANS_PER_M
    return space.longest_m / float(np.clip(space.longest_m, *ROOM_SIDES_M))


@dataclass(slots=True)
class _Seat:
    last: Estimate
    heard_s: float
    walked_m: float


class Seats:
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
        walked_m = before.walked_m * math.exp(-elapsed_s / WALK_MEMORY_S) if before else 0.0
        walked_m += math.hypot(*estimate.velocity.tolist()) / self._per_m * elapsed_s
        self._seats[estimate.source] = _Seat(estimate, self._now_s, walked_m)
        if len(self._seats) > MOST_SEATS:
            del self._seats[next(iter(self._seats))]

    def likeliest(self, estimate: Estimate, elsewhere: set[int]) -> tuple[float, int]:
        """The log odds that a new track is a known talker, and who; 0 for nobody. Some are heard `elsewhere` now."""
        known = [
            (self._log_odds(estimate, seat), source) for source, seat in self._seats.items() if source not in elsewhere
        ]
        odds, source = max(known, default=(-math.inf, 0))
        return odds, source if odds > LEAST_LOG_ODDS else 0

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
        stayed = (
            estimate.covariance
            + last.covariance
            + np.eye(3) * (SWAY_RAD if space.far else SWAY_M * min(self._per_m, 1)) ** 2
        )
        reach = (
            WALKING_SPEED
            * self._per_m
            * min(silent_s + 0.2, LONGEST_WALK_S)
            * (1 if space.far else UPRIGHT / 2 + [0.5, 0.5, 0])
        )
        walked = stayed + np.eye(3) * reach**2
        walks = seat.walked_m**2 / (seat.walked_m**2 + WALKED_M**2)
        onward = last.velocity * min(silent_s, 1.0) / 2
        density = (1 - walks) * self._density(apart, stayed) + walks * self._density(apart - onward, walked)
        return math.log(density * (2 * np.pi if space.far else space.measure) + 1e-30)

    def _density(self, offset: np.ndarray, covariance: np.ndarray) -> float:
        """Of a normal distribution, over the space's own dimensions. A sphere's are the two widest."""
        free = self._space.free
        offset, covariance = offset[free], covariance[np.ix_(free, free)]
        variances = np.linalg.eigvalsh(covariance)[int(self._space.far) :]
        return math.exp(-offset @ np.linalg.solve(covariance, offset) / 2) / math.sqrt(np.prod(2 * np.pi * variances))
