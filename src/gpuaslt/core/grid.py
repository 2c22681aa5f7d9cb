"""The coarse grid on which new sources are sought, and where each pair's pyramid of correlations lies in memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from ..dsp.sizes import VECTOR, power_of_two_from, round_up
from ..geometry.directivity import Directivity
from ..geometry.pairing import pair_lengths
from ..geometry.space import Space, Sphere
from ..geometry.steering import Steering
from ..geometry.vectors import lengths, spacing_rad, unit
from .constants import Fixed

LOOK_UPS = 1_500_000  # pairs times cells in a room's map, which fixes its cost
MOST_CELLS, PLANE_CELLS = 27_000, 4000
WIDENING = 1.3  # times the spread of a pair's delays within a cell, by which its correlation is widened for the map
CLUSTER = 8  # cells: the narrowest vec


@dataclass(frozen=True, eq=False)
class Grid:
    cells: Floats  # (cells, 3)
    cell_size: float
    neighbours: Ints  # (cells, NEIGHBOURS)
    finest_levels: Ints  # (pairs,)
    swept_levels: Ints  # (pairs,)
    level_reaches: Ints  # (pairs, LEVELS): a level runs from minus to plus this entry
    level_middles: Ints  # (pairs, LEVELS): where entry 0 lies in the pyramids; entries are `lanes` apart
    pyramids_size: int
    cell_lags: Ints  # (blocks, pairs, block_cells): entries of the swept level, counted from 1; 0 if it is not heard
    rounds: int  # of contraction, from a cell to the finest level
    lanes: int

    @cached_property
    def level_entries(self) -> list[tuple[Ints, Ints, Ints]]:
        """For each level, every entry's pair, its lag, and its place in the pyramids."""
        levels = []
        for reaches, middles in zip(self.level_reaches.T, self.level_middles.T):
            pairs = np.arange(len(reaches)).repeat(2 * reaches + 1)
            lags = np.concatenate([np.arange(-reach, reach + 1) for reach in reaches])
            levels.append((pairs, lags, middles[pairs] + lags * self.lanes))
        return levels

    @property
    def coarse_length(self) -> int:
        return max(2 * int(self.level_reaches[np.arange(len(self.swept_levels)), self.swept_levels].max()) + 2, VECTOR)


def block_cells(lanes: int) -> int:
    """In a block of the tables, which one work-group takes. A GPU has a thread for each, and wants many groups."""
    return 512 if lanes > 1 else 128


