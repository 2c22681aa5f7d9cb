"""Fixed grids of positions, turned into table entries once, and a smooth map of a whole volume."""

import numpy as np

from ..._types import Floats
from ...dsp.sizes import power_of_two_from, round_up
from ...geometry.pairing import SHORT_PAIR_M, choose_pairs
from ...geometry.space import Volume
from ...geometry.vectors import lengths, unit
from .frontend import FrameSpectra, SearchSetup
from .operations import Operations
from .pairs import PairResponse, lay_out
from .tables import PairLayout, ScanGrid, transform_size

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


LOOK_UPS = 1_000_000  # pairs times points, which then fit a CPU's cache
WIDEST_CELL_M = 0.25  # about a head
MOST_POINTS = 60_000  # bounds the time, in a hall
TOP_HZ = (3000.0, 24000.0)  # limits of the map's band, which ends where a cell spans a period


class CoarseMap:
    def __init__(self, setup: SearchSetup, volume: Volume) -> None:
        positions, analysis, self._operations = setup.array.positions, setup.analysis, setup.operations
        pairs = choose_pairs(positions, int(np.clip(1.5 * len(positions), 120, 512)), SHORT_PAIR_M)
        wanted = max(min(LOOK_UPS // len(pairs), 12_000), volume.measure / WIDEST_CELL_M ** volume.free.sum())
        self.spacing_m = volume.spacing_for(int(min(wanted, MOST_POINTS)))
        points = volume.grid(self.spacing_m)
        twins = volume.fold(points)
        self.points = points[lengths(twins - points) < 1e-6]
        if volume.symmetry.line is not None and volume.free.all():
            # Around a line, the twins lie in one half-plane, which the grid itself may miss.
            self.points = twins[
                np.unique(np.round((twins - volume.low) / self.spacing_m), axis=0, return_index=True)[1]
            ]
        towards = unit(self.points[:: len(self.points) // 256 + 1, None] - positions) * volume.free
        # How far each pair's path difference strays within a cell decides how high a band the grid can follow.
        stray_m = np.median(lengths(towards[:, pairs[:, 0]] - towards[:, pairs[:, 1]]), axis=0) * self.spacing_m / 3
        self.top_hz = max(
            np.clip(analysis.speed_of_sound / (3 * np.median(stray_m) + 1e-9), *TOP_HZ), 3 * analysis.band_hz[0]
        )
        bins = min(power_of_two_from(0.75 * analysis.bins_to(self.top_hz)), analysis.bins)
        lags_per_m = analysis.turns_per_bin_m * transform_size(bins)
        self._widths = np.floor(stray_m * lags_per_m).astype(np.int32)
        self.response = PairResponse(setup, lay_out(setup, pairs, bins, int(self._widths.max())))
        self._grid = make_scan_grid(self.response.layout, self.points)

    def scan(self, frame: FrameSpectra) -> Floats:
        """The loudest snapshot's score at each point, in standard deviations of chance."""
        self.response.load(frame)
        row, layout = int(frame.rise().argmax()), self.response.layout
        scores = self._operations.scan(self.response.table[row : row + 1], layout, self._widths, self._grid)
        return scores / self.response.chance_levels[row].std
