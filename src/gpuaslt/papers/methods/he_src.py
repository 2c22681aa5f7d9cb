"""Hughes' height-estimated SRC: heights are drawn around a surface through the heads that are known."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ... import limits
from ..._types import Estimate, Floats
from ...errors import InputError
from ...formats.options import number
from ..response.frontend import SearchSetup
from .src import Src, SrcOptions

LEAST_SPREAD_M = 0.03  # of the heights right at a head: a mouth's place is known no better


class HeSrc(Src):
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
