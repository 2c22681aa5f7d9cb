"""SPSM at a cost linear in the microphones: a coarse scan, clustering, and contraction on the beams of groups.

Tracks are tried first. Each source that is found is projected out of the spectra before the next is sought.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, lengths
from ..observation import Estimate, Observation, Response
from ..options import number
from ..response.chance import Odds
from ..response.coarse import CoarseMap
from ..response.focus import Focus, Spot
from ..response.frontend import Setup, Sound
from .climb import Axes, Summit, climb
from .echoes import copy_delay
from .method import Method, volume_of
from .uncertainty import observe

CLOUD_POINTS = 2048
WIDEST_FOLLOW_M = 0.3
FAILURES = 2  # candidates that may come to nothing before a frame's search ends
COMMON_MEMORY_S = 2.0
ALIKE, SAME_SIGNAL = 7.0, 12.0  # likeness of two signals; two talkers leak into each other's beams a little


@dataclass(frozen=True, eq=False, slots=True)
class _Found:
    observation: Observation
    signal: Floats


class SpsmFast(Method):
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(6.0, 1.0, 1000.0)

    def __init__(self, setup: Setup, options: Options) -> None:
        self._volume, self._threshold = volume_of(setup), options.threshold
        self._max_sources = setup.max_sources
        self._map = CoarseMap(setup, self._volume)
        self._focus = Focus(setup, reach_m=1.5 * max(WIDEST_FOLLOW_M, self._map.spacing_m))
        self._cloud = _ball(setup.rng, len(self._volume.basis))
        self._common_frames, self._common_memory = 0, round(COMMON_MEMORY_S / setup.analysis.step_s)
        self._found: list[_Found] = []

    def locate(self, sound: Sound, hints: list[Estimate]) -> list[Observation]:
        self._found, self._slot = [], 0
        odds = self._focus.chance.odds(sound.weights[0])
        if self._common_frames:
            self._common_frames -= 1
            self._focus.remove(sound, None)
        for hint in hints[:self._max_sources]:
            self._follow(sound, hint, odds)
        if len(self._found) < self._max_sources:
            self._search(sound, odds)
        return [found.observation for found in self._found]

    def _follow(self, sound: Sound, hint: Estimate, odds: Odds) -> None:
        axes = Axes.at(self._focus.centres, hint.point, self._volume)
        spread_m = 3 * np.sqrt(np.vecdot(axes.directions @ hint.covariance, axes.directions))
        radii = np.minimum(np.maximum(spread_m, 2 / odds.wavenumber / axes.gains), WIDEST_FOLLOW_M)
        self._examine(sound, hint.point, axes, radii, odds, 0.7 * self._threshold, False)

    def _search(self, sound: Sound, odds: Odds) -> None:
        scores, common = self._map.scan(sound)
        coarse, failures = self._map.response, 0
        least = np.median(scores[::8]) + 3 * coarse.odds.std
        for peak in self._map.peaks(scores):
            if scores[peak] < least or failures == FAILURES or len(self._found) == self._max_sources:
                return
            point, cell_m = self._map.points[peak], self._map.spacing_m
            axes = Axes.at(self._focus.centres, point, self._volume)
            cloud = point + self._cloud[:128] @ axes.directions * cell_m
            point = cloud[coarse(cloud).argmax()]
            failures += not self._examine(sound, point, axes, np.full(len(axes.gains), 0.8 * cell_m), odds,
                                          self._threshold, common > 0.7 * scores[peak])

    def _examine(self, sound: Sound, point: Floats, axes: Axes, radii_m: Floats, odds: Odds, threshold: float,
                 maybe_common: bool) -> bool:
        """Look for a source in an ellipsoid, and say whether a new one was found."""
        spot = self._focus.on(sound, point, self._slot)
        summit = self._contract(spot, point, axes, radii_m, odds, threshold / spot.share**0.5)
        if summit is None:
            return False
        if maybe_common and self._focus.common_explains(sound, summit.point):
            self._common_frames = self._common_memory
            self._focus.remove(sound, None)
            return False
        observation = observe(summit, odds, self._volume, spot, spot.share)
        if observation is None or observation.significance < threshold:
            return False
        self._slot += 1
        return self._admit(_Found(observation, self._focus.remove(sound, summit.point)), sound)

    def _contract(self, spot: Spot, point: Floats, axes: Axes, radii_m: Floats, odds: Odds,
                  threshold: float) -> Summit | None:
        """Draw points about a lobe apart, shrink the region around the best, and climb from there."""
        wavenumber = float(odds.wavenumber)
        while True:
            lobes = np.maximum(radii_m * axes.gains * wavenumber, 1)
            count = int(min(max(lobes.prod() * 2, 64), CLOUD_POINTS))
            # Along an axis that the peak fills, the scores of scattered points say nothing: the climb sees to it.
            cloud = point + self._cloud[:count] @ (axes.directions * (radii_m * (lobes > 1))[:, None])
            scores = spot(cloud)
            point = cloud[scores.argmax()]
            if odds.significance(scores.max()) < 0.7 * threshold:
                return None
            if count < CLOUD_POINTS:
                return climb(spot, point, self._focus.centres, self._volume, wavenumber, 4)
            radii_m = radii_m / 4

    def _admit(self, new: _Found, sound: Sound) -> bool:
        """Of two copies of one signal, keep the first to arrive, unless it is far the weaker."""
        if self._found:
            source, likeness, delay = copy_delay(new.signal, np.array([one.signal for one in self._found]),
                                                 sound.weights[0])
            ratio = new.observation.score / self._found[source].observation.score
            if likeness > (SAME_SIGNAL if 0.6 < ratio < 1 / 0.6 else ALIKE):
                if ratio > (0.6 if delay < 0 else 1 / 0.6):
                    self._found[source] = new
                return False
        self._found.append(new)
        return True


def _ball(rng: np.random.Generator, dimensions: int) -> Floats:
    """Points in the unit ball, the centre first, of which any first few are spread evenly (Roberts' sequence)."""
    root = {1: 1.6180339887, 2: 1.3247179572, 3: 1.2207440846}[dimensions]
    points = (rng.random(dimensions) + np.outer(np.arange(2 * CLOUD_POINTS + 99), root ** -np.arange(1, dimensions + 1))) % 1
    points = 2 * points - 1
    return np.vstack([np.zeros(dimensions), points[lengths(points) <= 1]])[:CLOUD_POINTS]
