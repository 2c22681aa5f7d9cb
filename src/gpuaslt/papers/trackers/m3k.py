"""The modified 3D Kalman filter (Grondin and Michaud, 2019), for directions.

The paper sums over every assignment of V observations to I tracks, (I + 2)^V of them. An assignment's probability is
a product over the observations, so the sums factorise, and the cost here is V times I.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...core.constants import Fixed
from ...errors import InputError, option_named
from ...geometry.vectors import lengths, unit
from ...io.read.options import number
from ..response.frontend import FrameSpectra
from .association import PERSISTENT_SHARE_FAR
from .tracker import CONFIRMING, FADING_PER_S, Evidence, Tracker, TrackerSetup, held_s

PRIOR_FALSE, PRIOR_NEW, PRIOR_TRACKED = 0.1, 0.1, 0.8  # of a detection's origin, as in the paper
NEW_ENOUGH = 0.7  # the probability of being new, from which a detection starts a track
BIRTH_SPEED = 0.15  # rad/s


@dataclass(eq=False)
class _Source:
    noise: Floats
    track_score: float
    id: int = 0
    silent_s: float = 0.0


class M3k(Tracker):
    @dataclass(frozen=True)
    class Options:
        acceleration: float = number(0.08, 1e-4, 100.0)  # rad/s per root second
        spread_deg: float = number(2.0, 0.01, 90.0)  # added to an observation's own, when it is assigned
        hold_s: float = number(3.0, 0.0, 3600.0)

    def __init__(self, context: TrackerSetup, options: Options) -> None:
        if not context.space.far:
            raise InputError(
                f"m3k tracks directions, so it takes no {option_named('room')} or {option_named('region')}"
            )
        self._context, self._options, self._ids = context, options, count(1)
        self._evidence = Evidence()
        self._sources: list[_Source] = []
        self._states, self._covariances = np.zeros((0, 6)), np.zeros((0, 6, 6))

    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        self._evidence.wait(elapsed_s)
        for source in self._sources:
            source.silent_s += elapsed_s
            source.track_score -= 0 if source.id else FADING_PER_S * elapsed_s
        kept = [
            row
            for row, source in enumerate(self._sources)
            if source.track_score > 0
            and (not source.id or source.silent_s - elapsed_s <= held_s(self._options.hold_s, source.track_score))
        ]
        self._sources = [self._sources[row] for row in kept]
        # A silent source slows down, so that it is still near when it speaks again.
        motion = np.eye(6) + elapsed_s * np.eye(6, k=3)
        self._states = self._states[kept] @ motion.T
        self._states[[source.silent_s > 2 * Fixed.ACTIVE_S for source in self._sources], 3:] *= np.exp(-elapsed_s)
        self._covariances = motion @ self._covariances[kept] @ motion.T
        self._covariances[:, 3:, 3:] += self._options.acceleration**2 * elapsed_s * np.eye(3)
        self._normalise()
        return []

    def update(self, observations: list[Observation]) -> list[Estimate]:
        if observations:
            points, noises = (
                np.array([one.point for one in observations]),
                np.array([one.covariance for one in observations]),
            )
            strength = np.array(self._evidence.weigh(observations))
            tracked, new = self._assign(points, noises, strength)
            if self._sources:
                self._correct(points, noises, strength, tracked)
            known = self._states[[source.id > 0 for source in self._sources], None, :3]
            apart = (lengths(known - points) >= [one.blur for one in observations]).all(axis=0)
            born = np.flatnonzero((new > NEW_ENOUGH) & (strength > 0) & apart)
            for column in born[: 2 * self._context.max_sources + 2 - len(self._sources)]:
                self._add(observations[column], strength[column])
        for source in self._sources:
            if (
                not source.id
                and source.track_score >= CONFIRMING
                and (sum(other.id > 0 for other in self._sources) < self._context.max_sources)
            ):
                source.id = next(self._ids)
        return [
            Estimate(
                source.id,
                state[:3],
                state[3:],
                covariance[:3, :3] + PERSISTENT_SHARE_FAR * source.noise,
                source.silent_s <= Fixed.ACTIVE_S,
            )
            for source, state, covariance in zip(self._sources, self._states.copy(), self._covariances)
        ]

    def _assign(self, points: Floats, noises: Floats, strength: Floats) -> tuple[Floats, Floats]:
        """The probabilities that each observation is of each track, (tracks, observations), and of a new source."""
        spread = self._covariances[:, None, :3, :3] + noises + np.radians(self._options.spread_deg) ** 2 * np.eye(3)
        misses = points - self._states[:, None, :3]
        squares = np.vecdot(misses, np.linalg.solve(spread, misses[..., None])[..., 0])
        radial = np.vecdot((spread @ points[..., None])[..., 0], points)
        densities = np.exp(-squares / 2) * np.sqrt(radial / np.linalg.det(spread)) / (2 * np.pi)
        standing = np.array([1.0 if source.id else 0.05 for source in self._sources])[:, None]
        real = 0.75 + 0.25 * np.minimum(strength, 1)
        tracked = PRIOR_TRACKED * real * densities * standing * 4 * np.pi
        total = PRIOR_FALSE * (1 - real) + PRIOR_NEW * real + tracked.sum(axis=0)
        return tracked / total, PRIOR_NEW * real / total

    def _correct(self, points: Floats, noises: Floats, strength: Floats, tracked: Floats) -> None:
        """Each track takes its likeliest observation, with a gain weighted by the probability that it was observed."""
        observed, best = 1 - (1 - tracked).prod(axis=1), tracked.argmax(axis=1)
        covariances = self._covariances
        gains = np.linalg.solve(covariances[:, :3, :3] + noises[best], covariances[:, :3]).mT * observed[:, None, None]
        self._states += (gains @ (points[best] - self._states[:, :3])[..., None])[..., 0]
        self._covariances = covariances - gains @ covariances[:, :3]
        self._normalise()
        for source, probability, column in zip(self._sources, observed, best):
            if probability > 0.3:
                source.silent_s, source.track_score = 0.0, source.track_score + probability * strength[column]
                source.noise = source.noise + 0.1 * (noises[column] - source.noise)

    def _add(self, observation: Observation, evidence: float) -> None:
        covariance = BIRTH_SPEED**2 * np.eye(6)
        covariance[:3, :3] = observation.covariance
        self._sources.append(_Source(observation.covariance, evidence))
        self._states = np.vstack([self._states, [*observation.point, 0, 0, 0]])
        self._covariances = np.concatenate([self._covariances, covariance[None]])

    def _normalise(self) -> None:
        directions = self._states[:, :3] = unit(self._context.space.fold(self._states[:, :3]))
        self._states[:, 3:] -= np.vecdot(self._states[:, 3:], directions)[:, None] * directions
