"""Stochastic region contraction (Do, Silverman and Yu), in the three variants that Hughes compares. One source."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats
from ...formats.options import choice, number
from ...geometry.vectors import highest
from ..response.frontend import SearchSetup
from .search import Search, SearchOptions

REFILL = 128  # points in one call, while variants I and II look for enough good ones


@dataclass(frozen=True)
class SrcOptions(SearchOptions):
    variant: int = choice(1, 2, 3)
    points: int = number(3000, 16, 1_000_000)  # at first, and for variant III in every round
    kept: int = number(100, 4, 10_000)
    voxel_m: float = number(0.01, 1e-4, 10.0)
    most_evaluations: int = number(60_000, 16, 10**8)


class Src(Search):
    Options, single = SrcOptions, True

    def __init__(self, setup: SearchSetup, options: SrcOptions) -> None:
        super().__init__(setup, options)
        self._options = options

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        options, last = self._options, self.response.evaluations + self._options.most_evaluations
        points = self.near_tracks(hints, self._draw(self.volume.low, self.volume.high, options.points))
        scores = self.response(points)
        # The best of those around a track stands in, if the contraction ends on something too faint to be a source.
        seeded = highest(scores[: int(options.near_tracks * len(points)) * any(one.id for one in hints)], 1)
        spare = points[seeded], scores[seeded]
        while True:
            best = highest(scores, min(options.kept, options.points // 4))
            points, scores = points[best], scores[best]
            size = np.ptp(points, axis=0)[self.volume.free]
            if (size / options.voxel_m).prod() <= 1 or self.response.evaluations >= last or scores[0] == scores[-1]:
                return np.vstack([points[:1], spare[0]]), np.r_[scores[:1], spare[1]]
            points, scores = self._refill(points, scores, last)

    def _refill(self, points: Floats, scores: Floats, last: int) -> tuple[Floats, Floats]:
        """Add points in the box around the best. I replaces those below their mean with ones above it, II with ones
        above their worst, and III draws a fixed number.
        """
        variant, low, high = self._options.variant, points.min(axis=0), points.max(axis=0)
        bar, wanted = scores.mean() if variant == 1 else scores.min(), int((scores <= scores.mean()).sum())
        while wanted > 0 and self.response.evaluations < last:
            drawn = self._draw(low, high, self._options.points if variant == 3 else REFILL)
            heights = self.response(drawn)
            points, scores = np.vstack([points, drawn[heights > bar]]), np.append(scores, heights[heights > bar])
            wanted = 0 if variant == 3 else wanted - int((heights > bar).sum())
        return points, scores

    def _draw(self, low: Floats, high: Floats, count: int) -> Floats:
        return low + self.rng.random((count, 3)) * (high - low)
