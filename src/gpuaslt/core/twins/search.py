"""Twins of residual.cl, sweep.cl, contraction.cl and propose.cl."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._types import Floats, Ints
from ...backends.tables import transform_size
from ...geometry.vectors import unit
from .. import constants as c
from ..layout import AT
from .common import (
    Values,
    confined,
    crossed,
    delays,
    drawn,
    entries,
    freedom,
    gradients,
    hears,
    interpolated,
    outer,
    root,
    snapshots,
    vector,
)


@dataclass(frozen=True)
class Indices:
    """What the kernels work out as they go, for the pairs, or for the links of the slot under review."""

    rows: slice
    lags: Ints  # of each entry of the lowest level, in the flat inverse transforms
    levels: list[Ints]  # each level's entries in `pyramids`
    below: list[Ints]  # for each higher level, the middle one of each entry's three, in the level below
    firsts: list[Ints]  # where each pair starts in each level
    grid: Ints
    anchors: Floats
    pairs: Ints


def _indices(v: Values, review: int) -> Indices:
    if review not in v.tables:
        rows = slice(v.pair_count, None) if review else slice(v.pair_count)
        starts, size = v.pyramid_starts[rows], transform_size(v.bins)
        sizes = np.diff(starts).T
        firsts = [np.cumsum(level) - level for level in sizes]
        owners = [np.repeat(np.arange(len(starts)), level) for level in sizes]
        steps = [np.arange(len(owner)) - first[owner] for owner, first in zip(owners, firsts)]
        below = [
            first[owner] + np.clip(2 * (step - above[owner] // 2) + under[owner] // 2, 2, under[owner] - 2)
            for first, under, above, owner, step in zip(firsts, sizes, sizes[1:], owners[1:], steps[1:])
        ]
        used, pairs = np.unique(v.pairs[rows], return_inverse=True)
        v.tables[review] = Indices(
            rows,
            owners[0] * size + (steps[0] - sizes[0][owners[0]] // 2) % size,
            [start[owner] + step for start, owner, step in zip(starts.T, owners, steps)],
            below,
            firsts,
            v.entries[rows] + v.starts[rows, None],
            v.microphones[used],
            pairs.reshape(-1, 2),
        )
    return v.tables[review]


def _searches(v: Values) -> range:
    return range(2 if v.decisions[AT.REVIEWED] else 1)


def residual(v: Values) -> None:
    pool = v.residual_pool[0]
    pool *= v.residual_kept
    pool += crossed(v.whitened_spectra[snapshots(v)], v.pairs[: v.pair_count], v.unexplained) * v.pair_trust
    for review in _searches(v):
        table, source = _indices(v, review), v.pools[v.decisions[AT.REVIEWED]] if review else pool
        level = fft.irfft(source, transform_size(v.bins), norm="forward").take(table.lags) / 2
        for index, (places, firsts) in enumerate(zip(table.levels, table.firsts)):
            if index:
                level = np.maximum(np.maximum(level[:-2], level[2:]), level[1:-1]).take(table.below[index - 1] - 1)
            level[firsts] = 0
            v.pyramids[places] = level


def sweep(v: Values) -> None:
    for review in _searches(v):
        grid = _indices(v, review).grid
        v.map[review] = sum(v.pyramids.take(grid[at : at + 8], mode="wrap").sum(0) for at in range(0, len(grid), 8))


def contraction(v: Values) -> None:
    for review in _searches(v):
        share, starts = v.grid[3 + review], []
        scores = np.where(share > 0, v.map[review] * share, np.float32(-1e30))
        for _ in range(c.PEAKS):
            starts.append(v.grid[:3, scores.argmax()])
            scores[((v.grid[:3] - starts[-1][:, None]) ** 2).sum(axis=0) <= (c.CLUSTER * v.spacing) ** 2] = -1e30
        starts += [vector(v.slots[v.decisions[AT.REVIEWED]], AT.STILL)] * review
        v.peaks[review * c.PEAKS :][: len(starts)] = _contracted(v, _indices(v, review), np.array(starts, float))


def _contracted(v: Values, table: Indices, centres: Floats) -> Floats:
    """(peaks, 4): each one's point and height."""
    heard, finest = hears(v, table.anchors, table.pairs, centres), v.finest_levels[table.rows]
    starts, every = v.pyramid_starts[table.rows], np.arange(len(table.pairs))

    def score(points: Floats, levels: Ints) -> Floats:
        first = starts[every, levels][:, None]
        sizes = starts[every, levels + 1][:, None] - first
        lags = delays(v, table.anchors, table.pairs, points.astype(np.float32))
        lags *= (v.lags_per_m / 2**levels).astype(np.float32)[:, None]
        lags += (sizes // 2).astype(np.float32)
        return np.vecdot(interpolated(v.pyramids, first, sizes, lags), heard[:, None].astype(np.float32))

    widths = np.where(np.arange(len(centres)) < c.PEAKS, 0.5, 0.02) * v.spacing**2
    covariances = freedom(v, centres) * widths[:, None, None]
    for round_ in range(v.rounds):
        slopes = gradients(v, table.anchors, table.pairs, centres)
        squares = np.vecdot(slopes @ covariances, slopes) * v.lags_per_m**2
        levels = np.maximum(np.ceil(np.log2(np.maximum(squares, 1)) / 2 - 1), finest).clip(0, c.LEVELS - 1)
        first = (int(v.decisions[AT.FRAME]) * v.rounds + round_) * c.ROUND_POINTS
        points = drawn(v, first, c.ROUND_POINTS, centres, root(covariances))
        scores = score(points, levels.astype(int)).astype(float)
        scores -= scores.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(c.SELECTION * scores / np.maximum(scores.std(axis=1, keepdims=True), 1e-15), -20))
        offsets = points - centres[:, None]
        weighted = offsets * (weights / weights.sum(axis=1, keepdims=True))[..., None]
        shift = weighted.sum(axis=1)
        centres = unit(centres + shift) if v.FAR else centres + shift
        covariances = c.SHRINKAGE * covariances + (1 - c.SHRINKAGE) * (weighted.mT @ offsets - outer(shift, shift))
    heights = score(centres[:, None], np.broadcast_to(finest, heard.shape))[:, 0] / np.sqrt(heard.sum(axis=1) + 1e-6)
    return np.column_stack([confined(v, centres), heights])


