"""Whether the sound lies below the band, where it would be missed without a word."""

import numpy as np
from scipy import fft

from .._types import Floats
from ..audio.analysis import LOWEST_HZ
from ..geometry.resolution import aperture_m
from ..limits import MAX_FRAME_LENGTH
from ..setup import Setup
from .probes import median_of_few
from .report import Report

BELOW_BAND = "below-band"
LOUDER = 10.0  # times the power in the band
LOOKS = 3  # in a row, so that a thud or a door is not enough
LEAST_HZ = 20.0  # below this lie drift and wind
LISTENING_S = 60.0  # from the start. That is when the user is watching
PROBES = 4  # channels that are looked at


class BandCheck:
    def __init__(self, setup: Setup, report: Report) -> None:
        self._analysis, self._report, self._looks = setup.analysis, report, 0
        self._window = np.hanning(setup.analysis.span)
        # Most rooms rumble. It is worth a word only if the array is large enough to place such sound.
        resolved = aperture_m(setup.array.positions) > setup.analysis.speed_of_sound / LOWEST_HZ / 4
        self._applies = resolved and setup.analysis.band_hz[0] == LOWEST_HZ

    def inspect(self, frame: Floats, number: int) -> None:
        """Take a frame's (samples, channels), at any scale, and its number."""
        if not self._applies or number * self._analysis.step_s > LISTENING_S:
            return
        probes = np.ascontiguousarray(frame[:, :: -(-frame.shape[1] // PROBES)].T, float)
        with np.errstate(all="ignore"):
            spectra = fft.rfft((probes - probes.mean(axis=1, keepdims=True)) * self._window)
            power = median_of_few(spectra.real**2 + spectra.imag**2)
        hertz = fft.rfftfreq(len(frame), 1 / self._analysis.sample_rate)
        below = power * ((hertz >= LEAST_HZ) & (hertz < LOWEST_HZ))
        self._looks = self._looks + 1 if below.sum() > LOUDER * power[hertz >= LOWEST_HZ].sum() else 0
        if self._looks < LOOKS:
            return
        self._applies = False
        length = 2 ** round(np.log2(self._analysis.sample_rate / 4))
        self._report.say(
            BELOW_BAND,
            f"nothing is tracked, and most of the sound lies below the band, near {hertz[below.argmax()]:.0f} Hz. "
            f"To find it, use --band {LEAST_HZ:g}:{LOWEST_HZ:g} --frame-length {min(length, MAX_FRAME_LENGTH)}",
        )
