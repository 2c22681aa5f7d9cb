"""The yardstick for speed: GCC-PHAT of all pairs of microphones with SciPy, on all cores, with no search."""

import time

import numpy as np
from scipy import fft

from ..._types import Floats
from ...devices.host import usable_cores

BLOCK_SAMPLES, BLOCKS = 4096, 4
MOST_CHANNELS = 256  # with more, it would take seconds a block


def baseline_s_per_sample(audio: Floats) -> float:
    """For the first few blocks of (samples, channels) audio."""
    blocks, started = np.split(audio[: BLOCKS * BLOCK_SAMPLES], BLOCKS), time.perf_counter()
    for block in blocks:
        spectra = fft.rfft(block.T, workers=usable_cores())
        spectra /= abs(spectra) + 1e-20
        for first in range(len(spectra) - 1):
            fft.irfft(spectra[first] * spectra[first + 1 :].conj(), workers=usable_cores())
    return (time.perf_counter() - started) / (BLOCKS * BLOCK_SAMPLES)
