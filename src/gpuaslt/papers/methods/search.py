"""What the methods that search the response of all pairs have in common."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...geometry.vectors import lengths
from ...io.read.options import number
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import PairResponse
from .method import BESIDE_M, Method, threshold_at, volume_of
from .peak import Axes, axes_at, measured, observe, stencils_at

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
        points, scores = self._significant(*self.propose(hints), hints)
        if not len(points):
            return []
        axes, chance_level = axes_at(self._positions, points, self.volume), self.response.chance_level
        kept = self._on_peaks_of_their_own(points, axes)
        points, scores, axes = points[kept], scores[kept], [axes[at] for at in kept]
        # One stencil measures how sharp a peak is. The point stays where the method put it.
        stencils = stencils_at(points, axes, chance_level.wavenumber)
        around, common, support = self.response.examine(points, scores, stencils.points)
        found = []
        for at in np.flatnonzero(common < 0.98 * scores):
            # Where a few pairs' ridges cross, the score is high, but most pairs give it no support.
            supported = max(chance_level.significance(min(support[at], scores[at])), 0)
            peak = measured(points[at], axes[at], stencils.steps_m[at], around[at])
            found.append(observe(peak, supported, chance_level, self.volume, self.response))
        return [one for one in found if one][: 1 if self.single else None]

    def _significant(self, points: Floats, scores: Floats, hints: list[Estimate]) -> tuple[Floats, Floats]:
        """Those that neither chance explains nor the frame's best outshines, the highest first."""
        order = np.argsort(-scores, kind="stable")
        points, scores = self.volume.fold(points[order]), scores[order].astype(float)
        significances = np.array(list(map(self.response.chance_level.significance, scores.tolist())))
        kept = significances >= threshold_at(points, hints, self._limits.threshold)
        kept &= scores >= self._limits.least_share * scores[:1]
        return points[kept], scores[kept]

    def _on_peaks_of_their_own(self, points: Floats, axes: list[Axes]) -> list[int]:
        """Which of the points do not lie on the peak of an earlier one."""
        to_phases = np.array([one.directions.T * one.gains for one in axes]) * self.response.chance_level.wavenumber
        on_peak = (lengths((points - points[:, None]) @ to_phases) < SAME_PEAK_RAD).tolist()  # (peaks, points)
        kept: list[int] = []
        for at in range(len(points)):
            if not any(on_peak[peak][at] for peak in kept):
                kept.append(at)
        return kept
