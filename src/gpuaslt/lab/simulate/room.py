"""Impulse responses of a rectangular room, by the image-source method with fractional delays."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.optimize import brentq

from ..._types import Floats, Ints
from ...dsp.sizes import power_of_two_from
from ...errors import InputError
from ...geometry.array import MicArray, hardware
from ...geometry.steering import Steering
from ...geometry.vectors import lengths, spiral, unit

# Wall coefficients that give a reverberation time, by Johansson's prediction of the energy decay (thesis, part III).
#
# Sound that arrives after a path of length r from the direction u has met each pair of walls r |u| / L times. The mean
# of its energy over all directions is the decay. The thesis takes |u| as linear in the angles, to get a closed form;
# here the mean is taken numerically, with |u| itself.

FITTED_DB = (-5.0, -35.0)  # the stretch of the decay that gives T60, as for ISO 3382's T30
OCTANT_TICKS = 24


def decay_rates(size: Floats, reflection: Floats) -> Floats:
    """The loss of energy, in nepers a metre, in directions spread evenly over an octant."""
    ticks = (np.arange(OCTANT_TICKS) + 0.5) / OCTANT_TICKS
    z, turn = (grid.ravel() for grid in np.meshgrid(ticks, ticks * np.pi / 2))
    directions = np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])
    return directions @ (-np.log(np.maximum(reflection.reshape(3, 2).prod(axis=1), 1e-12)) / size)


def remaining_db(rates: Floats, paths_m: Floats) -> Floats:
    """The energy still to come after each path length: Schroeder's integral of the predicted decay."""
    return 10 * np.log10(np.exp(-np.outer(paths_m, rates)) @ (1 / rates) / (1 / rates).sum() + 1e-300)


def path_to(rates: Floats, level_db: float) -> float:
    return float(brentq(lambda path: remaining_db(rates, np.array([path]))[0] - level_db, 0, -level_db / rates.min()))


def fitted_t60(times: Floats, levels_db: Floats) -> float:
    fitted = (levels_db <= FITTED_DB[0]) & (levels_db >= FITTED_DB[1])
    return float(-60 / np.polyfit(times[fitted], levels_db[fitted], 1)[0])


def reflection_for(size: Floats, t60_s: float, ratios: Floats, speed_of_sound: float) -> Floats:
    """(6,) coefficients, for the walls at low and high x, y and z, whose absorptions are in the given ratios."""

    def reflection(absorption: float) -> Floats:
        return np.sqrt(1 - absorption * ratios / ratios.max())

    def excess_s(absorption: float) -> float:
        rates = decay_rates(size, reflection(absorption))
        paths = np.linspace(0, path_to(rates, FITTED_DB[1]), 100)
        return fitted_t60(paths / speed_of_sound, remaining_db(rates, paths)) - t60_s

    if not t60_s:
        return np.zeros(6)
    if excess_s(0.9999) > 0 or excess_s(1e-5) < 0:
        raise InputError(
            f"these walls cannot give a T60 of {t60_s:g} s in this room; they give from "
            f"{excess_s(0.9999) + t60_s:.2g} s up. For no reflections at all, give 0"
        )
    return reflection(brentq(excess_s, 1e-5, 0.9999, xtol=1e-6))


OVERSAMPLING = 8
LEAD = 32  # samples before time zero, which hold the ringing of the earliest arrival
TAIL_DB = -50.0
MOST_IMAGES = 20_000_000
EXACT_IMAGES, LATE_DIRECTIONS, BODY_RINGING_M = 40, 100, 3.0
SHADOW = 0.1  # the gain of a microphone toward where its body hides it


