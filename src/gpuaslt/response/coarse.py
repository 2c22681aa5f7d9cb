"""A smooth map of a whole volume, from a few hundred short pairs."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..arrays import Floats, Ints, highest, lengths, power_of_two_from, unit
from ..backends.tables import ScanGrid, transform_size
from ..geometry.pairing import SHORT_PAIR_M, choose_pairs
from ..geometry.space import Volume
from .frontend import Setup, Sound
from .grids import make_scan_grid
from .pairs import PairResponse, lay_out

LOOK_UPS = 1_000_000
WIDEST_CELL_M = 0.25
MOST_POINTS = 60_000
TOP_HZ = (3000.0, 24000.0)
PEAK_POINTS = 384


class CoarseMap:
    def __init__(self, setup: Setup, volume: Volume) -> None:
        positions, analysis, self._backend = setup.array.positions, setup.analysis, setup.backend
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
        self._grid = _with_no_delay(make_scan_grid(self.response.layout, self.points), self.response.layout.sizes)
        self._lags = np.ascontiguousarray(self._grid.entries[:: len(pairs) // 48 + 1].T, np.float32)
        self._lobe = (3 * max(bins * analysis.frequencies[1] / 12000, 1) + 2 * self._widths.mean()) * self._lags.shape[
            1
        ]

    def scan(self, sound: Sound) -> tuple[Floats, float]:
        """The score at each point, and that of no delay at all."""
        self.response.load(sound)
        scores = self._backend.scan(self.response.table, self.response.layout, self._widths, self._grid)
        return scores[:-1], float(scores[-1])

    def peaks(self, scores: Floats, avoided: Iterable[int] = ()) -> Iterator[int]:
        """Cluster the highest points by their delays, and yield each cluster's best, the highest first."""
        top = highest(scores, PEAK_POINTS)
        for point in avoided:
            top = self._apart(top, point)
        while len(top):
            yield int(top[0])
            top = self._apart(top, top[0])

    def _apart(self, points: Ints, point: int) -> Ints:
        return points[abs(self._lags[points] - self._lags[point]).sum(axis=1) > self._lobe]


def _with_no_delay(grid: ScanGrid, sizes: Floats) -> ScanGrid:
    count = len(grid.shares)
    entries = np.pad(grid.entries, ((0, 0), (0, ScanGrid.PADDING * (count % ScanGrid.PADDING == 0))))
    entries[:, count] = sizes // 2
    return ScanGrid(entries, np.append(grid.shares, np.float32(1 / len(sizes))))
