"""SPSM at a cost linear in the microphones: a coarse scan, clustering, and contraction on the beams of groups.

Tracks are tried first. Each source that is found is projected out of the spectra before the next is sought.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ..arrays import Floats, lengths
from ..observation import Estimate, Observation
from ..options import number
from ..response.coarse import CoarseMap
from ..response.focus import Focus
from ..response.frontend import Setup, Sound
from .contraction import Axes, Planner, Summit, Survey
from .echoes import Echoes
from .method import Method, volume_of
from .uncertainty import observe

Outcome = Literal["source", "echo", "nothing"]

WIDEST_FOLLOW_M, WIDEST_LOBE_M = 0.3, 0.17
FAILURES = 3  # candidates that may come to nothing before a frame's search ends
MEMORY_S = 1.5  # for which common noise is expected, and a known echo is not examined again
SCAN_EVERY = 3  # frames, at the least
EXPLAINED = 0.2  # the score at which tracks account for a frame
SIDE_LOBE = 0.35  # of single microphones, as a share of the source's peak
FEW_MICROPHONES, RIDGE = 3, 0.6  # the second is support, as a share of the score
NEAR_SCORE, NEAR_M = 0.08, 0.5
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
        self._survey = Survey(self._focus.centres, self._volume)
        self._common_frames, self._memory = 0, round(MEMORY_S / setup.analysis.step_s)
        self._unscanned = SCAN_EVERY
        self._echo_peaks: dict[int, int] = {}  # points of the coarse map, and the frames for which they are passed over
        some = self._focus.centres[:: len(self._focus.centres) // 32 + 1]
        self._map_phantoms = _near_score(lengths(self._map.points[:, None] - some).mean(axis=1)).astype(np.float32)
        self._side_lobe = SIDE_LOBE * (len(self._focus.centres) / len(setup.array)) ** 0.5

    def locate(self, sound: Sound, hints: list[Estimate]) -> list[Observation]:
        self._focus.load(sound)
        self._echoes.load(sound)
        found = self._echoes.sources
        if self._common_frames:
            self._common_frames -= 1
            self._focus.remove(None)
        for hint in hints[: self._max_sources]:
            self._follow(hint)
        self._unscanned += 1
        self._echo_peaks = {peak: frames - 1 for peak, frames in self._echo_peaks.items() if frames}
        # A new sound lifts bins above the noise, and takes them from the tracks. Without that, the scan can wait.
        news = sound.steadiness()[0] < 0.8 and sum(one.score for one in found) < EXPLAINED
        if len(found) < self._max_sources and (news or self._unscanned >= SCAN_EVERY):
            followed = len(found)
            self._search(sound)
            self._unscanned = SCAN_EVERY if len(found) > followed else 0
        return list(found)

    def _follow(self, hint: Estimate) -> None:
        axes = self._survey.at(hint.point)
        lobes_m = 1 / (self._focus.odds.wavenumber * axes.gains)
        spread_m = 2.5 * np.sqrt(np.vecdot(axes.directions @ hint.covariance, axes.directions))
        radii = np.minimum(np.maximum(spread_m, 2 * lobes_m), WIDEST_FOLLOW_M)
        width = math.log(math.prod([max(count, 1) for count in (radii / lobes_m).tolist()]) + 1, WIDE_SEARCH)
        self._examine(hint.point, axes, radii, self._threshold * min(max(width**0.5, 0.7), 1.0), False)

    def _search(self, sound: Sound) -> None:
        self._focus.settle()
        scores, common = self._map.scan(sound)
        scores -= self._map_phantoms
        coarse, cell_m, failures = self._map.response, self._map.spacing_m, 0
        usual = np.sort(scores[::16])
        least = usual[len(usual) // 2] + 3 * coarse.odds.std
        for peak in self._map.peaks(scores, list(self._echo_peaks)):
            if scores[peak] < least or failures == FAILURES or len(self._echoes.sources) == self._max_sources:
                return
            point = self._map.points[peak]
            axes = self._survey.at(point)
            cloud = point + self._planner.cloud[:128] @ axes.directions * cell_m
            lobe_m = min(1.5 * axes.distance_m / (coarse.odds.wavenumber * coarse.odds.baseline_m), WIDEST_LOBE_M)
            radii_m = np.full(3, max(0.8 * cell_m, lobe_m))
            outcome = self._examine(
                cloud[coarse(cloud).argmax()], axes, radii_m, self._threshold, common > 0.7 * scores[peak]
            )
            failures += outcome != "source"
            if outcome == "echo" and self._echoes.sources:
                self._echo_peaks[peak] = self._memory

    def _examine(self, point: Floats, axes: Axes, radii_m: Floats, threshold: float, maybe_common: bool) -> Outcome:
        """Look for a source in an ellipsoid."""
        focus, odds = self._focus, self._focus.odds
        spot = focus.on(point)
        region = self._planner.search(point, axes, radii_m, odds.wavenumber)
        point, score, curvature, support = spot.contract(region)
        phantom = self._phantom_score(axes)
        whole, significance = (odds.significance(height - phantom) * spot.share**0.5 for height in (score, support))
        # Among a few microphones, one pair's ridge passes the threshold, and would take its source out of the spectra.
        if whole < threshold or (len(focus.centres) <= FEW_MICROPHONES and support < RIDGE * score):
            return "nothing"
        if maybe_common and focus.common_explains(point):
            self._common_frames = self._memory
            focus.remove(None)
            return "nothing"
        folded = self._volume.fold(point)
        summit = Summit(folded, score, curvature, self._survey.at(folded))
        observation = observe(summit, max(significance, 0), odds, self._volume, spot)
        if observation is None:
            return "nothing"
        if not self._echoes.admit(observation, focus.signal(spot, point)):
            return "echo"
        focus.keep()
        focus.remove(point)
        return "source"

    def _phantom_score(self, axes: Axes) -> float:
        """What reflections can score: a share of the strongest source, less where the groups' beams keep them out; and
        more right by the array, where each group can look at a different one. A real source so near scores far more.
        """
        strongest = max((one.score for one in self._echoes.sources), default=0.0)
        return self._side_lobe * strongest + _near_score(axes.distance_m)


def _near_score(distance_m: Any) -> Any:
    return NEAR_SCORE / (1 + (distance_m / NEAR_M) ** 2)
