"""Whether a reference is heard in the microphones, and in time to be cancelled."""

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from .report import Report

KIND = "reference"
REACH_S, TRIES = 1.0, 2  # the longest lag; and the looks before a word
QUIET, CLEAR = 1e-3, 8.0  # the level of a reference that need not be heard; and a peak's deviations of chance
EARLIEST_S, LATEST_S = -0.01, 0.3  # that the microphones may hear it, for the filter to hold its echo


class ReferenceCheck:
    def __init__(self, streams: int) -> None:
        self._misses = np.zeros(streams, int)

    def restart(self, streams: Ints) -> None:
        self._misses[streams] = 0

    def judge(self, stream: int, audio: Floats, rate: float, channels: Ints, report: Report) -> bool:
        """Some seconds of the microphones' sum, and of the references'. Says whether that has settled it."""
        if audio[1].std() < QUIET:
            return False
        reach = round(REACH_S * rate)
        heard, played = fft.rfft(
            audio * np.hanning(audio.shape[1]).astype(np.float32), length := audio.shape[1] + reach
        )
        cross = heard * played.conj()
        correlation = np.roll(fft.irfft(cross / (abs(cross) + 1e-20), length), reach)[: 2 * reach]
        lag_s = (abs(correlation).argmax() - reach) / rate
        if abs(correlation).max() <= CLEAR * correlation.std():
            self._misses[stream] += 1
            if self._misses[stream] == TRIES:
                text = "the reference sounds, but is not heard in the microphones; is it what the loudspeaker plays?"
                report.say(KIND, text, channels)
            return False
        report.end(KIND)
        if not EARLIEST_S < lag_s < LATEST_S:
            text = f"the reference {'lags' if lag_s < 0 else 'leads'} the microphones by {1000 * abs(lag_s):.0f} ms"
            report.say(KIND, f"{text}, so its echo cannot be cancelled; it must lead by 0 to 200 ms", channels)
        return True
