"""The offline half of SRP-PHAT-HSDA (Grondin and Michaud, 2019): window calibration and grid matching."""

import numpy as np
from scipy.special import ndtr

from ..._types import Floats, Ints
from ...errors import InputError
from ...geometry.space import Sphere
from ...geometry.vectors import lengths, spacing_rad, tangents, unit
from .tables import Hierarchy, PairLayout

LEAST_CAPTURE = 0.3  # the paper's C_min
CALIBRATION_DIRECTIONS = 48  # on which the windows' widths are tried: enough for their mean
FINEST_RAD = 0.006  # a third of a degree, below the bias of reflections


def calibrate_windows(
    layout: PairLayout, sphere: Sphere, level: int, covariances: Floats, relative_speed_std: float
) -> Ints:
    """Half-widths, in lags, of each pair's maximum sliding window: the paper's algorithm 1.

    Windows grow, the worst pairs first, until a source anywhere around a grid direction is likely enough to fall in
    them, given the uncertainty of the positions and of the speed of sound.
    """
    grid = sphere.grid(level)
    grid = grid[:: max(len(grid) // CALIBRATION_DIRECTIONS, 1)]
    turn = np.arange(8) * np.pi / 4
    octagon = np.vstack([[0, 0], np.column_stack([np.cos(turn), np.sin(turn)])]) * spacing_rad(level) / 2
    around = unit(grid[:, None] + octagon @ tangents(grid)).reshape(-1, 3)
    lags = layout.lags(around)
    position_variance = np.einsum("ni,pij,nj->pn", around, covariances[layout.pairs].sum(axis=1), around)
    std = np.sqrt(position_variance * layout.lags_per_m**2 + (lags * relative_speed_std) ** 2) + 1e-6
    miss = np.repeat(np.rint(layout.lags(grid)), len(octagon), axis=1) - lags

    def captured(pairs: Ints) -> Floats:
        reach = widths[pairs, None] + 0.5
        return ndtr((miss[pairs] + reach) / std[pairs]) - ndtr((miss[pairs] - reach) / std[pairs])

    widths = np.zeros(len(lags), np.int32)
    capture = captured(np.arange(len(lags)))
    while capture.mean(axis=0).min() < LEAST_CAPTURE:
        worst = np.argsort(capture.mean(axis=1), kind="stable")[: len(lags) // 16 + 1]
        widths[worst] += 1
        capture[worst] = captured(worst)
    return widths


def make_hierarchy(layout: PairLayout, sphere: Sphere, levels: tuple[int, int], widths: Ints, links: int) -> Hierarchy:
    """Link each fine direction to the `links` coarse ones whose windows overlap its own most: algorithm 3."""
    coarse, fine = (_audible(layout, sphere, sphere.grid(level)) for level in levels)
    directions = np.vstack([coarse, fine])
    lags = np.rint(layout.lags(directions)).T.astype(np.float32)
    heard = layout.heard(directions, sphere.gains(directions)).T
    count = len(coarse)
    nearness = coarse @ fine.T
    linked = np.zeros(nearness.shape, bool)
    if levels[0] < levels[1]:
        reach, most = (widths.sum(axis=0) + 1).astype(np.float32), (2 * widths.min(axis=0) + 1).astype(np.float32)
        overlap = [
            (np.clip(reach - abs(lags[count:] - lags[row]), 0, most) * (heard[count:] & heard[row])).sum(axis=1)
            for row in range(count)
        ]
        np.put_along_axis(linked, np.argsort(-(overlap + 0.1 * nearness), axis=0)[:links], True, axis=0)
    # Nearness breaks ties, and every coarse direction keeps at least the fine one that it coincides with.
    linked[np.arange(count), nearness.argmax(axis=1)] = True
    baselines = (layout.anchors[layout.pairs[:, 1]] - layout.anchors[layout.pairs[:, 0]]) * layout.lags_per_m
    entries = (layout.starts[:-1] + layout.sizes // 2 + lags.astype(int)) * heard
    # On a small array many fine directions share their nearest lags, so the refinement must reach past its own cell.
    spacing = float(np.clip(1.5 / lengths(baselines).max(), spacing_rad(levels[1]) / 2, 0.18))
    return Hierarchy(
        widths=np.ascontiguousarray(widths, np.int32),
        entries=np.ascontiguousarray(entries, np.int32),
        shares=(1 / heard.sum(axis=1)).astype(np.float32),
        matches=(np.nonzero(linked)[1] + count).astype(np.int32),
        match_bounds=np.concatenate([[0], np.cumsum(linked.sum(axis=1))]).astype(np.int32),
        frames=np.ascontiguousarray(np.concatenate([directions[:, None], tangents(directions)], axis=1), np.float32),
        baselines=baselines.astype(np.float32),
        first_spacing=spacing,
        refinements=max(int(np.ceil(np.log2(spacing / FINEST_RAD))), 1) + 1,
    )


def _audible(layout: PairLayout, sphere: Sphere, directions: Floats) -> Floats:
    directions = directions[layout.heard(directions, sphere.gains(directions)).any(axis=0)]
    if not len(directions):
        raise InputError("no pair of microphones hears any searched direction; check the array's directivity")
    return directions
