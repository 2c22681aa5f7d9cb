"""Whether a reference is heard in the microphones, and in time to be cancelled."""

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..formats.samples import without_invalid
from .report import Report

KIND = "reference"
LISTEN_S, REACH_S, TRIES = 3.0, 1.0, 2  # of sound that is looked at; the longest lag; and the looks before a word
QUIET, CLEAR = 1e-3, 8.0  # the level of a reference that need not be heard; and a peak's deviations of chance
EARLIEST_S, LATEST_S = -0.01, 0.3  # that the microphones may hear it, for the filter to hold its echo


class ReferenceCheck:
    """Of one stream."""

    def __init__(self, sample_rate: float, channels: Ints) -> None:
        self._rate, self._channels, self._held = sample_rate, channels, list[Floats]()
        self._count, self._misses, self.is_done = 0, 0, False

    def take(self, microphones: Floats, references: Floats, report: Report) -> None:
        """The next (channels, samples)."""
        size = round(LISTEN_S * self._rate)
        self._held.append(np.stack([microphones.mean(axis=0), references.sum(axis=0)]))
        self._count += microphones.shape[1]
        while self._count >= size and not self.is_done:
            audio = np.concatenate(self._held, axis=1) if self._held[1:] else self._held[0]
            self._held, self._count = [audio[:, size:]], self._count - size
            self._judge(without_invalid(audio[:, :size]), report)
        if self.is_done:
            self._held = []

    def _judge(self, audio: Floats, report: Report) -> None:
        if audio[1].std() < QUIET:
            return
        reach = round(REACH_S * self._rate)
        heard, played = fft.rfft(
            audio * np.hanning(audio.shape[1]).astype(np.float32), length := audio.shape[1] + reach
        )
        cross = heard * played.conj()
        correlation = np.roll(fft.irfft(cross / (abs(cross) + 1e-20), length), reach)[: 2 * reach]
        lag_s = (abs(correlation).argmax() - reach) / self._rate
        if abs(correlation).max() <= CLEAR * correlation.std():
            self._misses += 1
            if self._misses == TRIES:
                text = "the reference sounds, but is not heard in the microphones; is it what the loudspeaker plays?"
                report.say(KIND, text, self._channels)
            return
        self.is_done = True
        report.end(KIND)
        if not EARLIEST_S < lag_s < LATEST_S:
            text = f"the reference {'lags' if lag_s < 0 else 'leads'} the microphones by {1000 * abs(lag_s):.0f} ms"
            report.say(KIND, f"{text}, so its echo cannot be cancelled; it must lead by 0 to 200 ms", self._channels)
