"""The arrays and the audio that are timed."""

import numpy as np
from scipy import fft

from ..._types import Floats
from ...geometry.array import MicArray
from ...geometry.box import Box
from ...geometry.presets import panel
from ...geometry.vectors import lengths
from ..simulate.voices import synthetic_voice

RATE = 48000
ROOM = Box((0, 0, 0), (5, 4, 3))
WALLS = [((0, 1.7, 2.0), 1), ((5, 2.3, 2.0), 1), ((2.1, 0, 2.2), 0), ((2.9, 4, 1.8), 0)]
TALKERS = [((1.5, 1.2, 1.6), 115), ((3.6, 2.8, 1.3), 205)]
LOOP_SAMPLES = 2**16  # the audio repeats after these; it would otherwise be most of the memory
NOISE, T60_S = 0.02, 0.3


def wall_array(channels: int) -> MicArray:
    """Four panels, 0.3 m wide, one on each wall."""
    each = -(-channels // 4)
    columns = int(np.ceil(np.sqrt(2 * each)))
    panels = [panel(centre, axis, columns, -(-each // columns), 0.3 / columns)[:each] for centre, axis in WALLS]
    return MicArray(np.stack(panels, axis=1).reshape(-1, 3)[:channels])


def looped_audio(array: MicArray, rate: int = RATE) -> Floats:
    """Two voices in a room, over noise. The convolutions are circular, so it loops without a seam.

    The reverberation is decaying noise (Polack's model), as strong as the direct sound at the critical distance.
    """
    rng, hertz = np.random.default_rng(0), fft.rfftfreq(LOOP_SAMPLES, 1 / rate)
    voices = fft.rfft([synthetic_voice(LOOP_SAMPLES, rate, pitch, rng) for _, pitch in TALKERS])
    audio = rng.standard_normal((LOOP_SAMPLES, len(array)), np.float32)
    audio *= NOISE
    decay = 10 ** (-3 * np.arange(round(T60_S * rate)) / (T60_S * rate))
    critical_m = 0.057 * np.sqrt(np.prod(ROOM.high) / T60_S)
    decay /= np.linalg.norm(decay) * critical_m
    for channel, position in enumerate(array.positions):
        paths = lengths(np.array([place for place, _ in TALKERS]) - position)[:, None]
        tails = fft.rfft(decay * rng.standard_normal((len(TALKERS), len(decay))), LOOP_SAMPLES)
        responses = np.exp(-2j * np.pi * hertz * paths / 343) * (1 / paths + tails)
        audio[:, channel] += fft.irfft((voices * responses).sum(axis=0))
    audio *= 0.1
    return audio
