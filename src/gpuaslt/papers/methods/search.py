"""What the methods that search the response of all pairs have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...formats.options import number
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import PairResponse
from .method import BESIDE_M, Method, threshold_at, volume_of
from .peak import Axes, MeasuredPeak, measure
from .uncertainty import observe

SAME_PEAK_RAD = 2.5  # of phase, over the pairs


@dataclass(frozen=True)
class SearchOptions:
    threshold: float = number(6.0, 1.0, 1000.0)
    least_share: float = number(0.5, 0.0, 1.0)  # of the frame's best score
    most_pairs: int | None = number(None, 1, 10**6)
    near_tracks: float = number(
        0.15, 0.0, 1.0
    )  # the share of a random search's first points that lie around the tracks


class Search(Method):
    """A subclass proposes points. Those that chance, common noise or a stronger peak explains are dropped here."""

    single = False  # whether the method knows of one source only

    def __init__(self, setup: SearchSetup, options: SearchOptions) -> None:
        self.volume, self.rng, self._limits = volume_of(setup), setup.rng, options
        self.response = PairResponse.over(setup, options.most_pairs)
        self._positions = setup.array.positions

    @abstractmethod
    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        """(points, 3) and their scores, from `self.response`."""

    def near_tracks(self, hints: list[Estimate], points: Floats) -> Floats:
        """A peak is a few centimetres wide, so that a search which starts blind often ends on a broad side lobe."""
        if known := [one.point for one in hints if one.id]:
            near = np.resize(known, (int(self._limits.near_tracks * len(points)), 3))
            points[: len(near)] = self.volume.confine(near + self.rng.normal(0, BESIDE_M / 4, near.shape))
        return points

    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        self.response.load(frame)
        points, scores = self.propose(hints)
        chance_level, peaks, found = self.response.chance_level, list[MeasuredPeak](), []
        for at in np.argsort(-scores, kind="stable"):
            point, score = self.volume.fold(points[at]), float(scores[at])
            needed = threshold_at(point, hints, self._limits.threshold)
            if chance_level.significance(score) < needed or score < self._limits.least_share * scores.max():
                continue
            if any(self._on_peak(point, peak) for peak in peaks) or self.response.common(point) >= 0.98 * score:
                continue
            # One stencil measures how sharp the peak is. The point stays where the method put it.
            axes = Axes.at(self._positions, point, self.volume)
            peaks.append(measure(self.response.uncounted, point, axes, chance_level.wavenumber))
            # Where a few pairs' ridges cross, the score is high, but most pairs give it no support.
            supported = max(chance_level.significance(min(self.response.support(point, score), score)), 0)
            found.append(observe(peaks[-1], supported, chance_level, self.volume, self.response))
        return [one for one in found if one][: 1 if self.single else None]

    def _on_peak(self, point: Floats, peak: MeasuredPeak) -> bool:
        paths = peak.axes.directions @ (point - peak.point) * peak.axes.gains
        return bool(paths @ paths * self.response.chance_level.wavenumber**2 < SAME_PEAK_RAD**2)
