"""SPSM as published: all pairs, a coarse grid, a mixture over its highest points, and a contraction per cluster."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats
from ...formats.options import number
from ...geometry.vectors import highest, lengths
from ..response.frontend import SearchSetup
from ..response.grids import GridScan
from .method import BESIDE_M
from .mixture import cluster
from .search import Search, SearchOptions

MOST_CLUSTERS = 6  # each needs some 40 of an iteration's points
SPACING_M, POINTS = 0.2, 6000  # the paper's grid. A region smaller than its room gets as many points, closer together.


class Spsm(Search):
    @dataclass(frozen=True)
    class Options(SearchOptions):
        """The paper's table II."""

        spacing_m: float | None = number(None, 0.001, 10.0)
        highest: int = number(512, 8, 10_000)
        iterations: int = number(7, 0, 100)
        points: int = number(256, 16, 100_000)  # in an iteration, over all clusters
        kept: int = number(64, 4, 10_000)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._options, self._most = options, min(setup.max_sources + 1, MOST_CLUSTERS)
        self._spacing_m = options.spacing_m or min(SPACING_M, self.volume.spacing_for(POINTS))
        self._grid = GridScan(setup.operations, self.response, self.volume.grid(self._spacing_m))

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        options, scores = self._options, self._grid.scores()
        top = highest(scores, min(options.highest, len(scores) // 4 + 1))
        points, scores = self._grid.points[top], scores[top]
        labels = cluster(points[:, self.volume.free], self._most, self._spacing_m**2 / 12)
        count = labels.max() + 1
        fresh, kept = max(options.points // count, 8), max(options.kept // count, 4)
        # The grid is read at the nearest lag. Its best points are scored again, so that all scores are alike.
        members = np.bincount(labels)[:, None]
        firsts = members.cumsum(axis=0) - members
        best = points[labels.argsort(kind="stable")[firsts + np.arange(kept) % members]]
        # A peak may be narrower than the grid. So each track that no cluster has found gets a region of its own.
        tracks = np.reshape([one.point for one in hints if one.id], (-1, 3))
        lost = tracks[lengths(tracks[:, None] - best[:, 0]).min(axis=1) > self._spacing_m / 2][: self._most]
        if options.near_tracks and len(lost):
            around = lost[:, None] + self.rng.normal(0, BESIDE_M / 5, (len(lost), kept, 3))
            best, count = np.vstack([best, self.volume.confine(around)]), count + len(lost)
            fresh = max(options.points // count, 8)
        # An iteration is one read. The first also scores the points that it starts from.
        scores, rows = np.zeros((count, 0), np.float32), np.arange(count)[:, None]
        for iteration in range(max(options.iterations, 1)):
            if options.iterations:
                best = np.concatenate([best, self._draw(best, fresh, self._spacing_m / 2 ** (iteration + 1))], axis=1)
            new_scores = self.response(best[:, scores.shape[1] :].reshape(-1, 3)).reshape(count, -1)
            scores = np.concatenate([scores, new_scores], axis=1)
            order = (-scores).argsort(axis=1)[:, :kept]
            best, scores = best[rows, order], scores[rows, order]
        return best[:, 0], scores[:, 0]

    def _draw(self, best: Floats, count: int, margin_m: float) -> Floats:
        """Points in the box around each cluster's best, along its principal axes, since a peak is a slanted ridge."""
        centres = best.sum(axis=1, keepdims=True) / best.shape[1]
        offsets = best - centres
        axes = np.linalg.eigh(offsets.mT @ offsets)[1]
        along = np.sort(offsets @ axes, axis=1)
        low, sides = along[:, :1] - margin_m / 2, along[:, -1:] - along[:, :1] + margin_m
        return self.volume.confine(centres + (low + self.rng.random((len(best), count, 3)) * sides) @ axes.mT)
