"""Impulse responses of a rectangular room, by the image-source method with fractional delays."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..._types import Floats, Ints
from ...errors import InputError
from ...geometry.array import MicArray, hardware
from ...geometry.vectors import lengths
from .decay import decay_rates, path_to

OVERSAMPLING = 8
LEAD = 32  # samples before time zero, which hold the ringing of the earliest arrival
TAIL_DB = -50.0
MOST_IMAGES = 20_000_000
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
        gains, ticks_per_m = self._gains(cells), np.float32(OVERSAMPLING * sample_rate / self.speed_of_sound)
        farthest_m = lengths(images).max() + lengths(array.positions).max()
        samples = fft.next_fast_len(int(farthest_m * ticks_per_m / OVERSAMPLING) + 2 * LEAD, real=True)
        cycles = np.arange(samples // 2 + 1) / samples
        # Undo the droop of the linear interpolation, and roll off just below half the sample rate.
        shape = np.sinc(cycles / OVERSAMPLING) ** -2 * np.sin(np.pi / 2 * np.clip((0.5 - cycles) / 0.04, 0, 1)) ** 2
        responses, columns = np.empty((len(array), samples), np.float32), np.ascontiguousarray(images.T)
        for microphone, position in enumerate(array.positions.astype(np.float32)):
            offsets = columns - position[:, None]
            paths = np.sqrt(np.einsum("ij,ij->j", offsets, offsets))
            heard = gains * arrival_gains(array, microphone, offsets.T, paths)
            exact = paths * ticks_per_m + OVERSAMPLING * LEAD
            whole = np.floor(exact)
            ticks, late = whole.astype(np.intp), heard * (exact - whole)
            fine = np.bincount(ticks, heard - late, OVERSAMPLING * samples).astype(np.float32)
            fine[1:] += np.bincount(ticks, late, len(fine))[:-1]
            responses[microphone] = fft.irfft(fft.rfft(fine)[: len(shape)] * shape, samples)
        return responses

    def _gains(self, cells: Ints) -> Floats:
        """Each reflection inverts the phase. Otherwise the dense tail piles up at 0 Hz, and decays too slowly."""
        gains = np.ones(len(cells), np.float32)
        for axis, (low, high) in enumerate(-self.reflection.reshape(3, 2)):
            ticks = np.arange(cells[:, axis].min(), cells[:, axis].max() + 1)
            gains *= (low ** abs(ticks // 2) * high ** abs((ticks + 1) // 2))[cells[:, axis] - ticks[0]]
        return gains


def arrival_gains(array: MicArray, microphone: int, offsets: Floats, paths_m: Floats) -> Floats:
    """Spreading, and the microphone's directivity, for sources at (sources, 3) offsets from it."""
    gains, directivity = 1 / np.maximum(paths_m, 0.01), hardware(array).directivity
    if directivity is None:
        return gains
    return gains * np.maximum(directivity.subset(np.array([microphone])).gains(offsets[:, None])[:, 0], SHADOW)
