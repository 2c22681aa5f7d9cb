"""The core on an array that moves. It follows directions in the array's own axes, and carries them along."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Estimate, Floats, Observation
from ..geometry.poses import Pose
from ..geometry.space import Volume
from ..geometry.vectors import lengths, unit
from ..results.findings import Findings
from .decision_records import MOST_SOURCES, Move
from .decisions import Decisions
from .matrix import EYE

USUAL_M = 2.0  # the distance of a source, where no region says more
APART = 0.05  # of a source's distance, that the array must move for a new bearing
MOST_BEARINGS = 48
INDEPENDENT = 3.0  # the most bearings that all count for: reflections and the poses' drift are alike in many
LEAST_RAD = 0.02  # that a bearing is off by, for the error of its pose
MISSED, MISSES = 16.0, 5  # squared standard deviations, for so many frames: the source has moved
NEAR_RAD = 0.25  # within which a detection is taken to be of a track
ROUNDS = 2  # of reweighting, in a frame


@dataclass(slots=True)
class _Crossing:
    place: Floats
    covariance: Floats
    centres: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    informations: Floats = field(default_factory=lambda: np.zeros((0, 3, 3)))  # at a distance of 1
    misses: int = 0


class Crossings:
    """Bearings-only triangulation (Stansfield, 1947): where a source stands, from its bearings as the array moves.

    The place x minimises the sum of (x - c)^T W (x - c) over the bearings, for the array's centre c, where W is a
    bearing's information across its ray, over the squared distance. Bearings from one place share their errors, so only
    one is kept.

    All is in the world's axes.
    """

    def __init__(self, region: Volume | None) -> None:
        self._region, self._of_source = region, dict[int, _Crossing]()

    @property
    def sources(self) -> list[int]:
        return list(self._of_source)

    def hear(self, bearing: Estimate, centre: Floats) -> None:
        known = self._of_source.get(bearing.source)
        if known and not self._region and math.dist(centre, known.centres[-1]) < APART * USUAL_M:
            return  # with no region, the place serves only to foresee how the bearing will move
        guess = self._guess(bearing.point, bearing.covariance, centre)
        own = self._of_source.pop(bearing.source, guess)
        information, offset = _information(bearing.point, bearing.covariance), own.place - centre
        distance, ahead = float(lengths(offset)), offset @ bearing.point > 0
        allowed = np.linalg.inv(own.covariance + (bearing.covariance + LEAST_RAD**2 * EYE) * distance**2)
        miss = offset - distance * bearing.point
        own.misses = own.misses + 1 if miss @ allowed @ miss > MISSED or not ahead else 0
        if own.misses > MISSES:
            own = guess

        # The last bearing is the present one. It is kept for good once the array is far enough from the one before.
        count = len(own.centres)
        if count > 1 and lengths(own.centres[-1] - own.centres[-2]) < APART * distance:
            count -= 1
        own.centres = np.vstack([own.centres[:count], centre])[-MOST_BEARINGS:]
        own.informations = np.concatenate([own.informations[:count], [information]])[-MOST_BEARINGS:]
        self._solve(own, guess)
        self._of_source[bearing.source] = own
        if len(self._of_source) > MOST_SOURCES:
            del self._of_source[next(iter(self._of_source))]

    def nearness(self, source: int, centre: Floats) -> float:
        """One over a source's distance."""
        own = self._of_source.get(source)
        return 1 / max(float(lengths(own.place - centre)) if own else USUAL_M, 0.1 * USUAL_M)

    def placed(self, one: Estimate, centre: Floats) -> Estimate:
        """A track's bearing as a position, from the array's centre."""
        own = self._of_source.get(one.source) or self._guess(one.point, one.covariance, centre)
        return replace(one, point=own.place - centre, velocity=np.zeros(3), covariance=own.covariance)

    def placed_detection(self, one: Observation, tracks: list[Estimate], centre: Floats) -> Observation:
        """One frame gives no range. So it has that of a placed track in its direction, or else an open one."""
        guess = self._guess(one.point, one.covariance, centre)
        nearest = max(tracks, key=lambda track: unit(track.point) @ one.point, default=None)
        if nearest is None or unit(nearest.point) @ one.point < np.cos(NEAR_RAD):
            return replace(one, point=guess.place - centre, covariance=guess.covariance)
        distance = float(lengths(nearest.point))
        return replace(one, point=distance * one.point, covariance=nearest.covariance + one.covariance * distance**2)

    def _guess(self, direction: Floats, covariance: Floats, centre: Floats) -> _Crossing:
        """Halfway along the ray's stretch within the region, give or take as much."""
        near, far = 0.0, 2 * USUAL_M
        if region := self._region:
            slopes = np.where(abs(direction) > 1e-6, direction, 1e-6)[region.free]
            ends = (np.array([region.low, region.high]) - centre)[:, region.free] / slopes
            near, far = max(ends.min(axis=0).max(), 0.0), ends.max(axis=0).min()
            far = far if far > near + 0.1 else near + 0.1 * region.longest_m
        distance = (near + far) / 2
        across = (covariance + LEAST_RAD**2 * EYE) * distance**2
        return _Crossing(centre + distance * direction, across + np.outer(direction, direction) * (far - near) ** 2 / 4)

    def _solve(self, own: _Crossing, guess: _Crossing) -> None:
        """By iteratively reweighted least squares. The guess adds only its range."""
        along = unit(guess.place - own.centres[-1])
        prior = np.outer(along, along) / (along @ guess.covariance @ along)
        share = min(INDEPENDENT / len(own.centres), 1) if len(own.centres) > 2 else 1 / len(own.centres)
        for _ in range(ROUNDS):
            offsets = own.place - own.centres
            informations = own.informations / np.maximum((offsets**2).sum(axis=1), 0.01)[:, None, None]
            squares = np.einsum("ni,nij,nj->n", offsets, informations, offsets)
            informations *= (share / (1 + squares / 4))[:, None, None]
            own.covariance = np.linalg.inv(informations.sum(axis=0) + prior)
            own.place = own.covariance @ (np.einsum("nij,nj->i", informations, own.centres) + prior @ guess.place)
            # Bearings that hardly differ cross at the array itself, which says nothing.
            if not _spans_an_angle(own.centres, guess.place, own.informations[-1]):
                own.place, own.covariance = guess.place, guess.covariance
            if self._region:
                own.place = self._region.pull_in(own.place, own.covariance)


