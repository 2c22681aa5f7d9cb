"""The exhaustive reference: every point of a fine grid, by all pairs."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from ..._types import Estimate, Floats
from ...geometry.vectors import highest
from ...io.read.options import number
from ..response.frontend import SearchSetup
from ..response.grids import GridScan
from .hsda import Hsda
from .method import Method
from .search import Search, SearchOptions

USUAL_POINTS = 50_000  # a second or less a frame on a CPU; 10 cm apart in a room


class Grid(Search):
    @dataclass(frozen=True)
    class Options(SearchOptions):
        spacing_m: float | None = number(None, 0.001, 10.0)
        level: int = number(4, 1, 4)  # of the icosahedron, for directions

    def __new__(cls, setup: SearchSetup, options: Options) -> Method:  # type: ignore[misc]
        if setup.space.far:
            return Hsda(setup, Hsda.Options(options.threshold, options.level, options.level))
        return super().__new__(cls)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        spacing = options.spacing_m or self.volume.spacing_for(USUAL_POINTS)
        self._grid = GridScan(setup.operations, self.response, self.volume.grid(spacing))
        self._shape, self._most = self.volume.counts(spacing).astype(int), 4 * setup.max_sources

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        scores = self._grid.scores()
        peaks = np.flatnonzero(maximum_filter(scores.reshape(self._shape), 3).ravel() == scores)
        points = self._grid.points[peaks[highest(scores[peaks], self._most)]]
        return points, self.response(points)