@dataclass(frozen=True, eq=False)
class Room:
    size: Floats
    reflection: Floats  # (6,) of the walls at low and high x, y and z
    speed_of_sound: float = 343.0

    def cells(self) -> Ints:
        """(images, 3) mirrored copies of the room, the nearest first, as far as the reverberation is audible."""
        if not self.reflection.any():
            return np.zeros((1, 3), np.int16)
        rates = decay_rates(self.size, self.reflection)
        reach_m = path_to(rates, TAIL_DB) + float(lengths(self.size))
        counts = np.ceil(reach_m / self.size)
        if (2 * counts + 1).prod() > 2 * MOST_IMAGES or counts.max() > 30_000:
            raise InputError(f"this room and T60 need more than the limit of {MOST_IMAGES} image sources")
        ticks = [np.arange(-count, count + 1, dtype=np.int16) for count in counts.astype(int)]
        cells = np.stack(np.meshgrid(*ticks, copy=False), axis=-1).reshape(-1, 3)
        distances = lengths(cells * self.size.astype(np.float32))
        # In the directions that decay fastest, most images are inaudible long before the reach ends.
        heard = (distances <= reach_m) & (abs(self._gains(cells)) > 10 ** ((TAIL_DB - 10) / 20))
        return cells[heard][np.argsort(distances[heard], kind="stable")]

    def responses(self, source: Floats, array: MicArray, sample_rate: float, cells: Ints) -> Floats:
        """(microphones, samples) from the source's images in `cells`. Time zero is at sample LEAD."""
        images = (cells * self.size + np.where(cells % 2, self.size - source, source)).astype(np.float32)
        gains, samples_per_m = self._gains(cells), np.float32(sample_rate / self.speed_of_sound)
        farthest_m = lengths(images).max() + lengths(array.positions).max()
        samples = fft.next_fast_len(int(farthest_m * samples_per_m) + 2 * LEAD, real=True)
        if steering := hardware(array).steering:
            return _on_a_body(steering, images - array.positions.mean(axis=0), gains, float(samples_per_m), samples)
        responses, columns = np.empty((len(array), samples), np.float32), np.ascontiguousarray(images.T)
        for microphone, position in enumerate(array.positions.astype(np.float32)):
            offsets = columns - position[:, None]
            paths = np.sqrt(np.einsum("ij,ij->j", offsets, offsets))
            heard = gains * arrival_gains(array, microphone, offsets.T, paths)
            responses[microphone] = fft.irfft(_spectrum(paths * samples_per_m, heard, samples), samples)
        return responses

    def _gains(self, cells: Ints) -> Floats:
        """Each reflection inverts the phase. Otherwise the dense tail piles up at 0 Hz, and decays too slowly."""
        gains = np.ones(len(cells), np.float32)
        for axis, (low, high) in enumerate(-self.reflection.reshape(3, 2)):
            ticks = np.arange(cells[:, axis].min(), cells[:, axis].max() + 1)
            gains *= (low ** abs(ticks // 2) * high ** abs((ticks + 1) // 2))[cells[:, axis] - ticks[0]]
        return gains


def _spectrum(times: Floats, gains: Floats, samples: int) -> Floats:
    """Of impulses at these times, in samples."""
    exact = OVERSAMPLING * (times + LEAD)
    whole = np.floor(exact)
    ticks, late = whole.astype(np.intp), gains * (exact - whole)
    fine = np.bincount(ticks, gains - late, OVERSAMPLING * samples).astype(np.float32)
    fine[1:] += np.bincount(ticks, late, len(fine))[:-1]
    return fft.rfft(fine)[: samples // 2 + 1] * _shape(samples)


@lru_cache(4)
def _shape(samples: int) -> Floats:
    """Undoes the droop of the linear interpolation, and rolls off just below half the sample rate."""
    cycles = np.arange(samples // 2 + 1) / samples
    return np.sinc(cycles / OVERSAMPLING) ** -2 * np.sin(np.pi / 2 * np.clip((0.5 - cycles) / 0.04, 0, 1)) ** 2


def _on_a_body(steering: Steering, offsets: Floats, gains: Floats, samples_per_m: float, samples: int) -> Floats:
    """Each image arrives as a plane wave: the first few from where they are, and the rest from a fixed set of ways."""
    paths, directions = lengths(offsets), unit(offsets)
    later = spiral(LATE_DIRECTIONS).astype(np.float32)
    parts = np.split(directions[EXACT_IMAGES:], range(2**16, len(directions), 2**16))
    ways = np.concatenate(
        [range(len(directions[:EXACT_IMAGES])), *(EXACT_IMAGES + (one @ later.T).argmax(1) for one in parts)]
    )
    directions = np.vstack([directions[:EXACT_IMAGES], later])

    taps = power_of_two_from(BODY_RINGING_M * samples_per_m)
    wavenumbers = 2 * np.pi * fft.rfftfreq(taps) * samples_per_m
    impulses = np.roll(fft.irfft(steering.responses(directions, wavenumbers), axis=0), taps // 2, axis=0)
    samples = fft.next_fast_len(samples + taps, real=True)
    total = np.zeros((samples // 2 + 1, impulses.shape[2]), complex)
    for way in np.unique(ways):
        own = ways == way
        arrivals = _spectrum(paths[own] * samples_per_m, gains[own] / np.maximum(paths[own], 0.01), samples)
        total += arrivals[:, None] * fft.rfft(impulses[:, way], samples, axis=0)
    return fft.irfft(total, samples, axis=0)[taps // 2 :].T.astype(np.float32)


def arrival_gains(array: MicArray, microphone: int, offsets: Floats, paths_m: Floats) -> Floats:
    """Spreading, and the microphone's directivity, for sources at (sources, 3) offsets from it."""
    gains, directivity = 1 / np.maximum(paths_m, 0.01), hardware(array).directivity
    if directivity is None:
        return gains
    return gains * np.maximum(directivity.subset(np.array([microphone])).gains(offsets[:, None])[:, 0], SHADOW)