def propose(v: Values) -> None:
    slots, peaks, head = entries(v)[0], v.peaks.astype(float), float(v.space[AT.HEAD])
    aims, fresh = vector(v.slots[slots[:-1]], AT.AIM), v.slots[slots[-1]]
    known, tolerance = delays(v, v.anchors, v.links, aims), c.TWIN_PATH_M**2 + (v.link_errors[:, 0] / 3) ** 2
    fresh[:] = 0
    for *place, height in peaks[np.argsort(-peaks[: c.PEAKS, 3], kind="stable")]:
        if not height > c.LEAST_PEAK:
            break
        point = np.array(place)
        squares = ((delays(v, v.anchors, v.links, point) - known) ** 2 / tolerance).mean(axis=1)
        squares = np.r_[1, np.minimum(squares, ((point - aims) ** 2).sum(axis=1) / head**2)]
        if squares.min() >= c.SAME_AIM:
            free = freedom(v, point)
            fresh[[AT.LIVE, AT.SCOUTS_FOR, AT.MOVING, AT.POOLED_COHERENCE]] = 1, squares.argmin(), -1, c.FIRST_COHERENCE
            _put(fresh, point)
            fresh[AT.WALKER_PP :][:9] = free.ravel() * head**2 / 4
            fresh[AT.WALKER_VV :][:9] = (free * vector(v.space, AT.SPEED_VARIANCE) @ free).ravel()
            break
    if v.decisions[AT.REVIEWED]:
        slot, best = v.slots[v.decisions[AT.REVIEWED]], peaks[c.PEAKS + peaks[c.PEAKS : -1, 3].argmax()]
        if best[3] > c.REVIEW_LEAD * peaks[-1, 3] and ((best[:3] - vector(slot, AT.STILL)) ** 2).sum() > head**2 / 4:
            _put(slot, best[:3])


def _put(slot: Floats, point: Floats) -> None:
    for at in AT.AIM, AT.STILL, AT.WALKER:
        slot[at : at + 3] = point
