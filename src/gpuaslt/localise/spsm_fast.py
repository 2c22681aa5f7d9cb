"""SPSM at a cost linear in the microphones: a coarse scan, clustering, and contraction on the beams of groups.

Tracks are tried first. Each source that is found is projected out of the spectra before the next is sought.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..observation import Estimate, Observation
from ..options import number
from ..response.coarse import CoarseMap
from ..response.focus import Focus
from ..response.frontend import Setup, Sound
from .contraction import Axes, Planner, Summit
from .echoes import Echoes
from .method import Method, volume_of
from .uncertainty import observe

WIDEST_FOLLOW_M = 0.3
FAILURES = 2  # candidates that may come to nothing before a frame's search ends
COMMON_MEMORY_S = 2.0
SCAN_EVERY = 3  # frames, at the least
EXPLAINED = 0.2  # the score at which tracks account for a frame
WIDE_SEARCH = 100  # lobes: chance reaches higher in a wider search than this, as the root of its logarithm


class SpsmFast(Method):
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(6.0, 1.0, 1000.0)

    def __init__(self, setup: Setup, options: Options) -> None:
        self._volume, self._threshold, self._max_sources = volume_of(setup), options.threshold, setup.max_sources
        self._map = CoarseMap(setup, self._volume)
        self._focus = Focus(setup, reach_m=1.5 * max(WIDEST_FOLLOW_M, self._map.spacing_m))
        self._planner, self._echoes = Planner(self._volume, setup.rng), Echoes(setup.analysis)
        self._common_frames, self._common_memory = 0, round(COMMON_MEMORY_S / setup.analysis.step_s)
        self._unscanned = SCAN_EVERY

    def locate(self, sound: Sound, hints: list[Estimate]) -> list[Observation]:
        self._focus.load(sound)
        self._echoes.load(sound)
        found = self._echoes.sources
        if self._common_frames:
            self._common_frames -= 1
            self._focus.remove(None)
        for hint in hints[:self._max_sources]:
            self._follow(hint)
        self._unscanned += 1
        # A new sound lifts bins above the noise, and takes them from the tracks. Without that, the scan can wait.
        news = sound.steadiness()[0] < 0.8 and sum(one.score for one in found) < EXPLAINED
        if len(found) < self._max_sources and (news or self._unscanned >= SCAN_EVERY):
            self._unscanned = 0
            self._search(sound)
        return list(found)

    def _follow(self, hint: Estimate) -> None:
        axes = Axes.at(self._focus.centres, hint.point, self._volume)
        lobes_m = 1 / (self._focus.odds.wavenumber * axes.gains)
        spread_m = 2.5 * np.sqrt(np.vecdot(axes.directions @ hint.covariance, axes.directions))
        radii = np.minimum(np.maximum(spread_m, 2 * lobes_m), WIDEST_FOLLOW_M)
        width = np.log(np.maximum(radii / lobes_m, 1).prod() + 1) / np.log(WIDE_SEARCH)
        self._examine(hint.point, axes, radii, self._threshold * min(max(width**0.5, 0.7), 1.0), False)

    def _search(self, sound: Sound) -> None:
        self._focus.settle()
        scores, common = self._map.scan(sound)
        coarse, cell_m, failures = self._map.response, self._map.spacing_m, 0
        least = np.median(scores[::8]) + 3 * coarse.odds.std
        for peak in self._map.peaks(scores):
            if scores[peak] < least or failures == FAILURES or len(self._echoes.sources) == self._max_sources:
                return
            point = self._map.points[peak]
            axes = Axes.at(self._focus.centres, point, self._volume)
            cloud = point + self._planner.cloud[:128] @ axes.directions * cell_m
            failures += not self._examine(cloud[coarse(cloud).argmax()], axes, np.full(3, 0.8 * cell_m),
                                          self._threshold, common > 0.7 * scores[peak])

    def _examine(self, point: Floats, axes: Axes, radii_m: Floats, threshold: float, maybe_common: bool) -> bool:
        """Look for a source in an ellipsoid, and say whether a new one was found."""
        focus, odds = self._focus, self._focus.odds
        spot = focus.on(point)
        point, score, curvature = spot.contract(self._planner.search(point, axes, radii_m, float(odds.wavenumber)))
        if odds.significance(score) * spot.share**0.5 < threshold:
            return False
        if maybe_common and focus.common_explains(point):
            self._common_frames = self._common_memory
            focus.remove(None)
            return False
        summit = Summit(point, score, curvature, Axes.at(focus.centres, point, self._volume))
        observation = observe(summit, odds, self._volume, spot, spot.share)
        if observation is None:
            return False
        count = len(self._echoes.sources)
        if self._echoes.admit(observation, focus.signal(spot, point)):
            focus.keep()
            focus.remove(point)
        return len(self._echoes.sources) > count
