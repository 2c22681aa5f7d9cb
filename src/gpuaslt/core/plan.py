"""Every table, buffer and number that the core's kernels take, by the names of their parameters. Made once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._types import Floats, Ints
from ..backends.sizes import round_up
from ..backends.tables import VECTOR, ScanGrid, fold_for, transform_size
from ..geometry.array import hardware
from ..geometry.icosphere import spacing_rad
from ..geometry.pairing import pair_lengths
from ..geometry.space import Space, Sphere, Volume
from ..geometry.vectors import lengths, unit
from ..response.frontend import Setup
from ..track.motion import RADIANS_PER_M, UPRIGHT, MotionOptions
from . import constants as c
from .layout import AT
from .links import Network, choose_links, diffuse_coherence, find_boards, plan_variance, slack_m, weigh_links


@dataclass(frozen=True)
class Zeros:
    """A buffer that the kernels fill."""

    shape: tuple[int, ...]
    spectral: bool = False  # its last axis is complex bins


def make_plan(
    setup: Setup, motion: MotionOptions, particles: int, slots: int, batch: int, checked_pairs: Ints
) -> dict[str, Any]:
    analysis, space, directivity = setup.analysis, setup.space, hardware(setup.array).directivity
    positions = setup.array.positions - (setup.array.positions.mean(axis=0) if space.far else 0)
    cones = np.zeros((len(positions), 5)) if directivity is None else directivity.patterns
    boards = find_boards(positions, space.far)
    network = Network.of(positions, boards, cones[:, :3])
    pairs = choose_links(positions, boards, c.PAIRS if not space.far else c.LINKS)
    bins, snapshots, channels = analysis.bins, analysis.snapshots, len(positions)
    links, groups, hop_s = network.links, len(network.members), analysis.hop / analysis.sample_rate
    size = transform_size(bins)
    lags_per_m = analysis.turns_per_bin_m * size
    hertz, (low_hz, high_hz) = analysis.frequencies, analysis.band_hz

    trust, chance = weigh_links(network, analysis.wavenumbers)
    link_slack_m = slack_m(network.centres, network.boards, links)
    fold = fold_for(size, window_reach(link_slack_m * lags_per_m)[1].max())
    lags = np.arange(c.WINDOW // 2).reshape(-1, 1, VECTOR)
    angle = 2 * np.pi / size * np.arange(bins).reshape(-1, fold).mean(axis=1)[:, None] * lags
    leaders = [group[0] for group in network.members]
    anchors = np.column_stack([network.centres, cones[leaders]])
    both = np.vstack([positions, network.centres]), np.vstack([pairs, links + channels])
    slack = np.r_[slack_m(positions, boards, pairs), link_slack_m]
    away = np.arange(17)
    grouped = channels > c.BEAMS
    short = np.argsort(np.round(pair_lengths(positions, pairs), 5), kind="stable")[: max(len(pairs) // 2, c.PROBES)]
    prior = ((hertz >= low_hz) & (hertz <= high_hz)) * np.minimum(hertz / c.TILT_HZ, 1) ** c.TILT
    checked_bins = min(analysis.bins_to(max(c.CHECKED_HZ, 2 * low_hz)), bins)
    return {
        "FAR": space.far,
        "DIRECTIONAL": directivity is not None,
        "GROUPED": grouped,
        "SNAPSHOTS": snapshots,
        "FOLD": fold,
        "channels": channels,
        "bins": bins,
        "hop": analysis.hop,
        "hop_s": hop_s,
        "groups": groups,
        "link_count": len(links),
        "particles": min(round_up(particles // 2, VECTOR), c.MOST_PARTICLES),
        "turns_per_m": analysis.turns_per_bin_m,
        "lags_per_m": lags_per_m,
        "redundancy": max(len(links) / groups, 1.0),
        "floor_period": max(round(c.FLOOR_S / hop_s), 3),
        "past_kept": math.exp(-hop_s / c.PAST_S),
        "smoothing": min(1 - math.exp(-hop_s / c.SMOOTHING_S), 0.5),
        "coherence_kept": math.exp(-hop_s / c.COHERENCE_S),
        "residual_kept": math.exp(-analysis.step_s / c.RESIDUAL_S),
        "pool_kept": math.exp(-analysis.step_s / c.POOL_S),
        "velocity_kept": math.exp(-analysis.step_s * motion.damping),
        "window": np.hanning(analysis.frame_length + 1)[:-1],
        "prior": prior,
        "checked_pairs": checked_pairs,
        "checked_bins": checked_bins,
        "checked_band": ((prior > 0) / (prior + 1e-9))[:checked_bins],
        "checked_pool": Zeros((len(checked_pairs), checked_bins), True),
        "skirt": np.where(away > 2, 4 / (np.pi * np.maximum(away - 0.5, 2) ** 3) ** 2, 0),
        "probes": pairs[short[np.linspace(0, len(short) - 1, c.PROBES).round().astype(int)]],
        "microphones": np.vstack([np.column_stack([positions, cones]), anchors]),
        "anchors": anchors,
        "members": np.concatenate(network.members),
        "bounds": np.cumsum([0, *map(len, network.members)]),
        "links": links,
        "link_trust": trust,
        "link_diffuse": diffuse_coherence(network.centres, links, analysis.wavenumbers),
        "mean_trust": trust.mean(axis=0),
        "link_errors": np.column_stack([link_slack_m, plan_variance(network.centres, network.boards, links)]),
        "chance": chance,
        "pairs": both[1],
        "pair_trust": 1 - diffuse_coherence(positions, pairs, analysis.wavenumbers) ** 2,
        "waves": np.stack([np.cos(angle), np.sin(angle)], axis=2),
        "cloud": _cloud(setup.rng),
        "space": _space_block(
            space, motion, directivity.least_gain if directivity else 0.0, _height_precision(space, positions)
        ),
        **_search_tables(setup, *both, slack, lags_per_m, len(pairs), np.r_[:channels, leaders]),
        "decisions": np.zeros(AT.CHANNEL_FLAGS + channels, int),
        "whitened_spectra": Zeros((batch * snapshots, channels, bins), True),
        "floors": Zeros((7 + 2 * c.PROBES, bins)),
        "weights": Zeros((batch * snapshots, 2, bins)),
        **({"signals": Zeros((slots * snapshots, groups, bins), True)} if grouped else {}),
        "fits": Zeros((slots, snapshots, bins)),
        "common_fits": Zeros((slots, snapshots, bins)),
        "unexplained": Zeros((snapshots, bins)),
        "owned": Zeros((slots, snapshots, bins)),
        "tiles": Zeros((slots, snapshots + 1, 3)),
        "residual_pool": Zeros((1, len(pairs), bins), True),
        "peaks": Zeros((2 * c.PEAKS + 1, 4)),
        "pools": Zeros((slots, len(links), bins), True),
        "windows": Zeros((slots, len(links), 2, 3, c.WINDOW)),
        "masses": Zeros((slots, bins)),
        "offsets_m": Zeros((slots, len(links))),
        "fixes": Zeros((slots, 2, AT.FIX)),
        "slots": Zeros((slots, AT.SLOT)),
    }


def window_reach(slack: Floats) -> tuple[Ints, Ints]:
    """For links with this slack, in lags: how far each one's peak may stray, and how far its window is filled."""
    width = np.minimum(slack.astype(np.float32).astype(int), c.WINDOW // 2)
    return width, np.where(width, np.minimum((3 * width + 31) // 16 * 16, c.WINDOW // 2), 16)


def _height_precision(space: Space, positions: Floats) -> float:
    """A level array hears little of a talker's height. In a room, it is then drawn toward the middle."""
    spread = positions.std(axis=0)
    if (
        not isinstance(space, Volume)
        or not 0 < space.size[2] <= c.ROOM_HEIGHT_M
        or spread[2] > c.LEVEL * spread[:2].min()
    ):
        return 0.0
    return (c.HEIGHT_SHARE * space.size[2]) ** -2


def _cloud(rng: np.random.Generator) -> Floats:
    """(3, CLOUD) standard normal points, of which any run is spread evenly (Roberts' sequence)."""
    return ndtri((rng.random(3) + np.outer(np.arange(c.CLOUD), 1.2207440846 ** -np.arange(1.0, 4))) % 1).T.clip(-3, 3)


def _space_block(space: Space, motion: MotionOptions, least_gain: float, height_precision: float) -> Floats:
    symmetry, nothing = space.symmetry, np.zeros(3)
    if isinstance(space, Volume):
        box, centre, scale, sizes = (
            (space.low, space.high),
            symmetry.centre,
            UPRIGHT * space.free,
            (space.longest_m, c.HEAD_M),
        )
    else:
        box, centre, scale, sizes = (
            (nothing - 1, nothing + 1),
            nothing,
            nothing + RADIANS_PER_M,
            (np.pi / 2, c.HEAD_RAD),
        )
    front, line = (nothing if one is None else one for one in (symmetry.front, symmetry.line))
    return np.concatenate(
        [*box, space.free, centre, front, line, (motion.speed * scale) ** 2, [*sizes, least_gain, height_precision]]
    )


def _coarse_grid(space: Space, pair_count: int, width_rad: float) -> tuple[Floats, float]:
    """Its points and their spacing. `width_rad` is that of the array's narrowest beam."""
    if isinstance(space, Sphere):
        level = int(np.clip(np.log2(spacing_rad(0) / width_rad), 3, 4))
        return space.grid(level), spacing_rad(level)
    spacing = space.spacing_for(
        min(c.LOOK_UPS // pair_count, 30 ** int(space.free.sum())) if space.free.sum() > 2 else 4000
    )
    points = space.grid(spacing)
    twins = space.fold(points)
    if space.symmetry.line is not None and space.free.all():
        # Around a line, the twins lie in one half-plane, which the grid itself may miss.
        return twins[np.unique(np.round((twins - space.low) / spacing), axis=0, return_index=True)[1]], spacing
    return points[lengths(twins - points) < 1e-6], spacing


def _search_tables(
    setup: Setup, positions: Floats, pairs: Ints, slack: Floats, lags_per_m: float, count: int, mics: Ints
) -> dict[str, Any]:
    space, directivity, length = setup.space, hardware(setup.array).directivity, pair_lengths(positions, pairs)
    points, spacing = _coarse_grid(space, count, 4 / lags_per_m / length.max())
    used, ends = np.unique(pairs, return_inverse=True)
    first, second = ends.reshape(-1, 2).T
    towards = points[:, None] + 0 * positions[used] if space.far else points[:, None] - positions[used]
    paths = -points @ positions[used].T if space.far else lengths(towards)
    if space.far:
        stray_m = length * spacing / 3
    else:
        some = unit(towards[:: len(points) // 256 + 1]) * space.free
        stray_m = np.median(lengths(some[:, first] - some[:, second]), axis=0) * spacing / 3

    def level_for(width_m: Floats) -> Ints:
        return np.log2(np.maximum(width_m * lags_per_m, 1)).round().clip(0, c.LEVELS - 1).astype(int)

    finest = level_for(slack / 3)
    scanned = np.maximum(level_for(c.SCAN_WIDTH * stray_m), finest)
    sizes = 2 * np.ceil(np.outer(length * lags_per_m, 0.5 ** np.arange(c.LEVELS)) + 3).astype(int)
    sizes[:, 0] = -(-sizes[:, 0] // VECTOR) * VECTOR
    starts = np.cumsum(np.pad(sizes, ((0, 0), (1, 0)))).reshape(len(pairs), -1)
    every = np.arange(len(pairs))
    entries = np.rint((paths[:, first] - paths[:, second]) * (lags_per_m / 2**scanned) + sizes[every, scanned] // 2)
    if directivity is not None:
        gains = directivity.subset(mics[used]).gains(towards)
        entries *= gains[:, first] * gains[:, second] >= directivity.least_gain
    hearing = np.array([np.count_nonzero(part, axis=1) for part in np.hsplit(entries, [count])])
    padding = (0, 0), (0, -len(points) % ScanGrid.PADDING)
    return {
        "pyramid_starts": starts,
        "finest_levels": finest,
        "starts": starts[every, scanned],
        "entries": np.pad(entries.T.astype(np.uint16), padding),
        "grid": np.pad(np.vstack([points.T, (hearing > 0) / np.sqrt(hearing + 1e-9)]), padding),
        "pair_count": count,
        "padded": round_up(len(points), ScanGrid.PADDING),
        "longest": int(sizes.max()),
        "spacing": spacing,
        "rounds": int(np.clip(np.log2(2 * 2.0 ** (scanned - finest).max()) + 2, 3, 10)),
        "pyramids": Zeros((int(starts.max()) + 2,)),
        "map": Zeros((2, round_up(len(points), ScanGrid.PADDING))),
    }
