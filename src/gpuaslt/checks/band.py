"""Whether the sound lies below the band, where it would be missed without a word."""

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..audio.analysis import LOWEST_HZ
from ..errors import option_named
from ..geometry.resolution import aperture_m
from ..limits import MAX_FRAME_LENGTH
from ..setup import Setup
from .report import Report

BELOW_BAND = "below-band"
LOUDER = 10.0  # times the power in the band
LOOKS = 3  # in a row, so that a thud or a door is not enough
LEAST_HZ = 20.0  # below this lie drift and wind
LISTENING_S = 60.0  # from the start. That is when the user is watching
PROBES = 4  # channels that are looked at. Their median ignores one that is faulty


class BandCheck:
    def __init__(self, setup: Setup, streams: int) -> None:
        self._analysis, self._looks = setup.analysis, np.zeros(streams, int)
        # Most rooms rumble. It is worth a word only if the array is large enough to place such sound.
        resolved = aperture_m(setup.array.positions) > setup.analysis.speed_of_sound / LOWEST_HZ / 4
        self.applies = resolved and setup.analysis.band_hz[0] == LOWEST_HZ

    def restart(self, streams: Ints) -> None:
        self._looks[streams] = 0

    def due(self, streams: Ints, frames: Ints) -> Ints:
        """Of streams in which nothing has been tracked. `frames` has all streams' numbers."""
        is_early = frames[streams] * self._analysis.step_s <= LISTENING_S
        return streams[is_early & (self._looks[streams] < LOOKS) & self.applies]

    def inspect(self, stream: int, frame: Floats, report: Report) -> None:
        probes = np.ascontiguousarray(frame[:, :: -(-frame.shape[1] // PROBES)].T, float)
        with np.errstate(all="ignore"):
            spectra = fft.rfft((probes - probes.mean(axis=1, keepdims=True)) * np.hanning(len(frame)))
            power = np.sort(abs(spectra) ** 2, axis=0)[(len(probes) - 1) // 2]
        hertz = fft.rfftfreq(len(frame), 1 / self._analysis.sample_rate)
        below = power * ((hertz >= LEAST_HZ) & (hertz < LOWEST_HZ))
        self._looks[stream] = self._looks[stream] + 1 if below.sum() > LOUDER * power[hertz >= LOWEST_HZ].sum() else 0
        if self._looks[stream] < LOOKS:
            return
        length = 2 ** round(np.log2(self._analysis.sample_rate / 4))
        report.say(
            BELOW_BAND,
            f"nothing is tracked, and most of the sound lies below the band, near {hertz[below.argmax()]:.0f} Hz. "
            f"To find it, use {option_named('band', f'{LEAST_HZ:g}:{LOWEST_HZ:g}')} "
            f"{option_named('frame_length', min(length, MAX_FRAME_LENGTH))}",
        )
