"""Stochastic region contraction (Do, Silverman and Yu), in the three variants that Hughes compares. One source."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ... import limits
from ..._types import Estimate, Floats
from ...errors import InputError
from ...geometry.vectors import highest
from ...io.read.options import choice, number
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


LEAST_SPREAD_M = 0.03  # of the heights right at a head: a mouth's place is known no better


class HeSrc(Src):
    """Hughes' height-estimated SRC: heights are drawn around a surface through the heads that are known."""

    @dataclass(frozen=True)
    class Options(SrcOptions):
        points: int = number(1000, 16, 1_000_000)
        kept: int = number(30, 4, 10_000)
        spread_m: float = number(0.4, 0.0, 100.0)  # of the height, far from any head
        reach_m: float = number(2.0, 0.01, 100.0)  # from a head, over which the spread grows to that
        uniform_share: float = number(0.1, 0.0, 1.0)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._sampling, self._given, self._heads = options, np.zeros((0, 3)), np.zeros((0, 3))
        self._origin = setup.origin

    def set_heads(self, positions: ArrayLike) -> None:
        try:
            heads = np.array(positions, float)
        except (TypeError, ValueError):
            heads = np.full(1, np.nan)
        if heads.size and (heads.shape[1:] != (3,) or len(heads) > limits.MAX_SOURCES or not np.isfinite(heads).all()):
            raise InputError(f"heads must be finite numbers of shape (heads, 3), for up to {limits.MAX_SOURCES} heads")
        self._given = heads.reshape(-1, 3) - self._origin

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        tracked = np.reshape([hint.point for hint in hints if hint.id], (-1, 3))
        self._heads = (self._given if len(self._given) else tracked) if self.volume.free[2] else tracked[:0]
        if len(self._heads):
            # The corners, just outside the region, take the height of the nearest head.
            (left, bottom, _), (right, top, _) = self.volume.low - 0.01, self.volume.high + 0.01
            corners = np.array([(left, bottom), (left, top), (right, bottom), (right, top)])
            self._nearest = KDTree(self._heads[:, :2])
            self._surface = LinearNDInterpolator(
                np.vstack([self._heads[:, :2], corners]),
                np.append(self._heads[:, 2], self._heads[self._nearest.query(corners)[1], 2]),
            )
        return super().propose(hints)

    def _draw(self, low: Floats, high: Floats, count: int) -> Floats:
        points, options = super()._draw(low, high, count), self._sampling
        if len(self._heads):
            biased = points[int(options.uniform_share * count) :]
            heights, distances = self._surface(biased[:, :2]), self._nearest.query(biased[:, :2])[0]
            spreads = LEAST_SPREAD_M - options.spread_m * np.expm1(-distances / options.reach_m)
            below, above = ndtr((low[2] - heights) / spreads), ndtr((high[2] - heights) / spreads)
            drawn = heights + spreads * ndtri(below + self.rng.random(len(biased)) * (above - below))
            # Where the box has closed in far from the surface, the uniform height stays.
            biased[:, 2] = np.where(above - below > 1e-3, drawn, biased[:, 2])
        return points
