"""Fixed grids of positions, turned into table entries once."""

import numpy as np

from ..._types import Floats
from ...sizes import round_up
from .operations import Operations
from .pairs import PairResponse
from .tables import PairLayout, ScanGrid

POINTS_AT_ONCE = 1024
MOST_ENTRIES = 100_000_000


def make_scan_grid(layout: PairLayout, points: Floats) -> ScanGrid:
    entries = np.zeros((len(layout.pairs), round_up(len(points), ScanGrid.PADDING)), np.uint16)
    for at in range(0, len(points), POINTS_AT_ONCE):
        some = points[at : at + POINTS_AT_ONCE]
        entries[:, at : at + len(some)] = np.rint(layout.lags(some) + layout.sizes[:, None] // 2) * layout.heard(some)
    hearing = np.count_nonzero(entries[:, : len(points)], axis=0)
    return ScanGrid(entries, (1 / np.maximum(hearing, 1)).astype(np.float32))


class GridScan:
    """A response on a fixed grid: by table look-ups if their entries fit in memory, and otherwise point by point."""

    def __init__(self, operations: Operations, response: PairResponse, points: Floats) -> None:
        self.points, self._operations, self._response = points, operations, response
        pairs = len(response.layout.pairs)
        fits = pairs * len(points) <= (MOST_ENTRIES // 4 if operations.backend.name == "numpy" else MOST_ENTRIES)
        self._grid = make_scan_grid(response.layout, points) if fits else None
        self._widths = np.zeros(pairs, np.int32)

    def scores(self) -> Floats:
        if self._grid is None:
            return self._response(self.points)
        self._response.evaluations += len(self.points)
        return self._operations.scan(self._response.table, self._response.layout, self._widths, self._grid)
