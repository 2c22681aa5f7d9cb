"""Fixed grids of positions, turned into table entries once."""

import numpy as np

from ..arrays import Floats, round_up
from ..backends.tables import PairLayout, ScanGrid

POINTS_AT_ONCE = 1024


def make_scan_grid(layout: PairLayout, points: Floats) -> ScanGrid:
    entries = np.zeros((len(layout.pairs), round_up(len(points), ScanGrid.PADDING)), np.uint16)
    for at in range(0, len(points), POINTS_AT_ONCE):
        some = points[at:at + POINTS_AT_ONCE]
        entries[:, at:at + len(some)] = np.rint(layout.lags(some) + layout.sizes[:, None] // 2) * layout.heard(some)
    hearing = np.count_nonzero(entries[:, :len(points)], axis=0)
    return ScanGrid(entries, (1 / np.maximum(hearing, 1)).astype(np.float32))
