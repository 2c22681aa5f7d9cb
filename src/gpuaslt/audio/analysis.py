"""Frame length, hop and band, from the geometry and the sample rate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import limits
from .._types import Floats
from ..dsp.sizes import VECTOR, power_of_two_from, round_up
from ..errors import InputError
from ..geometry.shape import aperture_m, neighbour_spacing_m
from ..io.read.options import checked_number

LONGEST_STEP_S = 0.1  # ten frames a second are promised
LONG_FRAME_S = 0.075  # for one spectrum a frame: room for a room's delays, and short enough for a walker
SHORT_FRAME_S = 0.03  # short enough that one talker, and the direct sound, dominate at a time
MOST_SNAPSHOTS = 12  # of the core, which holds a sum for each in registers
LONGEST_SNAPSHOT_S = 0.25  # even for a narrow band
MOST_CYCLES, LEAST_BINS = 700, 16  # of the reference frequency in a snapshot of the core; and in its band
BROADBAND_HZ = 6000.0  # up to which most broadband sound in air is strong
LOWEST_HZ = 100.0  # below this lie hum and rumble, and no bearing


@dataclass(frozen=True)
class Analysis:
    """A frame of results is made from `snapshots` spectra of `frame_length` samples, `hop` apart."""

    sample_rate: float
    frame_length: int
    hop: int
    snapshots: int
    band_hz: tuple[float, float]
    speed_of_sound: float
    reference_hz: float  # see `reference_frequency`

    @property
    def step(self) -> int:
        return self.hop * self.snapshots

    @property
    def span(self) -> int:
        return self.frame_length + self.hop * (self.snapshots - 1)

    @property
    def step_s(self) -> float:
        return self.step / self.sample_rate

    @property
    def wavelength_m(self) -> float:
        """At the reference frequency. It is the unit of every length that the defaults assume."""
        return self.speed_of_sound / self.reference_hz

    @property
    def turns_per_bin_m(self) -> float:
        return self.sample_rate / self.frame_length / self.speed_of_sound

    @cached_property
    def bins(self) -> int:
        return self.bins_to(self.band_hz[1])

    @cached_property
    def frequencies(self) -> Floats:
        return np.arange(self.bins) * self.sample_rate / self.frame_length

    @cached_property
    def wavenumbers(self) -> Floats:
        return 2 * np.pi * self.frequencies / self.speed_of_sound

    def bins_to(self, top_hz: float) -> int:
        return min(round_up(int(top_hz / self.sample_rate * self.frame_length) + 1, VECTOR), self.frame_length // 2)


def plan_analysis(
    positions: Floats,
    far: bool,
    sample_rate: float,
    speed_of_sound: float,
    band: tuple[float, float] | None = None,
    frame_length: int | None = None,
    core: bool = False,
) -> Analysis:
    """The `core` takes short, overlapping snapshots and the whole band, for positions as for directions."""
    rate = checked_number("the sample rate", sample_rate, float(limits.MIN_SAMPLE_RATE_HZ), limits.MAX_SAMPLE_RATE_HZ)
    speed = checked_number("the speed of sound", speed_of_sound, 100.0, 6000.0)
    aperture = aperture_m(positions)
    longest_delay = aperture / speed * rate
    if band is None:
        useful = np.clip(max(2 * speed / aperture, speed / 2 / neighbour_spacing_m(positions)), 8000, 20000)
        band = (LOWEST_HZ, min(np.inf if core else float(useful) if far else 22000.0, 0.475 * rate))
    low, high = _checked_band(band, rate)
    reference_hz = reference_frequency(positions, speed, low, high)
    if frame_length is None:
        usual_s = _snapshot_s(reference_hz, high - low) if core else SHORT_FRAME_S if far else LONG_FRAME_S
        usual = 2 ** round(np.log2(rate * usual_s))
        needed = power_of_two_from((2 if core else 4) * longest_delay)
        length = int(np.clip(max(usual, needed), limits.MIN_FRAME_LENGTH, limits.MAX_FRAME_LENGTH))
    else:
        length = checked_number("the frame length", frame_length, limits.MIN_FRAME_LENGTH, limits.MAX_FRAME_LENGTH)
        if length & (length - 1):
            raise InputError(f"the frame length must be a power of two, not {length}")
    if length < 2 * longest_delay:
        raise InputError(
            f"sound takes {longest_delay:.0f} samples to cross this array, so a frame must have at least "
            f"twice that, not {length}; the limit is {limits.MAX_FRAME_LENGTH}"
        )
    longest_step = int(LONGEST_STEP_S * rate)
    hop = min(length // 2 if far or core else length, longest_step)
    snapshots = min(longest_step // hop, MOST_SNAPSHOTS) if core else longest_step // hop if far else 1
    if high - max(low, rate / length) < 2 * rate / length:
        raise InputError(
            f"the band {low:g}:{high:g} Hz is narrower than two bins of {rate / length:.3g} Hz; "
            "widen it, or raise the frame length"
        )
    return Analysis(rate, length, hop, snapshots, (low, high), speed, reference_hz)


def reference_frequency(positions: Floats, speed_of_sound: float, low_hz: float, high_hz: float) -> float:
    """The frequency that places a source best. It is raised for a band, or for microphones so close together, that are
    meant for higher sound than the usual, and it never lies above the band."""
    aliasing_hz = speed_of_sound / 2 / neighbour_spacing_m(positions)
    return float(min(max(BROADBAND_HZ, aliasing_hz / 3, (low_hz * high_hz) ** 0.5), high_hz))


def _snapshot_s(reference_hz: float, bandwidth_hz: float) -> float:
    short_s = min(SHORT_FRAME_S, MOST_CYCLES / reference_hz)
    return min(max(short_s, LEAST_BINS / bandwidth_hz), LONGEST_SNAPSHOT_S)


def _checked_band(band: tuple[float, float], rate: float) -> tuple[float, float]:
    if np.shape(band) != (2,):
        raise InputError(f"the band must be two frequencies, low and high, not {band!r}")
    low, high = (checked_number("an edge of the band", edge, 0.0, 1e6) for edge in band)
    if min(high, rate / 2) <= low:
        raise InputError(f"the band {low:g}:{high:g} Hz is empty; this audio reaches {rate / 2:g} Hz")
    return low, min(high, rate / 2)
