"""All that the stages need and never change. It is made once, from the geometry, the region and the sample rate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..geometry.array import hardware
from ..geometry.pairing import pair_lengths
from ..geometry.space import Space, Volume
from ..setup import Setup
from ..sizes import power_of_two_from, round_up
from .grid import Grid, make_grid
from .options import Tracking
from .pairs import choose_pairs, delay_errors, weigh_pairs
from .records import Pair, Region, Sizes, zeros_of
from .seats import RADIANS_PER_M

COLUMNS = 16  # bands and particles come in multiples of this
MOST_BANDS, MOST_PARTICLES, NOISE_ROWS = 128, 512, 8191
BAND_HZ = 400.0  # at most. A band this wide keeps a window of 20 cm of path to each side of the expected delay

EMPHASIS_POWER, EMPHASIS_HZ = 0.65, 6000.0  # below this, a bin's weight falls by this power: high bins place best
SMOOTHING_S = 0.07  # of a bin's power, for its floor
FLOOR_S = 0.8  # the floor is the least smoothed power of one to two such periods, which hold a gap between words
PAST_S = 0.03  # how long the first reflections of a sound last
BACKGROUND_S = 1.5  # over which the background is learnt
POOL_S = 4.5  # of a standing source's sound, over which it is pooled
LEAST_SQUARED_WEIGHT = 0.04  # of a snapshot: one faint bin says nothing
SEARCHED_SQUARED_WEIGHT = 0.0005  # of the unexplained sound: with less, there is no search

SLACK, WIDE_SLACK = 1.5, 2.5  # standard deviations of a pair's delay error
SPEED_ERROR = 0.005  # a share of the speed of sound: 3 degrees Celsius
HEAD_M, HEAD_RAD = 0.2, 0.12
CLOSE_M = 0.3  # diffuse sound shortens the delay of a pair that is shorter than about this
CLIMB = 0.15  # of a walker's speed: people hardly move up and down
ROOM_HEIGHTS_M, HEIGHT_SHARE = (2.0, 4.5), 0.125  # of a region that is a room; and of that, a talker's from its middle


@dataclass(frozen=True, eq=False)
class Model:
    sizes: Sizes
    region: Region
    pairs: Floats  # (pairs,) of Pair
    pair_weights: Floats  # (pairs, 3, bands): the fields of PairWeights
    band_totals: Floats  # (2, bands): the sum of the pairs' variances, and their mean trust
    cones: Floats  # (channels, 5): see Directivity.patterns
    window: Floats  # (frame length,)
    emphasis: Floats  # (bins,): 0 outside the band
    waves: Floats  # (bands, cosine or sine, lags): from bands to the lags of a window
    noise: Floats  # (NOISE_ROWS, 3) standard normal values
    grid: Grid

    @property
    def lag_count(self) -> int:
        """In a whole correlation: four to a cycle of the top bin."""
        return 2 << self.sizes.lag_bits

    @cached_property
    def band_wavenumbers(self) -> Floats:
        return _band_wavenumbers(self.sizes.bands, self.sizes.band_bins, self.sizes.turns_per_m)

    def noise_for(self, frame: int, stream: int, count: int, first: int = 0) -> Floats:
        """(count, 3) standard normal values. Each `stream` reads its own part of the table, another in each frame."""
        return self.noise.take(frame * 1237 % NOISE_ROWS + stream * 521 + first + np.arange(count), axis=0, mode="wrap")


def make_model(setup: Setup, options: Tracking, lanes: int) -> Model:
    analysis, space, directivity = setup.analysis, setup.space, hardware(setup.array).directivity
    positions = setup.array.positions - (setup.array.positions.mean(axis=0) if space.far else 0)
    bands, band_bins = _bands(analysis)
    lags = 2 * power_of_two_from(bands)
    lag_m = 1 / (2 * lags * band_bins * analysis.turns_per_bin_m)
    wavenumbers = _band_wavenumbers(bands, band_bins, analysis.turns_per_bin_m)

    ends = choose_pairs(positions)
    pairs = _pair_records(positions, ends, setup.position_error_m, space.far, lag_m, lags)
    grid = make_grid(space, positions, ends, np.sqrt(pairs["error_variance"]), lag_m, lanes, directivity)
    pairs["finest_level"], pairs["swept_level"] = grid.finest_levels, grid.swept_levels
    weights = weigh_pairs(positions, ends, wavenumbers)

    hertz = np.arange(bands * band_bins) * analysis.sample_rate / analysis.frame_length
    in_band = (hertz >= analysis.band_hz[0]) & (hertz <= analysis.band_hz[1])
    power = EMPHASIS_POWER / 2 if space.far else EMPHASIS_POWER  # it is range, above all, that needs the high bins
    emphasis = in_band * np.minimum(hertz / min(EMPHASIS_HZ, analysis.band_hz[1]), 1) ** power
    bin_variance = float(np.repeat(weights.variance.sum(axis=0), band_bins)[in_band].mean())
    hop_s = analysis.hop / analysis.sample_rate
    sizes = Sizes(
        lanes=lanes,
        columns=lanes if lanes > 1 else COLUMNS,
        channels=len(positions),
        audio_snapshots=analysis.snapshots,
        snapshots=analysis.snapshots + 2,
        hop=analysis.hop,
        span=analysis.span,
        frame_bits=(analysis.frame_length // 2).bit_length() - 1,
        lag_bits=power_of_two_from(bands * band_bins).bit_length(),
        bins=bands * band_bins,
        bands=bands,
        band_bins=band_bins,
        pair_count=len(pairs),
        lags=lags,
        particles=min(round_up(2 * options.particles, COLUMNS), MOST_PARTICLES),
        cells=len(grid.cells),
        coarse_length=grid.coarse_length,
        rounds=grid.rounds,
        floor_period=max(round(FLOOR_S / hop_s), 3),
        turns_per_m=analysis.turns_per_bin_m,
        lag_m=lag_m,
        hop_s=hop_s,
        frame_s=analysis.step_s,
        smoothing=min(1 - math.exp(-hop_s / SMOOTHING_S), 0.5),
        past_kept=math.exp(-hop_s / PAST_S),
        background_kept=math.exp(-analysis.step_s / BACKGROUND_S),
        pool_kept=math.exp(-analysis.step_s / POOL_S),
        velocity_kept=math.exp(-analysis.step_s * options.damping),
        redundancy=max(len(pairs) / len(np.unique(ends)), 1.0),
        least_variance=LEAST_SQUARED_WEIGHT * bin_variance + 1e-12,
        searched_variance=SEARCHED_SQUARED_WEIGHT * bin_variance,
    )
    angles = np.outer(wavenumbers, (np.arange(lags) - lags // 2) * lag_m)
    return Model(
        sizes=sizes,
        region=_region(space, options.speed, grid.cell_size, directivity.least_gain if directivity else 0.0),
        pairs=pairs,
        pair_weights=np.stack(weights, axis=1).astype(np.float32),
        band_totals=np.array([weights.variance.sum(axis=0), weights.trust.mean(axis=0)], np.float32),
        cones=np.zeros((len(positions), 5)) if directivity is None else directivity.patterns,
        window=np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32),
        emphasis=emphasis.astype(np.float32),
        waves=np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32),
        noise=setup.rng.standard_normal((NOISE_ROWS, 3), np.float32),
        grid=grid,
    )


def _bands(analysis: Analysis) -> tuple[int, int]:
    """How many bands there are, and the bins in each."""
    whole = power_of_two_from(analysis.bins)
    wanted = power_of_two_from(whole * analysis.sample_rate / analysis.frame_length / BAND_HZ)
    band_bins = max(whole // int(np.clip(wanted, 2 * COLUMNS, MOST_BANDS)), 1)
    return round_up(-(-analysis.bins // band_bins), COLUMNS), band_bins


def _band_wavenumbers(bands: int, band_bins: int, turns_per_m: float) -> Floats:
    return 2 * np.pi * turns_per_m * (np.arange(bands) * band_bins + (band_bins - 1) / 2)


def _pair_records(positions: Floats, ends: Ints, position_error_m: float, far: bool, lag_m: float, lags: int) -> Floats:
    pairs, length = zeros_of(Pair, len(ends)), pair_lengths(positions, ends)
    variance, pairs["shared_variance"] = delay_errors(positions, ends, position_error_m, far)
    # A delay is about half of the pair's length, and an error in the speed of sound stretches it.
    pairs["error_variance"] = variance + (SPEED_ERROR * length / 2) ** 2
    std_in_lags = np.sqrt(pairs["error_variance"]) / lag_m
    pairs["first"], pairs["second"] = ends.T
    pairs["first_at"], pairs["second_at"] = positions[ends.T]
    pairs["closeness"] = 1 / (1 + (length / CLOSE_M) ** 4)
    pairs["slack"] = np.minimum(np.rint(SLACK * std_in_lags), lags // 6)
    pairs["wide_slack"] = np.minimum(np.rint(WIDE_SLACK * std_in_lags), lags // 4)
    return pairs


def _region(space: Space, speed: float, cell_size: float, least_gain: float) -> Region:
    symmetry, nothing = space.symmetry, np.zeros(3)
    directions = Region(
        far=1,
        low=nothing - 1,
        high=nothing + 1,
        free=space.free * 1.0,
        centre=nothing,
        front=nothing if symmetry.front is None else symmetry.front,
        line=nothing if symmetry.line is None else symmetry.line,
        speed=nothing + speed * RADIANS_PER_M,
        head=HEAD_RAD,
        extent=np.pi / 2,
        cell_size=cell_size,
        height_std=0.0,
        least_gain=least_gain,
        speed_error=SPEED_ERROR,
    )
    if not isinstance(space, Volume):
        return directions
    is_room = ROOM_HEIGHTS_M[0] <= space.size[2] <= ROOM_HEIGHTS_M[1]
    return directions._replace(
        far=0,
        low=space.low,
        high=space.high,
        centre=symmetry.centre,
        speed=speed * np.array([1, 1, CLIMB]) * space.free,
        head=HEAD_M,
        extent=space.longest_m,
        height_std=HEIGHT_SHARE * space.size[2] * is_room,
    )
