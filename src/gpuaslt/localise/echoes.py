"""Telling a reflection from a source: its signal is a later copy of another's."""

import numpy as np
from scipy import fft

from ..arrays import Floats, power_of_two_from
from ..observation import Observation
from ..response.analysis import Analysis
from ..response.frontend import Sound

# Likeness, in standard deviations. Two talkers leak into each other's beams a little, so equals need more of it.
ALIKE, SAME_SIGNAL = 7.0, 9.0
EQUALS = 0.6  # the ratio of scores within which two peaks are equals


class Echoes:
    """Collects one frame's sources, and turns their copies away."""

    def __init__(self, analysis: Analysis) -> None:
        self._size = power_of_two_from(analysis.bins)
        self.sources: list[Observation] = []
        self._signals: list[Floats] = []

    def load(self, sound: Sound) -> None:
        self._weights, self.sources, self._signals = sound.weights[0], [], []

    def admit(self, observation: Observation, signal: Floats) -> bool:
        """Of two copies, the first to arrive stays, unless it is far the weaker. Say whether this one does."""
        if self.sources:
            source, likeness, later = self._likest(signal)
            ratio = observation.score / self.sources[source].score
            if likeness > (SAME_SIGNAL if EQUALS < ratio < 1 / EQUALS else ALIKE):
                if ratio < (1 / EQUALS if later else EQUALS):
                    return False
                del self.sources[source], self._signals[source]
        self.sources.append(observation)
        self._signals.append(signal)
        return True

    def _likest(self, signal: Floats) -> tuple[int, float, bool]:
        cross = np.conj(self._signals) * signal
        cross *= self._weights / np.sqrt(abs(cross) + 1e-20)
        envelope = abs(fft.ifft(cross, self._size, norm="forward"))
        # Against the lags' own spread, since voiced speech has fewer independent bins than it seems.
        likeness = envelope.max(axis=1) / (envelope.mean(axis=1) * 0.8 + 1e-20)
        source = int(likeness.argmax())
        return source, float(likeness[source]), bool(envelope[source].argmax() < self._size / 2)