def make_grid(
    space: Space,
    steering: Steering,
    pairs: Ints,
    delay_stds: Floats,
    lag_m: float,
    lanes: int,
    directivity: Directivity | None,
) -> Grid:
    length = pair_lengths(steering.positions, pairs)
    cells, cell_size, neighbours = _cells(space, len(pairs), 4 * lag_m / length.max())
    order = _in_clusters(cells)
    cells, neighbours = cells[order], np.argsort(order)[neighbours[order]]
    used, ends = np.unique(pairs, return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    microphones = steering.positions[used].astype(np.float32)
    if space.far:
        paths, spread_m = steering.paths(cells).T[used].astype(np.float32), length * cell_size / 3
        length = np.maximum(length, abs(paths[first] - paths[second]).max(axis=1))  # the way round a body
    else:
        # An axis at a time, which is far quicker than `paths` for the thousands of cells in a room.
        paths = np.sqrt(sum((cells[:, axis] - microphones[:, axis, None]) ** 2 for axis in range(3)))
        bearings = unit(cells[:: len(cells) // 256 + 1, None] - microphones) * space.free
        spread_m = np.median(lengths(bearings[:, first] - bearings[:, second]), axis=0) * cell_size / 3

    def level_for(width_m: Floats) -> Ints:
        return np.log2(np.maximum(width_m / lag_m, 1)).round().clip(0, Fixed.LEVELS - 1).astype(int)

    finest = level_for(delay_stds)
    swept = np.maximum(level_for(WIDENING * spread_m), finest)
    reaches, middles, size = _pyramid_layout(length / lag_m, lanes)
    entries_per_m = (1 / lag_m / 2.0**swept).astype(np.float32)[:, None]
    middle_entries = reaches[np.arange(len(pairs)), swept, None].astype(np.float32) + 1
    entries = np.rint((paths[first] - paths[second]) * entries_per_m + middle_entries).astype(np.uint16)
    if directivity is not None:
        gains = directivity.subset(used).gains(cells[:, None] - (0 if space.far else microphones)).T
        entries *= gains[first] * gains[second] >= directivity.least_gain
    entries = np.pad(entries, [(0, 0), (0, -len(cells) % block_cells(lanes))])
    blocks = entries.reshape(len(pairs), -1, block_cells(lanes)).swapaxes(0, 1)
    rounds = int(np.clip((swept - finest).max() + 3, 3, 10))
    return Grid(cells, cell_size, neighbours, finest, swept, reaches, middles, size, blocks, rounds, lanes)


def _cells(space: Space, pair_count: int, beam_width_rad: float) -> tuple[Floats, float, Ints]:
    """The cells' centres, their size, and their neighbours."""
    if isinstance(space, Sphere):
        level = int(np.clip(np.log2(spacing_rad(0) / beam_width_rad), 3, 4))
        cells = space.grid(level).astype(np.float32)
        return cells, spacing_rad(level), _nearest(cells)
    size = space.spacing_for(min(LOOK_UPS // pair_count, MOST_CELLS) if space.free.all() else PLANE_CELLS)
    points = space.grid(size)
    images = space.fold(points)
    if space.symmetry.line is not None and space.free.all():
        # Around a line, all images lie in one half-plane, which the grid itself may miss.
        cells = images[np.unique(np.round((images - space.low) / size), axis=0, return_index=True)[1]]
        return cells.astype(np.float32), size, _nearest(cells)
    searched = lengths(images - points) < 1e-6
    return points[searched].astype(np.float32), size, _around(searched.reshape(space.counts(size).astype(int)))


def _in_clusters(cells: Floats) -> Ints:
    """An order in which each run of CLUSTER cells, and each pair of runs, lies close together, as in a k-d tree."""
    order, size = np.arange(len(cells)), power_of_two_from(len(cells))
    while size > CLUSTER:
        # Each part is sorted along its longest side. Its halves are the next parts.
        points, starts, parts = cells[order], np.arange(0, len(cells), size), np.arange(len(cells)) // size
        sides = np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)
        along = points[np.arange(len(points)), sides.argmax(axis=1)[parts]]
        order, size = order[np.lexsort((along, parts))], size // 2
    return order


def _nearest(cells: Floats) -> Ints:
    squares = (cells**2).sum(axis=1) - 2 * cells @ cells.T
    np.fill_diagonal(squares, np.inf)
    count = min(Fixed.NEIGHBOURS, len(cells))
    nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
    return nearest[:, np.arange(Fixed.NEIGHBOURS) % count]


def _around(searched: Floats) -> Ints:
    """The ring of eight round each searched cell: a level one, since people walk so, unless the region is upright."""
    numbers = np.where(searched, searched.cumsum().reshape(searched.shape) - 1, -1)
    padded, places = np.pad(numbers, 1, constant_values=-1), np.argwhere(searched) + 1
    fixed_axis = next((axis for axis in (0, 1) if searched.shape[axis] == 1), 2)
    steps = [
        np.insert((across, along), fixed_axis, 0) for across in (-1, 0, 1) for along in (-1, 0, 1) if across or along
    ]
    ring = np.column_stack([padded[tuple((places + step).T)] for step in steps])
    return np.where(ring < 0, np.arange(len(places))[:, None], ring)


def _pyramid_layout(lengths_in_lags: Floats, lanes: int) -> tuple[Ints, Ints, int]:
    """Each run of `lanes` pairs is interleaved, and so shares the reach of its longest."""
    count = len(lengths_in_lags)
    longest = np.pad(lengths_in_lags, (0, round_up(count, lanes) - count)).reshape(-1, lanes).max(axis=1)
    reaches = np.ceil(np.outer(longest, 0.5 ** np.arange(Fixed.LEVELS))).astype(int) + 3
    sizes = (2 * reaches + 1) * lanes
    middles = np.cumsum(sizes).reshape(sizes.shape) - sizes + reaches * lanes
    runs, lane = np.divmod(np.arange(count), lanes)
    return reaches[runs], middles[runs] + lane[:, None], int(sizes.sum())
