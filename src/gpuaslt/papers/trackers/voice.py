"""Lehmann and Johansson's statistical voice activity detector (their section 4), and its three outputs."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import erfcinv

from ..._types import Floats
from ...audio.analysis import Analysis
from ..response.frontend import FrameSpectra

BANDS = 8  # the paper's D
FALSE_ALARMS = 0.03  # the paper's share of noise that is taken for speech
NOISE_MEMORY_S = 1.0  # of pauses, over which the noise is averaged
HANGOVER_S = 0.1  # after speech, in which a word's tail is not yet taken for noise
LOUDEST_S = 2.0  # in which the loudest level fades. In the paper it never does, so one loud vowel mutes the rest.
FLOOR_MARGIN = 2.0  # the mean of noise lies this far above its minimum, at most


@dataclass(frozen=True, slots=True)
class Activity:
    """Each from 0 to 1."""

    snr: float
    speech: float
    binary: float


class VoiceDetector:
    """The paper learns the noise from a silent start. Here the noise floor bounds it, so that any start will do."""

    def __init__(self, analysis: Analysis, band_hz: tuple[float, float]) -> None:
        bands = np.floor((analysis.frequencies - band_hz[0]) / (band_hz[1] - band_hz[0]) * BANDS)
        self._bands = (bands == np.arange(BANDS)[:, None]) * analysis.frequencies / band_hz[1]
        self._bands = self._bands[self._bands.any(axis=1)]
        self._step_s = analysis.hop / analysis.sample_rate
        self._rate = -math.expm1(-self._step_s / NOISE_MEMORY_S)
        self._noise, self._variances = np.full(len(self._bands), np.inf), np.full(len(self._bands), 0.1)
        self._loudest, self._quiet_s = 1e-30, np.inf

    def hear(self, frame: FrameSpectra) -> list[Activity]:
        """For each snapshot."""
        floor = self._bands @ frame.noise + 1e-30
        return [self._decide(power, floor) for power in frame.power @ self._bands.T]

    def _decide(self, power: Floats, floor: Floats) -> Activity:
        self._noise = np.clip(self._noise, floor, FLOOR_MARGIN * floor)
        ratios = power / self._noise - 1
        speaking = ratios.mean() > (np.sqrt(2 * self._variances) * erfcinv(2 * FALSE_ALARMS)).mean()
        self._quiet_s = 0 if speaking else self._quiet_s + self._step_s
        if self._quiet_s > HANGOVER_S:
            self._noise += self._rate * (power - self._noise)
            self._variances += self._rate * (np.minimum(ratios**2, 1) - self._variances)
        gain = math.sqrt(max(ratios.mean(), 0))
        level = math.sqrt(self._noise.mean()) * gain
        self._loudest = max(self._loudest * math.exp(-self._step_s / LOUDEST_S), level)
        return Activity(2 / math.pi * math.atan(gain), level / self._loudest, float(self._quiet_s <= HANGOVER_S))