def _information(direction: Floats, covariance: Floats) -> Floats:
    across = EYE - np.outer(direction, direction)
    return across @ np.linalg.inv(across @ covariance @ across + LEAST_RAD**2 * EYE) @ across


def _spans_an_angle(centres: Floats, place: Floats, information: Floats) -> bool:
    """Whether a source there would have had bearings that differ by more than their errors."""
    bearings = unit(place - centres)
    return bool(np.einsum("ni,ij,nj->n", bearings, information, bearings).max() > MISSED)


class Motion:
    def __init__(self, region: Volume | None) -> None:
        """With a `region`, which is in the world's axes, bearings are crossed into positions."""
        self._crossings, self._gives_positions = Crossings(region), region is not None
        self._pose: Pose | None = None

    def begin(self, pose: Pose, step: Floats, decisions: Decisions) -> None:
        """Tell the kernels and the decisions how the array has moved since the last frame."""
        before, self._pose = self._pose or pose, pose
        move = pose.centre - before.centre
        decisions.follow(pose, move, lambda source: self._crossings.nearness(source, before.centre), step)

    def move_to(self, pose: Pose) -> Move:
        """In the place of `begin`, where the device decides."""
        before, self._pose = self._pose or pose, pose
        sources = self._crossings.sources
        nearnesses = [self._crossings.nearness(source, before.centre) for source in sources]
        unused, shift = [0] * (MOST_SOURCES - len(sources)), (pose.centre - before.centre) @ pose.facing
        known = len(sources), np.array(sources + unused), np.array(nearnesses + unused)
        return Move(pose.facing.T @ before.facing, shift, 1 / USUAL_M, *known)

    def in_world(self, found: Findings, heard: set[int]) -> Findings:
        """The frame's findings, from the array's centre. The tracks of the ids in `heard` have a new bearing."""
        assert self._pose
        pose, crossings = self._pose, self._crossings
        observations, estimates = (
            list(map(pose.in_world, found.observations)),
            list(map(pose.in_world, found.estimates)),
        )
        for one in estimates:
            if one.id in heard and not pose.problem:
                crossings.hear(one, pose.centre)
        if not self._gives_positions:
            return found._replace(observations=observations, estimates=estimates)
        estimates = [crossings.placed(one, pose.centre) for one in estimates]
        observations = [crossings.placed_detection(one, estimates, pose.centre) for one in observations]
        return found._replace(observations=observations, estimates=estimates)
