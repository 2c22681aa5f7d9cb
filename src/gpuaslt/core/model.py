"""All that the stages need and never change. It is made once, from the geometry, the region and the sample rate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..devices.records import zeros_of
from ..dsp.sizes import power_of_two_from, round_up
from ..dsp.stft import hann
from ..geometry.ambisonics import Ambisonics
from ..geometry.array import hardware
from ..geometry.pairing import pair_lengths
from ..geometry.shape import aperture_m
from ..geometry.space import Volume
from ..geometry.steering import Steering
from ..setup import Setup
from .constants import Fixed, Paths, Total, Tuned
from .grid import Grid, make_grid
from .onsets import Pace
from .options import Tracking
from .pairs import PairWeights, choose_pairs, delay_errors, weigh_pairs
from .records import Coupling, Pair, Region, Sizes
from .table import USUAL_SPEED, scale_of
from .work_groups import with_gpu_blocks

COLUMNS = 16  # bands and particles come in multiples of this
BANDS_TO_REFERENCE = 15  # at least so many bands lie below the reference frequency
SEARCHED_SQUARED_WEIGHT = 0.0005  # of the unexplained sound: with less, there is no search
SPEED_ERROR = 0.005  # a share of the speed of sound: 3 degrees Celsius
HANN_POWER, LEVEL_S = 0.375, 0.4  # the window's mean square; and over how much of its sound a level is taken
SETTLED = 17  # time constants, after which float32 shows no more change
CLIMB = 0.15  # of a moving source's speed: people hardly move up and down
ROOM_HEIGHTS_M, HEIGHT_SHARE = (2.0, 4.5), 0.125  # of a region that is a room; and of that, a talker's from its middle


@dataclass(frozen=True, eq=False)
class Model:
    sizes: Sizes
    region: Region
    pairs: Floats  # (pairs,) of Pair
    couplings: Floats  # (couplings,) of Coupling
    microphones: Floats  # (channels, 4): a virtual one's position, and the scale of the input of its number
    pair_weights: Floats  # (pairs, 3, bands): the fields of PairWeights
    band_totals: Floats  # (Total, bands)
    cones: Floats  # (channels, 5): see Directivity.patterns
    window: Floats  # (frame length,)
    emphasis: Floats  # (bins,): 0 outside the band
    waves: Floats  # (bands, cosine or sine, half the lags): from bands to a GCC, as correlation.py uses them
    noise: Floats  # (NOISE_ROWS, 3) standard normal values
    grid: Grid

    @property
    def lag_count(self) -> int:
        """In a whole correlation: four to a cycle of the top bin."""
        return 2 << self.sizes.lag_bits

    @cached_property
    def band_wavenumbers(self) -> Floats:
        return _band_wavenumbers(self.sizes.bands, self.sizes.band_bins, self.sizes.turns_per_m)

    @cached_property
    def quiet_counts(self) -> Floats:
        """In each frame from the start: the snapshots that the background would be learnt from, were all quiet."""
        kept, frames = self.sizes.background_kept, np.arange(self.sizes.quiet_frames).clip(1)
        return self.sizes.audio_snapshots * (1 - kept**frames) / (1 - kept)

    def noise_for(self, frame: int, stream: int, count: int, first: int = 0) -> Floats:
        """(count, 3) standard normal values. Each `stream` reads its own part of the table, another in each frame."""
        start = frame * Fixed.NOISE_FRAME_STRIDE % Fixed.NOISE_ROWS + stream * Fixed.NOISE_STREAM_STRIDE + first
        return self.noise.take(start + np.arange(count), axis=0, mode="wrap")


def make_model(setup: Setup, options: Tracking) -> Model:
    lanes = setup.backend.shape.lanes
    analysis, space, directivity = setup.analysis, setup.space, hardware(setup.array).directivity
    steering = setup.steering.searched
    positions = steering.positions - (steering.positions.mean(axis=0) if space.far else 0)
    bands, band_bins = _bands(analysis)
    lags = 2 * power_of_two_from(bands)
    lag_m = 1 / (2 * lags * band_bins * analysis.turns_per_bin_m)
    wavenumbers = _band_wavenumbers(bands, band_bins, analysis.turns_per_bin_m)

    ends = choose_pairs(positions, analysis.wavelength_m)
    pairs = _pair_records(positions, ends, setup.position_error_m, space.far, lag_m, lags)
    pairs["closeness"] = 1 / (
        1 + (pair_lengths(positions, ends) / (Tuned.CLOSE_WAVELENGTHS * analysis.wavelength_m)) ** 4
    )
    if steering.curves is not None:
        pairs["curve"] = steering.curves[ends[:, 0]] - steering.curves[ends[:, 1]]
    grid = make_grid(space, steering, ends, np.sqrt(pairs["error_variance"]), lag_m, lanes, directivity)
    pairs["finest_level"], pairs["swept_level"] = grid.finest_levels, grid.swept_levels
    weights = weigh_pairs(steering, ends, wavenumbers)

    hertz = np.arange(bands * band_bins) * analysis.sample_rate / analysis.frame_length
    in_band = (hertz >= analysis.band_hz[0]) & (hertz <= analysis.band_hz[1])
    power = Tuned.FAR_EMPHASIS_POWER if space.far else Tuned.EMPHASIS_POWER
    emphasis = in_band * np.minimum(hertz / analysis.reference_hz, 1) ** power
    if isinstance(setup.steering, Ambisonics):
        beyond = hertz / (Tuned.AMBISONIC_TOP * analysis.reference_hz)
        emphasis[beyond > 1] *= Tuned.ALIASED_EMPHASIS / beyond[beyond > 1]
    bin_variance = float(np.repeat(weights.variance.sum(axis=0), band_bins)[in_band].mean())
    hop_s = analysis.hop / analysis.sample_rate
    pace, couplings = Pace.of(hop_s, analysis.frame_length / analysis.sample_rate), _couplings(setup.steering)
    sizes = Sizes(
        lanes=lanes,
        columns=lanes if lanes > 1 else COLUMNS,
        block_channels=lanes,
        block_pairs=lanes,
        block_sources=1,
        posed=setup.posed,
        inputs=len(setup.array),
        couplings=len(couplings),
        beam_inputs=int(couplings["first"].max(initial=-1)) + 1,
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
        particles=min(round_up(2 * options.particles, COLUMNS), Fixed.MOST_PARTICLES),
        cells=len(grid.cells),
        coarse_length=grid.coarse_length,
        rounds=grid.rounds,
        **pace._asdict(),
        frame_cycle=1024 * pace.floor_period,
        quiet_frames=math.ceil(SETTLED * Tuned.BACKGROUND_S / analysis.step_s),
        turns_per_m=analysis.turns_per_bin_m,
        lag_m=lag_m,
        hop_s=hop_s,
        frame_s=analysis.step_s,
        background_kept=math.exp(-analysis.step_s / Tuned.BACKGROUND_S),
        pool_kept=math.exp(-analysis.step_s / Tuned.POOL_S),
        velocity_kept=math.exp(-analysis.step_s * options.damping),
        power_scale=2 / (HANN_POWER * analysis.frame_length**2) * _channels_per_power(setup.steering),
        level_kept=math.exp(-analysis.step_s / LEVEL_S),
        redundancy=max(len(pairs) / len(np.unique(ends)), 1.0),
        search_chance=_search_chance(setup),
        least_variance=Tuned.LEAST_SQUARED_WEIGHT * bin_variance + 1e-12,
        searched_variance=SEARCHED_SQUARED_WEIGHT * bin_variance,
    )
    angles = np.outer(wavenumbers, (np.arange(lags // 2) + 0.5) * lag_m)
    return Model(
        sizes=with_gpu_blocks(sizes, setup.backend),
        region=_region(setup, options.speed, grid.cell_size, directivity.least_gain if directivity else 0.0),
        pairs=pairs,
        couplings=couplings,
        microphones=np.column_stack([positions, _input_scales(setup.steering)]).astype(np.float32),
        pair_weights=np.stack(weights, axis=1).astype(np.float32),
        band_totals=_band_totals(weights, emphasis.reshape(bands, band_bins)),
        cones=np.zeros((len(positions), 5)) if directivity is None else directivity.patterns,
        window=hann(analysis.frame_length),
        emphasis=emphasis.astype(np.float32),
        waves=np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32),
        noise=setup.generators()[0].standard_normal((Fixed.NOISE_ROWS, 3), np.float32),
        grid=grid,
    )


def _couplings(steering: Steering) -> Floats:
    if not isinstance(steering, Ambisonics):
        return zeros_of(Coupling, 0)
    ends, vectors = steering.couplings()
    couplings = zeros_of(Coupling, len(ends))
    couplings["first"], couplings["second"], couplings["towards"] = *ends.T, vectors
    orders = np.sqrt(ends[:, 1]).astype(int)
    couplings["growth"] = (2 * orders + 1) / orders
    return couplings


def _input_scales(steering: Steering) -> Floats:
    """That make diffuse sound as loud in each channel of Ambisonics, as N3D has it."""
    scales = np.zeros(len(steering.searched.positions))
    if isinstance(steering, Ambisonics):
        scales[: len(steering.positions)] = 1 / steering.diffuse_levels
    return scales


def _channels_per_power(steering: Steering) -> float:
    """Ambisonics has the level of the sound pressure, however many virtual microphones there are."""
    if not isinstance(steering, Ambisonics):
        return 1.0
    return len(steering.searched.positions) / float((steering.diffuse_levels**2).sum())


def _search_chance(setup: Setup) -> float:
    """The highest of N chance peaks grows with the root of log N, and a small array has room for only a few."""
    across = 1 + 2 * aperture_m(setup.steering.searched.positions) / setup.analysis.wavelength_m
    peaks = across if setup.space.symmetry.line is not None else across**2
    return min(math.log(peaks) / math.log(10), 1) ** 0.5


def _band_totals(weights: PairWeights, emphasis: Floats) -> Floats:
    trust, diffuse, variance = weights
    totals = {
        Total.TOTAL_VARIANCE: variance.sum(axis=0),
        Total.MEAN_TRUST: trust.mean(axis=0),
        Total.MAP_VARIANCE: (variance * (1 - diffuse**2)).sum(axis=0),
        Total.TOTAL_TRUST: trust.sum(axis=0),
        Total.TOTAL_EMPHASIS: emphasis.sum(axis=1) + 1e-9,
    }
    return np.array([totals[plane] for plane in Total], np.float32)


def _bands(analysis: Analysis) -> tuple[int, int]:
    """How many bands there are, and the bins in each."""
    whole = power_of_two_from(analysis.bins)
    widest_hz = analysis.reference_hz / BANDS_TO_REFERENCE
    wanted = power_of_two_from(whole * analysis.sample_rate / analysis.frame_length / widest_hz)
    band_bins = max(whole // int(np.clip(wanted, 2 * COLUMNS, Fixed.MOST_BANDS)), 1)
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
    pairs["slack"] = np.minimum(np.rint(Tuned.SLACK * std_in_lags), lags // 6)
    pairs["wide_slack"] = np.minimum(np.rint(Tuned.WIDE_SLACK * std_in_lags), lags // 4)
    return pairs


def _region(setup: Setup, speed: float | None, cell_size: float, least_gain: float) -> Region:
    space, wavelength_m = setup.space, setup.analysis.wavelength_m
    symmetry, nothing = space.symmetry, np.zeros(3)
    coverage = setup.steering.coverage if symmetry.line is None else None  # a line is held to its half-plane anyway
    directions = Region(
        far=Paths.STRAIGHT if setup.steering.curves is None else Paths.CURVED,
        low=nothing - 1,
        high=nothing + 1,
        free=space.free * 1.0,
        centre=nothing,
        front=nothing if symmetry.front is None else symmetry.front,
        line=nothing if symmetry.line is None else symmetry.line,
        up=coverage.axes[2] if coverage else nothing,
        lowest=math.sin(coverage.elevations_rad[0]) if coverage else -1.0,
        highest=math.sin(coverage.elevations_rad[1]) if coverage else 1.0,
        speed=nothing + (speed or USUAL_SPEED) * scale_of(space),
        head=min(Tuned.HEAD_BEAMS * wavelength_m / aperture_m(setup.steering.searched.positions), Tuned.HEAD_RAD),
        wavelength=wavelength_m,
        extent=np.pi / 2,
        array_radius=2.0,  # which no direction reaches
        cell_size=cell_size,
        height_std=0.0,
        least_gain=least_gain,
        speed_error=SPEED_ERROR,
    )
    if not isinstance(space, Volume):
        return directions
    speed = speed or USUAL_SPEED * scale_of(space)
    is_room = ROOM_HEIGHTS_M[0] <= space.size[2] <= ROOM_HEIGHTS_M[1]
    return directions._replace(
        far=Paths.FROM_POSITIONS,
        low=space.low,
        high=space.high,
        centre=symmetry.centre,
        speed=speed * np.array([1, 1, CLIMB]) * space.free,
        head=min(Tuned.HEAD_WAVELENGTHS * wavelength_m, Tuned.HEAD_SHARE * space.longest_m),
        extent=space.longest_m,
        array_radius=space.array_radius_m,
        height_std=HEIGHT_SHARE * space.size[2] * is_room,
    )
