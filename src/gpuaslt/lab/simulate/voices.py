"""Something to say: a synthetic voice, or the user's own speech."""

from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import fft, signal

from ..._types import Floats
from ...errors import InputError
from ...io.read.recordings import open_recording
from ...io.read.samples import as_float

VOWELS_HZ = np.array([(730, 1090, 2440), (270, 2290, 3010), (300, 870, 2240), (530, 1840, 2480), (570, 840, 2410)])


def synthetic_voice(samples: int, sample_rate: int, pitch_hz: float, rng: np.random.Generator) -> Floats:
    """Syllables, each a vowel and often a fricative before it, with short gaps between words."""
    spectra_of: list[Floats] = []
    while sum(map(len, spectra_of)) < samples:
        for _ in range(rng.integers(1, 4)):
            if rng.random() < 0.6:
                spectra_of.append(_fricative(int(rng.uniform(0.04, 0.11) * sample_rate), sample_rate, rng))
            spectra_of.append(_vowel(int(rng.uniform(0.1, 0.24) * sample_rate), sample_rate, pitch_hz, rng))
        spectra_of.append(np.zeros(int(rng.uniform(0.03, 0.2) * sample_rate)))
    return np.concatenate(spectra_of)[:samples]


def _vowel(samples: int, sample_rate: int, pitch_hz: float, rng: np.random.Generator) -> Floats:
    cycles = np.cumsum(pitch_hz * np.geomspace(rng.uniform(0.85, 1.2), rng.uniform(0.85, 1.2), samples)) / sample_rate
    source = np.diff(np.floor(cycles), prepend=0) + 0.02 * rng.standard_normal(samples)
    hertz = fft.rfftfreq(samples, 1 / sample_rate)
    formants = [*VOWELS_HZ[rng.integers(len(VOWELS_HZ))] * rng.uniform(0.92, 1.12), 3600, 4600]
    tract = sum(1 / (1 + 1j * (hertz - centre) / (50 + centre / 30)) * (500 / centre) ** 0.8 for centre in formants)
    return _shaped(fft.irfft(fft.rfft(source) * tract * hertz / (hertz + 100), samples), rng.uniform(0.6, 1.3))


def _fricative(samples: int, sample_rate: int, rng: np.random.Generator) -> Floats:
    ratio = fft.rfftfreq(samples, 1 / sample_rate) / rng.uniform(3000, 7000)
    spectrum = fft.rfft(rng.standard_normal(samples)) * ratio**2 / (1 + ratio**4)
    return _shaped(fft.irfft(spectrum, samples), rng.uniform(0.15, 0.45))


def _shaped(sound: Floats, level: float) -> Floats:
    return sound * (level / sound.std()) * signal.windows.tukey(len(sound), 0.4)


def recorded_voice(path: Path, samples: int, sample_rate: int) -> Floats:
    """The file's first channel, resampled, and looped if it is too short."""
    with open_recording([path]) as recording:
        ratio, blocks = Fraction(sample_rate / recording.sample_rate).limit_denominator(10_000), []
        for block in recording.blocks(2**16):
            blocks.append(as_float(block[:, 0]))
            if sum(map(len, blocks)) * ratio >= samples:
                break
    speech = np.concatenate(blocks).astype(float)
    if not np.isfinite(speech).all() or not speech.std():
        raise InputError(f"the speech in {path} is silent, or has NaN or infinite samples")
    return np.resize(signal.resample_poly(speech - speech.mean(), ratio.numerator, ratio.denominator), samples)
